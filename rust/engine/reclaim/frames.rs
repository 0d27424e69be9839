// SPDX-License-Identifier: GPL-2.0-only
//! The frames in which room is to be made, and how full they are.

use pagewright_core::reclaim::{Level, Watermarks};
use pagewright_core::{Index, MigrateType, Pfn, Placement, Shared};
use pagewright_sys::rcu;
use pagewright_sys::worker;
use pagewright_sys::zone::LockableZone;
use pagewright_sys::zone_set::ZoneSet;

use crate::group::{Group, Standing};
use crate::indexes;
use crate::reclaim_state::{Job, ReclaimState};
use crate::withheld::{self, common_above};

/// The frames of a placement, in the zones that can serve a request.
pub(super) struct FrameSet {
    /// The topmost group that has this placement, whose worker serves all that share it.
    pub(super) group: Group,
    pub(super) placement: Shared<Placement>,
    pub(super) zones: ZoneSet,
    /// About how many frames that is.
    pub(super) capacity: usize,
    pub(super) marks: Watermarks,
    generation: u64,
}

impl FrameSet {
    /// The group's frames, if it is confined.
    pub(super) fn of(group: Group, zones: ZoneSet) -> Option<FrameSet> {
        let group = group.domain();
        let generation = group.generation();
        let placement = group.held_frames()?;
        let capacity = indexes::capacity(&placement, &zones);
        let marks = Watermarks::new(capacity, zones.iter().map(|zone| zone.pages().min).sum());
        Some(FrameSet {
            group,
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
        self.group.reclaim_state()
    }

    /// Gives the worker a job. False if the group is gone.
    pub(super) fn wake(&self, job: Job) -> bool {
        self.state().ask(job, &self.zones);
        worker::wake(self.group.id())
    }

    /// Asks for what may be done while nobody waits.
    pub(super) fn wake_in_background(&self) {
        if !self.state().resting.is_ahead() {
            self.wake(Job::Pages(Level::Lists));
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
                false if level == Level::IdleCache => {
                    common_above(&self.zones, zone, zone.pages().low)
                }
                false => common_above(&self.zones, zone, zone.pages().min / 2),
            };
            free.unwrap_or(0).min(allowed)
        };
        self.zones.iter().map(free_in).sum()
    }

    /// Whether so much memory is free elsewhere that moving a page there costs nobody a page.
    pub(super) fn has_spare(&self) -> bool {
        withheld::spare_pages() > 2 * self.marks.high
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

    /// Whether a group has no frames but these. The pages of any other can be moved out.
    #[inline(never)]
    pub(super) fn confines(&self, group: Group) -> bool {
        let within = |own: &Shared<Placement>| own.frames().within(self.placement.frames());
        group.is_confined() && rcu::read(|rcu| group.frames(rcu).is_some_and(within))
    }

    /// The frames, once round from `start` and back to it.
    pub(super) fn lap(&self, start: Pfn) -> impl Iterator<Item = Pfn> + '_ {
        self.zones
            .windows(start)
            .flat_map(|window| self.placement.frames_in(window))
    }
}
