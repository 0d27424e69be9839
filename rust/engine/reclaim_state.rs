// SPDX-License-Identifier: GPL-2.0-only
//! What a placement's worker, and the tasks that need it, know of one another.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicU8, AtomicUsize};

use pagewright_core::reclaim::{Ladder, Level};
use pagewright_core::{GroupId, Order};
use pagewright_sys::worker::Events;
use pagewright_sys::zone_set::{SharedZoneSet, ZoneSet};

use crate::deadline::Deadline;

/// How long a pass takes up where the last one left off. After that there may be cheaper pages.
const LADDER_MS: u64 = 1000;

/// What the worker can be asked for.
#[derive(Clone, Copy)]
pub(crate) enum Job {
    /// Free frames, at no more harm than this.
    Pages(Level),
    /// Free blocks of this order.
    Blocks(Order),
    /// To say that the zones have none of the frames.
    Report,
}

/// The jobs that have been asked for since the last pass began.
#[derive(Clone, Copy)]
pub(crate) struct Demand(u32);

impl Demand {
    const BLOCKS: u32 = 8;
    const REPORT: u32 = 1 << 31;

    /// The most harm that anyone has allowed.
    pub(crate) fn pages(self) -> Option<Level> {
        Level::ALL
            .get((self.0 as u8).checked_ilog2()? as usize)
            .copied()
    }

    /// The largest order that anyone wants.
    pub(crate) fn blocks(self) -> Option<Order> {
        ((self.0 >> Demand::BLOCKS) as u16)
            .checked_ilog2()
            .map(Order)
    }

    pub(crate) fn report(self) -> bool {
        self.0 & Demand::REPORT != 0
    }
}

/// The number of a run of the worker.
#[derive(Clone, Copy)]
pub(crate) struct Pass(u32);

impl Pass {
    fn is_after(self, other: Pass) -> bool {
        self.0.wrapping_sub(other.0) as i32 > 0
    }
}

/// A place in a search that goes round memory.
#[derive(Default)]
pub(crate) struct Hand {
    /// The frame at which it goes on.
    pub(crate) next: AtomicUsize,
    /// How many frames it has passed since it last found anything.
    pub(crate) barren: AtomicUsize,
    pub(crate) resting: Deadline,
}

/// See the module's description. Any of it can be stale, which costs no more than another pass.
#[derive(Default)]
pub(crate) struct ReclaimState {
    demand: AtomicU32,
    zones: SharedZoneSet,
    started: AtomicU32,
    finished: AtomicU32,
    /// The last pass that ran out of pages to free: its number, its zones and its level.
    verdict: AtomicU64,
    ladder: (AtomicU8, AtomicUsize, Deadline),
    /// The id of the group that has most of the frames, as of the last verdict, or 0.
    filler: AtomicU32,
    /// Pages that may go outside the frames without more ado, and until when.
    credit: (AtomicUsize, Deadline),
    /// Signalled when frames have been freed, and when a pass has done what it could.
    pub(crate) news: Events,
    /// Goes up whenever frames are freed.
    pub(crate) progress: AtomicU32,
    /// Where the next scan for pages starts.
    pub(crate) hand: Hand,
    /// The frame at which the next scan for blocks starts.
    pub(crate) block_hand: AtomicUsize,
    /// Passes in a row that did all that they could, and freed next to nothing.
    pub(crate) strikes: AtomicU32,
    /// There is no point in reclaim that nobody waits for.
    pub(crate) resting: Deadline,
    /// There is next to nothing to move, or for Linux to reclaim.
    pub(crate) dry: Deadline,
    /// There is no block to clear.
    pub(crate) no_blocks: Deadline,
    /// The group only evicts the pages that it needs next.
    pub(crate) thrashing: Deadline,
    /// The worker seems to wait for a lock that a task holds while it waits for the worker.
    pub(crate) stalled: Deadline,
    /// [`Job::Report`] has been done.
    pub(crate) reported: Deadline,
}

