// SPDX-License-Identifier: GPL-2.0-only
//! Frees frames up to the high watermark, by the least harm that does it. All of it sleeps.

use core::iter::successors;
use core::sync::atomic::Ordering::Relaxed;

use pagewright_core::reclaim::{Ladder, Lap, Level, Next};
use pagewright_core::{GroupId, Pfn};
use pagewright_sys::folio::{self, Caller};
use pagewright_sys::machine::sleep_killable;
use pagewright_sys::trace;
use pagewright_sys::vmscan::{self, Shrink};
use pagewright_sys::zone::{frame_kind, FrameKind};

use super::crowding;
use super::frames::FrameSet;
use super::scan::Scan;
use crate::group::{Counter, Group};

/// To count the free frames costs as much as to free a few, so it is done once in so many batches.
const COUNT_BATCHES: usize = 8;
/// Linux is asked for so many batches at once.
const LIST_BATCHES: usize = 4;
/// After so many batches in a row that would not move, a lap ends unless a kill is at stake.
const STUCK_BATCHES: usize = 8;
/// Room is made for the pages of one group in the frames of another, and so on for so many groups.
const LONGEST_CHAIN: usize = 4;
/// The shrinkers' priorities, mildest first. An object that was used needs two scans.
const SHRINK_PRIORITIES: [u8; 4] = [4, 2, 0, 0];

/// See the module's description.
pub(super) struct Refill<'a> {
    frames: &'a FrameSet,
    limit: Level,
    /// The refill that has pages to move into these frames, if that is what this one is for.
    outer: Option<&'a Refill<'a>>,
    ladder: Ladder,
    pub(super) freed: usize,
    /// The free frames are not counted again until so many have been freed.
    next_count: usize,
    /// Linux's per-CPU lists have been drained in this pass.
    drained: bool,
}

