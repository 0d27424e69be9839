// SPDX-License-Identifier: GPL-2.0-only
//! Everything that has been written, under one mutex. A change is checked whole, and then either
//! put into force or refused with nothing changed.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;
use pagewright_core::hierarchy::{Conflict, Grant, Grants, GroupConfig, Hierarchy};
use pagewright_core::{AddressMap, Dimension, GroupId, Layout, PfnRange, Set, Shared, Table};
use pagewright_sys::cgroup::Path;
use pagewright_sys::files::Refusal;
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::refuse;
use pagewright_sys::settings::{as_trusted, task_is_trusted, Guarded};
use pagewright_sys::zone_set::ZoneSet;

use super::draft::Draft;
use super::observer::{self, observers, GroupObserver};
use super::publish::{plain_layout, Memory, Plan, Published};
use crate::group::Group;
use crate::owner;

/// See the module's description.
pub struct Settings {
    pub(super) hierarchy: Hierarchy,
    pub(super) grants: Grants,
    pub(super) memory: Memory,
    enabled: bool,
    pub(super) restricting: bool,
    ranking: bool,
    /// See [`Plan::lingering`].
    lingering: bool,
    /// The cache map that holds until `cache_map` is written.
    pub(super) default_cache_map: Option<AddressMap>,
}

pub(super) struct State {
    pub(super) settings: Settings,
    pub(super) published: Published,
    /// The grants do not follow from the configs: there was no memory to drop a removed group's
    /// config, or hotplug has taken a group's last frames.
    pub(super) is_behind: bool,
}

pub(super) static STATE: Guarded<Option<State>> = Guarded::new(None);
/// Whether there may be [new groups](Group::new_ones).
pub(super) static HAS_NEW_GROUPS: AtomicBool = AtomicBool::new(false);

impl Settings {
    /// The maps.
    pub fn layout(&self) -> &Shared<Layout> {
        &self.memory.layout
    }

    /// Whether bins and colours apply.
    pub fn enabled(&self) -> bool {
        self.enabled
    }

    /// What was written to a group's files.
    pub fn config(&self, group: GroupId) -> Result<&GroupConfig> {
        self.hierarchy.config(group).ok_or(ENODEV)
    }

    /// Comes before a change of a group's settings. It fails for a group that is being removed,
    /// whose files can still be written for a moment.
    pub(super) fn begin_change(&self, group: GroupId) -> Result {
        Group::get(group).ok_or(ENODEV)?.set_written()
    }

    /// What a group gets.
    pub fn grant(&self, group: GroupId) -> Result<&Grant> {
        self.grants
            .get(group.index())
            .and_then(Option::as_ref)
            .ok_or(ENODEV)
    }

    /// The bins or colours that it gets, without the value that stands for frames of unknown class.
    pub fn effective(&self, group: GroupId, dimension: Dimension) -> Result<Set> {
        Ok(self.grant(group)?.effective[dimension] & self.layout().named(dimension))
    }

    /// The ids of a group and its descendants.
    pub fn subtree(&self, group: GroupId) -> Result<Table<GroupId>> {
        let ids = self.hierarchy.subtree(group).map(|(id, _)| id);
        Ok(Table::collect(ids)?)
    }

    pub(super) fn plan(&self) -> Plan<'_> {
        let Settings {
            hierarchy,
            grants,
            memory,
            ..
        } = self;
        let Settings {
            enabled,
            restricting,
            ranking,
            lingering,
            ..
        } = *self;
        Plan {
            hierarchy,
            grants,
            memory,
            enabled,
            restricting,
            ranking,
            lingering,
        }
    }
}

impl State {
    /// Takes in a new group, which inherits everything. Its parent has been taken in.
    pub(super) fn take_in(&mut self, group: Group) -> Result {
        let State {
            settings,
            published,
            ..
        } = self;
        let (id, parent) = (group.id(), group.parent().ok_or(ENODEV)?.id());
        let grant = settings.grant(parent)?.inherited();
        owner::admit(id)?;
        settings.grants.entry(id.index())?;
        settings.hierarchy.add(id, parent)?;
        published
            .add(&settings.plan(), group, &grant)
            .inspect_err(|_| settings.hierarchy.remove(id))?;
        settings.grants[id] = Some(grant);
        observers().for_each(|observer| observer.group_joined(id, parent));
        Ok(())
    }