impl ReclaimState {
    /// Forgets what was learnt of frames that the group no longer has.
    pub(crate) fn reset(&self) {
        self.strikes.store(0, Relaxed);
        let backoffs = [
            &self.hand.resting,
            &self.resting,
            &self.dry,
            &self.no_blocks,
            &self.thrashing,
            &self.stalled,
        ];
        backoffs
            .into_iter()
            .chain([&self.reported, &self.ladder.2, &self.credit.1])
            .for_each(Deadline::clear);
    }

    /// Leaves a job for the worker's next pass.
    pub(crate) fn ask(&self, job: Job, zones: &ZoneSet) {
        self.zones.store(zones);
        let bit = match job {
            Job::Pages(level) => 1 << level as u32,
            Job::Blocks(order) => 1 << Demand::BLOCKS << order.index(),
            Job::Report => Demand::REPORT,
        };
        self.demand.fetch_or(bit, Release);
    }

    /// The pass that began last.
    pub(crate) fn last_pass(&self) -> Pass {
        Pass(self.started.load(Acquire))
    }

    /// Begins a pass, and takes the jobs.
    pub(crate) fn begin(&self) -> (Pass, Demand, ZoneSet) {
        let pass = Pass(self.started.fetch_add(1, AcqRel).wrapping_add(1));
        (
            pass,
            Demand(self.demand.swap(0, Acquire)),
            self.zones.load(),
        )
    }

    /// Whether somebody needs other zones than these.
    pub(crate) fn is_wanted_elsewhere(&self, zones: &ZoneSet) -> bool {
        self.demand.load(Acquire) != 0 && self.zones.load() != *zones
    }

    /// Ends a pass that has cleared what blocks it could.
    pub(crate) fn finish_blocks(&self, pass: Pass) {
        self.finished.store(pass.0, Release);
        self.news.signal();
    }

    /// Whether there has been such a pass after `since`.
    pub(crate) fn has_finished_blocks(&self, since: Pass) -> bool {
        Pass(self.finished.load(Acquire)).is_after(since)
    }

    /// Ends a pass that has freed all that it can in `zones`, at `level`.
    pub(crate) fn give_up(&self, pass: Pass, zones: &ZoneSet, level: Level) {
        let verdict = u64::from(pass.0) << 32 | u64::from(zones.fingerprint()) << 16 | level as u64;
        self.verdict.store(verdict, Release);
        self.news.signal();
    }

    /// Whether there has been such a pass after `since`.
    pub(crate) fn has_given_up(&self, since: Pass, zones: &ZoneSet, level: Level) -> bool {
        let verdict = self.verdict.load(Acquire);
        Pass((verdict >> 32) as u32).is_after(since)
            && (verdict >> 16) as u16 == zones.fingerprint()
            && verdict as u8 >= level as u8
    }

    /// Where the last pass left the ladder, if that was not long ago.
    pub(crate) fn ladder(&self) -> Ladder {
        let (level, freed, fresh) = &self.ladder;
        let level = Level::ALL
            .get(usize::from(level.load(Relaxed)))
            .filter(|_| fresh.is_ahead());
        level.map_or_else(Ladder::default, |&level| {
            Ladder::at(level, freed.load(Relaxed))
        })
    }

    pub(crate) fn keep_ladder(&self, ladder: &Ladder) {
        self.ladder
            .0
            .store(ladder.level.min(Level::Forced) as u8, Relaxed);
        self.ladder.1.store(ladder.freed, Relaxed);
        self.ladder.2.set(LADDER_MS);
    }

    pub(crate) fn filler(&self) -> Option<GroupId> {
        GroupId::unless_zero(self.filler.load(Relaxed))
    }

    pub(crate) fn set_filler(&self, group: Option<GroupId>) {
        self.filler.store(group.map_or(0, |group| group.0), Relaxed);
    }

    /// Lets so many pages go outside the frames, for so long.
    pub(crate) fn grant_credit(&self, pages: usize, milliseconds: u64) {
        self.credit.0.store(pages, Relaxed);
        self.credit.1.set(milliseconds);
    }

    /// Takes one of those, if any is left.
    pub(crate) fn take_credit(&self) -> bool {
        self.credit.1.is_ahead()
            && self
                .credit
                .0
                .fetch_update(Relaxed, Relaxed, |pages| pages.checked_sub(1))
                .is_ok()
    }
}
