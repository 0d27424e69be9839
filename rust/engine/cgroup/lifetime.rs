// SPDX-License-Identifier: GPL-2.0-only
//! The making and the removal of groups.
//!
//! Both happen under `cgroup_mutex`, and a delegate's write can hold the settings mutex for long. So
//! neither waits for that. A group that is made meanwhile is *new*: until the settings take it in,
//! its pages are placed as its parent's. A removed group's settings are dropped once `cgroup_mutex`
//! is free again.

use core::sync::atomic::Ordering::Release;

use kernel::prelude::*;
use pagewright_core::hierarchy::GroupConfig;
use pagewright_core::GroupId;
use pagewright_sys::cgroup::settle_soon;
use pagewright_sys::machine::CpusLocked;

use super::observer::observers;
use super::settings::{write, State, HAS_NEW_GROUPS, STATE};
use crate::group::Group;
use crate::owner;

/// Adds a group, which inherits everything.
pub fn add_group(id: GroupId, parent: GroupId) -> Result {
    let group = Group::prepare(id, Some(parent))?;
    observers().try_for_each(|observer| observer.group_added(id, Some(parent)))?;
    group.set_made();
    let take_in = |state: &mut State| {
        Group::get(id).is_some() || owner::admit_quickly(id) && state.take_in(group).is_ok()
    };
    if STATE.try_with(|state| state.as_mut().is_some_and(take_in)) != Some(true) {
        HAS_NEW_GROUPS.store(true, Release);
        settle_soon(id);
    }
    Ok(())
}

/// Refuses further writes to a group, and tells whether it has settings for [`settle_group`] to drop.
pub fn remove_group(id: GroupId) -> bool {
    Group::made(id).is_some_and(Group::set_removed)
}

/// Has the settings take in a new group, or drop those of a removed one.
pub(crate) fn settle_group(id: GroupId) -> Result {
    write(|cpus, state| retire(cpus, state, id))
}

/// Frees what a group claimed, if it is being removed.
fn retire(cpus: CpusLocked<'_>, state: &mut State, id: GroupId) -> Result {
    if Group::get(id).is_some_and(Group::is_removed) {
        let hierarchy = &mut state.settings.hierarchy;
        observers().for_each(|observer| observer.group_removed(cpus, hierarchy, id));
        let mut config = GroupConfig::default();
        hierarchy.swap_config(id, &mut config);
        if config != GroupConfig::default() {
            let outcome = state.regrant(cpus, id, |_| Ok(()));
            return Ok(outcome.inspect_err(|_| state.is_behind = true)?);
        }
    }
    if state.is_behind {
        state.regrant(cpus, id, |_| Ok(()))?;
    }
    Ok(())
}

/// Frees the id of a group that has been removed. Its pages become its parent's.
pub fn forget_group(id: GroupId) {
    let Some(group) = Group::made(id) else { return };
    let _ = write(|cpus, state| -> Result {
        if let Err(error) = retire(cpus, state, id) {
            pr_warn!(
                "a removed group's settings last until the next write: {:?}\n",
                error
            );
        }
        let State {
            settings,
            published,
            ..
        } = state;
        let parent = group.parent().map_or(GroupId::ROOT, Group::id);
        owner::reparent(id, parent);
        observers().for_each(|observer| observer.group_freed(id, parent));
        settings.hierarchy.remove(id);
        settings.grants.get_mut(id.index()).map(Option::take);
        published.remove(cpus, &settings.plan(), group);
        Ok(())
    });
}
