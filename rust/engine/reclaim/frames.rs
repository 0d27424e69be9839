// SPDX-License-Identifier: GPL-2.0-only
//! The frames in which room is to be made, and how full they are.

use core::iter::successors;

use pagewright_core::reclaim::{Kin, Level, Watermarks};
use pagewright_core::{GroupId, Index, MigrateType, Order, Pfn, PfnRange, Placement, Shared};
use pagewright_sys::machine::{cond_resched, GEOMETRY};
use pagewright_sys::rcu;
use pagewright_sys::withheld::Cma;
use pagewright_sys::worker;
use pagewright_sys::zone::LockableZone;
use pagewright_sys::zone_set::ZoneSet;

use crate::group::{Group, Mode, Standing};
use crate::owner::Owner;
use crate::reclaim_state::{Job, ReclaimState};
use crate::{indexes, withheld};

const WINDOW: Order = GEOMETRY.max_order;

/// The frames of a placement, in the zones that can serve a request.
pub(super) struct FrameSet {
    /// The topmost group that has this placement, whose worker serves all that share it.
    pub(super) group: Group,
    pub(super) mode: Mode,
    pub(super) placement: Shared<Placement>,
    pub(super) zones: ZoneSet,
    /// About how many frames that is.
    pub(super) capacity: usize,
    pub(super) marks: Watermarks,
    generation: u64,
}

impl FrameSet {
    /// The group's frames for `mode`, if it has a placement for that.
    pub(super) fn of(group: Group, mode: Mode, zones: ZoneSet) -> Option<FrameSet> {
        let group = if mode == Mode::Open {
            group.domain()
        } else {
            group
        };
        let generation = group.generation();
        let placement = group.held_placement(mode)?;
        let capacity = indexes::capacity(&placement, &zones);
        let marks = Watermarks::new(capacity, zones.iter().map(|zone| zone.pages().min).sum());
        Some(FrameSet {
            group,
            mode,
            placement,
            zones,
            capacity,
            marks,
            generation,
        })
    }

    /// Whether the settings are still those that this was made from.
    pub(super) fn is_current(&self) -> bool {
        self.group.generation() == self.generation
    }

    pub(super) fn is_withheld(&self) -> bool {
        self.group.standing() == Standing::Withheld
    }

    pub(super) fn state(&self) -> &'static ReclaimState {
        self.group.reclaim_state(self.mode)
    }

    /// Gives the worker a job. False if the group is gone.
    pub(super) fn wake(&self, job: Job) -> bool {
        self.state().ask(job, &self.zones);
        worker::wake(self.group.id(), self.mode.worker())
    }

    /// Asks for what may be done while nobody waits. A hint is not worth anyone's active pages.
    pub(super) fn wake_in_background(&self) {
        if !self.state().resting.is_ahead() {
            self.wake(Job::Pages(if self.mode == Mode::Open {
                Level::Active
            } else {
                Level::Move
            }));
        }
    }

    fn migratetypes(&self) -> &'static [MigrateType] {
        const ALL: &[MigrateType] = &[
            MigrateType::Movable,
            MigrateType::Unmovable,
            MigrateType::Reclaimable,
            MigrateType::Cma,
        ];
        &ALL[..ALL.len() - usize::from(!self.zones.has_cma())]
    }

    fn in_index<R>(&self, zone: LockableZone, ask: impl FnOnce(&Index) -> R) -> Option<R> {
        zone.lock(|lock| indexes::get(lock, self.placement.layout()).map(ask))
    }

    /// How many of the frames are free, to reclaim at `level`. The count may stop at `enough`.
    ///
    /// A zone below its low watermark gives pages only by a slow path, and kswapd leaves it there
    /// while a higher zone has enough. Avoiding that path is worth idle cache, and nothing more.
    pub(super) fn free(&self, level: Level, enough: usize) -> usize {
        let free_in = |zone: LockableZone| {
            let free = self.in_index(zone, |index| {
                index.free_in(&self.placement, self.migratetypes(), enough)
            });
            let allowed = match self.is_withheld() {
                true => usize::MAX,
                false if level <= Level::OwnCache => {
                    open_above(&self.zones, zone, zone.pages().low)
                }
                false => open_above(&self.zones, zone, zone.pages().min / 2),
            };
            free.unwrap_or(0).min(allowed)
        };
        self.zones.iter().map(free_in).sum()
    }

    /// Whether so much memory is free elsewhere that moving a page there costs nobody a page.
    pub(super) fn has_spare(&self) -> bool {
        let all = ZoneSet::of_group(GroupId::ROOT);
        let spare: usize = all
            .iter()
            .map(|zone| open_above(&all, zone, 2 * zone.pages().high))
            .sum();
        spare > 2 * self.marks.high
    }

    /// Returns the pages on the placements' per-CPU lists to the zones.
    pub(super) fn drain_placed(&self) {
        self.zones.iter().for_each(LockableZone::drain_placed);
    }

    /// The same, and those on Linux's own, which everyone then has to fill again. This sleeps.
    pub(super) fn drain(&self) {
        // No withheld page is on Linux's own.
        if self.is_withheld() {
            self.drain_placed();
        } else {
            self.zones.iter().for_each(LockableZone::drain);
        }
    }

    #[inline(never)]
    pub(super) fn kin(&self, owner: Owner) -> Kin {
        let within = |own: &Shared<Placement>| own.frames().within(self.placement.frames());
        match rcu::read(|rcu| owner.placement(rcu).is_some_and(within)) {
            false => Kin::Mobile,
            true if owner
                .group()
                .is_some_and(|group| group.is_under(self.group)) =>
            {
                Kin::Own
            }
            true => Kin::Confined,
        }
    }

    /// The zones' frames from `start` on, a window at a time. This may sleep between windows.
    fn windows_from(&self, start: Pfn) -> impl Iterator<Item = PfnRange> + '_ {
        let from = |pfn: Pfn| {
            let spans = self
                .zones
                .iter()
                .map(|zone| zone.span())
                .filter(|span| span.end > pfn);
            let first = spans.map(|span| span.start.max(pfn)).min()?;
            Some(first.until(first.align_down(WINDOW) + WINDOW.pages()))
        };
        successors(from(start), move |window| from(window.end)).inspect(|_| cond_resched())
    }

    /// The same, once round from `start` and back to it.
    pub(super) fn windows(&self, start: Pfn) -> impl Iterator<Item = PfnRange> + '_ {
        let before = self
            .windows_from(Pfn(0))
            .map(move |window| window.intersection(Pfn(0).until(start)));
        self.windows_from(start)
            .chain(before.take_while(|window| !window.is_empty()))
    }

    /// The frames themselves, in those windows.
    pub(super) fn lap(&self, start: Pfn) -> impl Iterator<Item = Pfn> + '_ {
        self.windows(start)
            .flat_map(|window| self.placement.frames_in(window))
    }
}

/// A zone's free pages above a watermark, as Linux counts for a request in `zones`.
fn open_above(zones: &ZoneSet, zone: LockableZone, mark: usize) -> usize {
    let pages = zones.pages(zone);
    let unusable = match withheld::open_part(zone.id()) {
        Some(open) => open.withheld_free(Cma::Included) + open.share_of(mark),
        None => mark,
    };
    pages.free.saturating_sub(unusable + pages.reserve)
}
