// SPDX-License-Identifier: GPL-2.0-only
//! Everything that has been written, under one mutex. A change is checked whole, and then either
//! put into force or refused with nothing changed.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;
use pagewright_core::hierarchy::{Conflict, Grant, Grants, GroupConfig, Hierarchy, Link};
use pagewright_core::{
    share, AddressMap, Dimension, Frames, GroupId, Layout, LayoutError, Pair, PfnRange, Shared,
    Table, MAX_CLASS_BITS,
};
use pagewright_sys::cgroup::Path;
use pagewright_sys::files::Refusal;
use pagewright_sys::machine::{CpusLocked, GEOMETRY};
use pagewright_sys::refuse;
use pagewright_sys::settings::{as_trusted, task_is_trusted, Guarded};
use pagewright_sys::zone_set::ZoneSet;

use super::draft::Draft;
use super::observer::{self, observers, GroupObserver};
use super::publish::{Memory, Plan, Published};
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
    /// The cache's own geometry, until `cache_map` is written.
    default_cache_map: Option<AddressMap>,
}

/// Where the cache map came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CacheMap {
    /// The cache's own geometry, which gives up functions where the two maps would have too many.
    Default,
    Written,
}

pub(super) struct State {
    pub(super) settings: Settings,
    pub(super) published: Published,
    /// A removed group's config is still in force.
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

    /// The ids of a group and its descendants.
    pub fn subtree(&self, group: GroupId) -> Result<Table<GroupId>> {
        Ok(self.hierarchy.subtree(group)?)
    }