    /// One that there is no memory for stays new until the next call.
    fn take_in_new_groups(&mut self) {
        if HAS_NEW_GROUPS.swap(false, Ordering::Acquire) {
            // A child can have a lower id than its parent, and so need another round.
            while Group::new_ones()
                .filter(|&group| self.take_in(group).is_ok())
                .count()
                > 0
            {}
            HAS_NEW_GROUPS.fetch_or(Group::new_ones().next().is_some(), Ordering::Relaxed);
        }
    }

    /// Works out the grants after a change to this group's config, and puts them into force if
    /// `check` accepts them.
    pub(super) fn regrant(
        &mut self,
        cpus: CpusLocked<'_>,
        group: GroupId,
        check: impl FnOnce(&Settings) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let settings = &mut self.settings;
        // With no grant known, all are worked out.
        let known: &[Option<Grant>] = if self.is_behind {
            &[]
        } else {
            &settings.grants
        };
        let Memory {
            layout, present, ..
        } = &settings.memory;
        let mut regrant = (settings.hierarchy)
            .regrant(group, layout, present, known)
            .map_err(|conflict| explain(conflict, group, ENOSPC))?;
        regrant.swap(&mut settings.grants);
        check(settings)
            .and_then(|()| {
                Ok(self
                    .published
                    .replace(cpus, &settings.plan(), regrant.top)?)
            })
            .inspect(|()| self.is_behind = false)
            .inspect_err(|_| regrant.swap(&mut settings.grants))
    }

    pub(super) fn commit_memory(
        &mut self,
        cpus: CpusLocked<'_>,
        memory: Memory,
        grants: Grants,
    ) -> Result {
        let plan = Plan {
            grants: &grants,
            memory: &memory,
            ..self.settings.plan()
        };
        self.published.replace(cpus, &plan, GroupId::ROOT)?;
        (self.settings.grants, self.settings.memory) = (grants, memory);
        Ok(())
    }

    /// Changes a switch that no grant depends on.
    pub(super) fn flip(
        &mut self,
        cpus: CpusLocked<'_>,
        switch: fn(&mut Settings) -> &mut bool,
        on: bool,
    ) -> Result {
        let before = core::mem::replace(switch(&mut self.settings), on);
        self.published
            .replace(cpus, &self.settings.plan(), GroupId::ROOT)
            .inspect_err(|_| *switch(&mut self.settings) = before)
    }

    /// Checks and commits the hierarchy after a change to this group's config.
    #[inline(never)]
    fn admit(
        &mut self,
        cpus: CpusLocked<'_>,
        group: GroupId,
        privileged: bool,
    ) -> Result<(), Refusal> {
        let had = self.settings.grant(group)?.effective;
        let was_claimed = self.settings.grant(GroupId::ROOT)?.claimed_below;
        let lingering = core::mem::replace(&mut self.settings.lingering, !privileged);
        let check = |settings: &Settings| {
            let own = settings.grant(group)?;
            if own.starved {
                return Err(explain(Conflict::NothingLeft(group), group, ENOSPC));
            }
            let nodes = ZoneSet::of_group(group);
            if own.effective != had && !settings.memory.has_in(&own.effective, &nodes)? {
                let path = Path(group);
                return Err(refuse!(ENOSPC, "cgroup {path} would be left with no memory on nodes {nodes}, to which its cpuset confines it"));
            }
            let claimed = &settings.grant(GroupId::ROOT)?.claimed_below;
            if !privileged && !claimed.within(&was_claimed) {
                return Err(refuse!(
                    EPERM,
                    "taking bins or colours from other groups needs CAP_SYS_ADMIN"
                ));
            }
            Ok(())
        };
        self.regrant(cpus, group, check)
            .inspect_err(|_| self.settings.lingering = lingering)
    }
}

#[inline(never)]
pub(super) fn explain(conflict: Conflict, writer: GroupId, if_empty: Error) -> Refusal {
    match conflict {
        Conflict::Claimed(dimension, value, [a, b]) => {
            let holder = Path(if a == writer { b } else { a });
            refuse!(EBUSY, "{dimension} {value} is exclusive to cgroup {holder}")
        }
        Conflict::NothingLeft(id) => {
            refuse!(if_empty, "cgroup {} would be left with no memory", Path(id))
        }
        Conflict::OutOfMemory => ENOMEM.into(),
    }
}