impl<'a> Refill<'a> {
    pub(super) fn new(frames: &'a FrameSet, limit: Level) -> Refill<'a> {
        let kept = frames.state().ladder();
        Refill {
            frames,
            limit,
            outer: None,
            ladder: Ladder::at(kept.level.min(limit), kept.freed),
            freed: 0,
            next_count: 0,
            drained: false,
        }
    }

    /// False if it ran out of pages.
    pub(super) fn run(&mut self) -> bool {
        let frames = self.frames;
        if self.is_done() {
            return true;
        }
        frames.drain_placed();
        frames.state().news.signal();
        let has_enough = loop {
            let Some(lap) = self.lap() else { break true };
            match (self.ladder).after(lap, self.limit, frames.capacity, frames.marks) {
                Next::Lap => {}
                Next::Writeback => {
                    vmscan::start_writeback();
                    sleep_killable(Ladder::NAP_MS);
                }
                Next::Stop => break false,
            }
        };
        if has_enough {
            frames.state().keep_ladder(&self.ladder);
        }
        if self.freed > 0 {
            crowding::note(frames);
        }
        trace::make_room(frames.group.id(), self.ladder.level, self.freed);
        has_enough
    }

    /// Whatever harms more than Linux's own reclaim stops at what the waiters need. So does work in
    /// a neighbour's frames, which that could otherwise fill again for ever.
    fn is_done(&mut self) -> bool {
        let FrameSet { marks, zones, .. } = self.frames;
        let is_harsh = self.ladder.level > Level::Lists;
        let (freed, is_due) = (self.freed, self.freed >= self.next_count);
        let enough = if is_harsh {
            marks.batch.min(marks.high)
        } else {
            marks.high
        };
        let mut has_enough = || {
            let missing = enough.saturating_sub(self.frames.free(self.ladder.level, enough));
            self.next_count = self.freed + missing.min(COUNT_BATCHES * marks.batch);
            missing == 0
        };
        (is_harsh || self.outer.is_some()) && freed >= marks.batch
            || is_due && has_enough()
            || !self.frames.is_current()
            || self.freed > 0 && self.frames.state().is_wanted_elsewhere(zones)
    }

    /// The same, with a fresh count. Others may have freed frames too.
    fn is_done_now(&mut self) -> bool {
        self.next_count = 0;
        self.is_done()
    }

    /// Notes freed pages, and tells whether the ladder has gone back to its foot.
    fn note(&mut self, pages: usize) -> bool {
        let state = self.frames.state();
        if pages > 0 {
            state.progress.fetch_add(1, Relaxed);
            state.stalled.clear();
            state.dry.clear();
            state.news.signal();
        }
        self.freed += pages;
        self.ladder.note(pages, self.frames.capacity)
    }

    /// Does one lap at the ladder's level, unless the pass is done before that is over.
    fn lap(&mut self) -> Option<Lap> {
        while !self.is_done_now() {
            let level = self.ladder.level;
            // Others' idle cache is worth less than their per-CPU lists, and nothing else is.
            if level > Level::IdleCache && !core::mem::replace(&mut self.drained, true) {
                self.frames.drain();
                self.frames.state().news.signal();
                continue;
            }
            let lap = match level {
                Level::Lists => self.ask_linux(),
                _ => self.go_round(),
            };
            if let Some(mut lap) = lap {
                if level == Level::Slab {
                    lap.freed += self.shrink_slab();
                }
                return (!self.is_done_now()).then_some(lap);
            }
        }
        None
    }

    /// Goes once round the frames. There is no result if that is cut short.
    fn go_round(&mut self) -> Option<Lap> {
        let (frames, level) = (self.frames, self.ladder.level);
        let (hand, is_harsh) = (&frames.state().hand.next, level > Level::Lists);
        folio::drain_lru_batches(if is_harsh {
            Caller::SystemCall
        } else {
            Caller::Allocation
        });
        // To find a group's cache on the root's lists, Linux would have to age everyone's.
        let takes_all_cache = level == Level::Move && !vmscan::has_lists(frames.group.id());
        let mut scan = Scan::new(frames, level, takes_all_cache);
        let mut rest = frames.lap(Pfn(hand.load(Relaxed)));
        let (mut lap, mut stuck, mut full) = (Lap::default(), 0, [None; 8]);
        while is_harsh || stuck < STUCK_BATCHES {
            let harvest = scan.batch(&mut rest, &mut |owner| self.make_room_in(owner, &mut full));
            let Some(next) = harvest.next else { break };
            hand.store(next.0, Relaxed);
            lap.freed += harvest.freed;
            lap.unwritten += harvest.unwritten;
            stuck = match harvest.freed {
                0 => stuck + usize::from(harvest.is_stuck),
                _ => 0,
            };
            let was_poor = harvest.freed < frames.marks.batch / 2;
            if self.note(harvest.freed) || was_poor && self.is_done_now() || self.is_done() {
                return None;
            }
        }
        Some(lap)
    }

    /// Frees some of another group's frames, so that its pages can move there, and tells whether it
    /// did. `full` keeps the groups for which that has been in vain.
    #[inline(never)]
    fn make_room_in(&self, owner: Group, full: &mut [Option<GroupId>]) -> bool {
        let domain = Some(owner.domain().id());
        let chain = || successors(Some(self), |refill| refill.outer);
        // Linux makes room for those who have the root's frames.
        let is_useless = !owner.has_own_frames()
            || self.frames.confines(owner)
            || full.contains(&domain)
            || chain().count() >= LONGEST_CHAIN
            || chain().any(|refill| Some(refill.frames.group.id()) == domain);
        let frames = (!is_useless).then(|| FrameSet::of(owner, self.frames.zones));
        let Some(frames) = frames.flatten().filter(|frames| frames.capacity > 0) else {
            return false;
        };
        let limit = self.ladder.level.clamp(Level::Lists, Level::Low);
        let mut refill = Refill::new(&frames, limit);
        refill.outer = Some(self);
        if !refill.run() && refill.freed == 0 {
            full.rotate_right(1);
            full[0] = domain;
        }
        refill.freed > 0
    }

    /// One round of Linux's reclaim, on the LRU lists of every group that is confined to the frames.
    #[inline(never)]
    fn ask_linux(&mut self) -> Option<Lap> {
        let frames = self.frames;
        let shrink = Shrink {
            frames: &frames.placement,
            zones: &frames.zones,
            needy: frames.group.id(),
            priority: self.ladder.priority(),
            pages: (LIST_BATCHES * frames.marks.batch).min(frames.marks.high),
            // A neighbour is swapped to make way only when nothing milder is left.
            may_swap: self.outer.is_none() || self.limit > Level::Lists,
        };
        let is_topmost = |group: &Group| !group.parent().is_some_and(|it| frames.confines(it));
        let tops = Group::all().filter(|&group| frames.confines(group));
        let (mut lap, mut did_root) = (Lap::default(), false);
        for id in tops.filter(is_topmost).map(Group::id) {
            if vmscan::has_lists(id) || !core::mem::replace(&mut did_root, true) {
                let part = shrink.run(id);
                lap.freed += part.freed;
                lap.unwritten += part.unwritten;
            }
        }
        frames.group.count(Counter::Reclaimed, lap.freed);
        (!self.note(lap.freed)).then_some(lap)
    }

    /// Shrinkers cannot be told of frames, so they run only if slab has a fair part of these.
    #[inline(never)]
    fn shrink_slab(&mut self) -> usize {
        let frames = self.frames;
        let slab = || {
            frames
                .lap(Pfn(0))
                .filter(|&pfn| frame_kind(pfn) == FrameKind::Slab)
                .count()
        };
        let before = slab();
        if before < frames.capacity / 32 {
            return 0;
        }
        let mut freed = 0;
        for priority in SHRINK_PRIORITIES {
            frames
                .zones
                .nodes()
                .for_each(|node| vmscan::shrink_slab(node, priority));
            frames.drain();
            freed = before.saturating_sub(slab());
            if freed >= frames.marks.high {
                break;
            }
        }
        self.note(freed);
        freed
    }
}