    /// Every group's id with its parent's, parents first.
    pub fn top_down(&self) -> Result<Table<Link>> {
        Ok(self.hierarchy.top_down()?)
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

    pub(super) fn resolve(&self) -> Result<Grants, Conflict> {
        self.hierarchy
            .resolve(&self.memory.layout, &self.memory.present, &self.grants)
    }

    /// Refuses `maps` if a group has asked for what they do not have.
    #[inline(never)]
    fn check_range(&self, layout: &Layout) -> Result<(), Refusal> {
        let all = Frames::all(layout);
        for id in self.hierarchy.ids() {
            let config = self.config(id)?;
            let mut asked = config.frames;
            asked[Dimension::Color] = asked[Dimension::Color] | config.restricted | config.open;
            for d in Dimension::BOTH {
                if let Some(value) = (asked[d] - all[d]).iter().next() {
                    let (path, all) = (Path(id), all[d]);
                    return Err(refuse!(
                        EBUSY,
                        "cgroup {path} uses {d} {value}, and this map gives {all}"
                    ));
                }
            }
        }
        Ok(())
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

    pub(super) fn commit(&mut self, cpus: CpusLocked<'_>, grants: Grants) -> Result {
        self.published.replace(
            cpus,
            &Plan {
                grants: &grants,
                ..self.settings.plan()
            },
        )?;
        (self.settings.grants, self.is_behind) = (grants, false);
        Ok(())
    }

    pub(super) fn commit_memory(
        &mut self,
        cpus: CpusLocked<'_>,
        memory: Memory,
        grants: Grants,
    ) -> Result {
        self.published.replace(
            cpus,
            &Plan {
                grants: &grants,
                memory: &memory,
                ..self.settings.plan()
            },
        )?;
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
            .replace(cpus, &self.settings.plan())
            .inspect_err(|_| *switch(&mut self.settings) = before)
    }

    fn set_maps(
        &mut self,
        cpus: CpusLocked<'_>,
        maps: &Pair<AddressMap>,
        cache_map: CacheMap,
    ) -> Result<(), Refusal> {
        let (layout, settings) = (lay_out(maps, cache_map)?, &self.settings);
        if layout.maps() == settings.layout().maps() {
            return Ok(());
        }
        settings.check_range(&layout)?;
        let memory = Memory::survey(layout, settings.memory.incoming)?;
        let grants = settings
            .hierarchy
            .resolve(&memory.layout, &memory.present, &[]);
        let grants = grants.map_err(|conflict| explain(conflict, GroupId::ROOT, EBUSY))?;
        let starved =
            |grants: &Grants, id: GroupId| grants[id].as_ref().is_some_and(|grant| grant.starved);
        let newly_starved = |&id: &GroupId| starved(&grants, id) && !starved(&settings.grants, id);
        if let Some(id) = settings.hierarchy.ids().find(newly_starved) {
            return Err(explain(Conflict::NothingLeft(id), GroupId::ROOT, EBUSY));
        }
        Ok(self.commit_memory(cpus, memory, grants)?)
    }

    /// Checks and commits the hierarchy after a change to this group's config.
    fn admit(
        &mut self,
        cpus: CpusLocked<'_>,
        group: GroupId,
        privileged: bool,
    ) -> Result<(), Refusal> {
        let grants = self
            .settings
            .resolve()
            .map_err(|conflict| explain(conflict, group, ENOSPC))?;
        let (own, root) = grants[group]
            .as_ref()
            .zip(grants[GroupId::ROOT].as_ref())
            .ok_or(ENODEV)?;
        if own.starved {
            return Err(explain(Conflict::NothingLeft(group), group, ENOSPC));
        }
        let nodes = ZoneSet::of_group(group);
        if own.effective != self.settings.grant(group)?.effective
            && !self.settings.memory.has_in(&own.effective, &nodes)?
        {
            let path = Path(group);
            return Err(refuse!(ENOSPC, "cgroup {path} would be left with no memory on nodes {nodes}, to which its cpuset confines it"));
        }
        if !privileged
            && !root
                .claimed_below
                .within(&self.settings.grant(GroupId::ROOT)?.claimed_below)
        {
            return Err(refuse!(
                EPERM,
                "taking bins or colours from other groups needs CAP_SYS_ADMIN"
            ));
        }
        self.settings.lingering = !privileged;
        Ok(self.commit(cpus, grants)?)
    }
}

// Several of these steps have large frames, and whatever allocates may go on to reclaim. So they are
// kept out of line, and off the stack while the next one runs.
#[inline(never)]
pub(super) fn lay_out(
    maps: &Pair<AddressMap>,
    cache_map: CacheMap,
) -> Result<Shared<Layout>, Refusal> {
    let mut maps = *maps;
    loop {
        match (
            Layout::new(maps, GEOMETRY),
            maps[Dimension::Color].without_last(),
        ) {
            (Ok(layout), _) => return Ok(share(layout)?),
            (Err(LayoutError::OutOfMemory), _) => return Err(ENOMEM.into()),
            (Err(_), Some(fewer)) if cache_map == CacheMap::Default => {
                maps[Dimension::Color] = fewer
            }
            (Err(LayoutError::TooManyFunctions(count)), _) => {
                let what = "independent functions together, and the limit is";
                return Err(refuse!(
                    E2BIG,
                    "the two maps have {count} {what} {MAX_CLASS_BITS}"
                ));
            }
        }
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
        settings
            .top_down()?
            .iter()
            .try_for_each(|&(id, parent)| observer.group_added(id, parent))?;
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
    let layout = lay_out(&Pair::default(), CacheMap::Written)?;
    let mut settings = Settings {
        hierarchy: Hierarchy::new()?,
        grants: Table::new(),
        memory: Memory::survey(layout, PfnRange::EMPTY)?,
        enabled: true,
        restricting: false,
        ranking: false,
        lingering: false,
        default_cache_map: None,
    };
    settings.grants = settings.resolve().map_err(|_| ENOMEM)?;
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
        let mut exchange = |state: &mut State| {
            state
                .settings
                .hierarchy
                .config_mut(group)
                .map(|held| core::mem::swap(held, &mut config))
        };
        exchange(state);
        state
            .admit(cpus, group, privileged)
            .inspect_err(|_| _ = exchange(state))
    })
}

/// Replaces a map. The default cache map gives up functions where the two would have too many.
pub fn set_map(dimension: Dimension, map: AddressMap) -> Result<(), Refusal> {
    write(|cpus, state| {
        let default = state
            .settings
            .default_cache_map
            .filter(|_| dimension == Dimension::Bin);
        let mut maps = *state.settings.layout().maps();
        maps[Dimension::Color] = default.unwrap_or(maps[Dimension::Color]);
        maps[dimension] = map;
        state.set_maps(
            cpus,
            &maps,
            default.map_or(CacheMap::Written, |_| CacheMap::Default),
        )?;
        state.settings.default_cache_map = default;
        Ok(())
    })
}

/// Sets the cache map that holds until one is written.
pub fn set_default_cache_map(map: AddressMap) -> Result<(), Refusal> {
    write(|cpus, state| {
        state.set_maps(
            cpus,
            &Pair([state.settings.layout().maps()[Dimension::Bin], map]),
            CacheMap::Default,
        )?;
        state.settings.default_cache_map = Some(map);
        Ok(())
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
        state.published.replace(cpus, &state.settings.plan())
    })
}