/// Runs `body` under the mutex, once the settings know of every group.
pub(super) fn with_state<R>(body: impl FnOnce(&mut State) -> R) -> Result<R> {
    STATE.with(|state| {
        let state = state.as_mut().ok_or(ENODEV)?;
        state.take_in_new_groups();
        Ok(body(state))
    })
}

/// Reads the settings. This sleeps, as does everything below.
pub fn read<R: Send>(body: impl FnOnce(&Settings) -> R + Send) -> Result<R> {
    as_trusted(|| with_state(|state| body(&state.settings))).ok_or(ENODEV)?
}

/// Adds an observer for good, and tells it of the groups that exist.
pub fn add_observer(observer: &'static dyn GroupObserver) -> Result {
    read(|settings| {
        let mut all = settings.hierarchy.subtree(GroupId::ROOT);
        all.try_for_each(|(id, parent)| observer.group_added(id, parent))?;
        observer::add(observer)
    })?
}

/// Runs `body` under the locks that every change holds.
pub(super) fn locked(
    mut body: impl FnMut(CpusLocked<'_>, &Settings) -> Result + Send,
) -> Result<(), Refusal> {
    write(|cpus, state| Ok(body(cpus, &state.settings)?))
}

/// Runs `body`, which makes a change, under those locks.
///
/// A task that is not trusted never holds them. A worker runs `body` for it, and if the change needs
/// new placements, the task builds those at its own cost and `body` runs again: see [`Draft`].
pub(super) fn write<E: From<Error> + Send>(
    mut body: impl FnMut(CpusLocked<'_>, &mut State) -> Result<(), E> + Send,
) -> Result<(), E> {
    let mut draft = (!task_is_trusted()).then(Draft::default);
    loop {
        let mut attempt = |cpus: CpusLocked<'_>, state: &mut State| {
            state.published.draft = draft.take();
            let outcome = body(cpus, state);
            draft = state.published.draft.take();
            outcome
        };
        let outcome =
            as_trusted(|| CpusLocked::with(|cpus| with_state(|state| attempt(cpus, state))));
        match draft.as_mut().filter(|draft| draft.has_orders()) {
            Some(draft) => draft.build()?,
            None => return outcome.ok_or(ENODEV)??,
        }
    }
}

pub(crate) fn init() -> Result {
    let mut settings = Settings {
        hierarchy: Hierarchy::new()?,
        grants: Table::new(),
        memory: Memory::survey(plain_layout()?, PfnRange::EMPTY)?,
        enabled: true,
        restricting: false,
        ranking: false,
        lingering: false,
        default_cache_map: None,
    };
    settings.grants = (settings.memory.resolve(&settings.hierarchy)).map_err(|_| ENOMEM)?;
    owner::admit(GroupId::ROOT)?;
    let mut published = Published::default();
    let root = Group::prepare(GroupId::ROOT, None)?;
    published.add(&settings.plan(), root, settings.grant(GroupId::ROOT)?)?;
    root.set_made();
    STATE.with(|state| {
        *state = Some(State {
            settings,
            published,
            is_behind: false,
        })
    });
    Ok(())
}

/// Changes a group's config. Only a `privileged` writer can take more from other groups.
pub fn change_config(
    group: GroupId,
    privileged: bool,
    mut change: impl FnMut(&mut GroupConfig, &Layout) -> Result<(), Refusal> + Send,
) -> Result<(), Refusal> {
    write(|cpus, state| {
        state.settings.begin_change(group)?;
        let mut config = *state.settings.config(group)?;
        change(&mut config, state.settings.layout())?;
        state.settings.hierarchy.swap_config(group, &mut config);
        state
            .admit(cpus, group, privileged)
            .inspect_err(|_| state.settings.hierarchy.swap_config(group, &mut config))
    })
}

/// Turns bins and colours on or off.
pub fn set_enabled(enabled: bool) -> Result {
    write(|cpus, state| state.flip(cpus, |settings| &mut settings.enabled, enabled))
}

/// Turns the [`crate::ranker::Ranker`] on or off.
pub fn set_ranking(on: bool) -> Result {
    write(|cpus, state| state.flip(cpus, |settings| &mut settings.ranking, on))
}

/// Has the ranker prepare anew, if it is on.
pub fn refresh_ranking() -> Result {
    write(|cpus, state| {
        state.published.forget_ranking();
        (state.published).replace(cpus, &state.settings.plan(), GroupId::ROOT)
    })
}
