// SPDX-License-Identifier: GPL-2.0-only
//! How a policy keeps state of its own for each group.
//!
//! A crate declares a static [`GroupObserver`], and passes it to [`super::settings::add_observer`]
//! from its initcall. [`super::counters`] and [`super::inherited`] have two that are ready-made.

use core::fmt;

use kernel::prelude::*;
use pagewright_core::hierarchy::Hierarchy;
use pagewright_core::{GroupId, PfnRange};
use pagewright_sys::lazy::Once;
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::zone::LockableZone;

/// Follows the life of every group. All of it may sleep, and all but the first runs under the
/// settings mutex.
pub trait GroupObserver: Sync {
    /// Resets the state for a new group, whose id may have been used before. If the group is
    /// refused after all, nothing more is heard of it. This runs under `cgroup_mutex`.
    fn group_added(&self, _group: GroupId, _parent: Option<GroupId>) -> Result {
        Ok(())
    }

    /// The settings know of the group from now on. They may have changed since it was added.
    fn group_joined(&self, _group: GroupId, _parent: GroupId) {}

    /// The group's directory is gone, and it has no tasks. This is left out if it never had a setting.
    fn group_removed(&self, _cpus: CpusLocked<'_>, _groups: &Hierarchy, _group: GroupId) {}

    /// The group's id is about to be free. Its children have gone before it.
    fn group_freed(&self, _group: GroupId, _parent: GroupId) {}

    /// Mirrors need room for more: see [`crate::coverage`]. An error keeps that memory from coming.
    fn coverage_grew(&self, _cpus: CpusLocked<'_>) -> Result {
        Ok(())
    }

    /// These frames have come online.
    fn memory_came(&self, _zone: LockableZone, _frames: PfnRange) {}

    /// Prints lines of `palloc.stat` for a subtree, given its groups' ids.
    fn stat(&self, _subtree: &[GroupId], _out: &mut dyn fmt::Write) -> Result {
        Ok(())
    }
}

static OBSERVERS: [Once<&'static dyn GroupObserver>; 8] = [const { Once::new() }; 8];

pub(super) fn add(observer: &'static dyn GroupObserver) -> Result {
    OBSERVERS
        .iter()
        .find(|place| place.get().is_none())
        .ok_or(ENOSPC)?
        .set(observer)
        .map(drop)
}

pub(super) fn observers() -> impl Iterator<Item = &'static dyn GroupObserver> {
    OBSERVERS.iter().filter_map(|place| place.get().copied())
}
