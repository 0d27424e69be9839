// SPDX-License-Identifier: GPL-2.0-only
//! One pass of a placement's worker. All of it sleeps.

use core::sync::atomic::Ordering::Relaxed;

use kernel::prelude::*;
use pagewright_core::reclaim::{Ladder, Lap, Level, Next};
use pagewright_core::{Dimension, GroupId, Pfn};
use pagewright_sys::cgroup::Path;
use pagewright_sys::folio::{self, Caller};
use pagewright_sys::machine::{now_ms, sleep_killable};
use pagewright_sys::refuse;
use pagewright_sys::zone::{frame_kind, FrameKind};

use super::frames::FrameSet;
use super::scan::Scan;
use super::{blocks, crowding, victim};
use crate::group::Group;
use crate::reclaim_state::Pass;

/// After a pass that ran out of pages, the worker rests so many times as long as that took, unless
/// somebody waits for it.
const REST_FACTOR: u64 = 10;
const LEAST_REST_MS: u64 = 100;
/// For so long, what a pass has found out is believed.
const FINDING_MS: u64 = 1000;
/// After so many passes in a row that freed next to nothing, the group is thrashing.
const STRIKES: u32 = 32;
/// To count the free frames costs as much as to free a few, so it is done once in so many batches.
const COUNT_BATCHES: usize = 8;
/// The shrinkers' priorities, mildest first. An object that was used needs two scans.
const SHRINK_PRIORITIES: [u8; 4] = [4, 2, 0, 0];

pub(crate) fn run(id: GroupId) {
    let Some(group) = Group::get(id) else { return };
    let (pass, demand, zones) = group.reclaim_state().begin();
    let Some(frames) = FrameSet::of(group, zones).filter(|frames| frames.group.id() == id) else {
        return;
    };
    if demand.report() {
        report_conflict(&frames);
    }
    if let Some(limit) = demand.pages().filter(|_| frames.capacity > 0) {
        let mut refill = Refill::new(&frames, limit);
        refill.run(pass);
        if refill.freed > 0 {
            crowding::note(&frames);
        }
    }
    if let Some(order) = demand.blocks() {
        blocks::clear(&frames, order);
        frames.state().finish_blocks(pass);
    }
}

fn report_conflict(frames: &FrameSet) {
    let (wanted, nodes) = (frames.placement.frames(), frames.zones);
    let (bins, colors) = (wanted[Dimension::Bin], wanted[Dimension::Color]);
    let cause = refuse!(
        ENOSPC,
        "bins {bins} and colours {colors} have no memory on nodes {nodes}, to which a cpuset or a memory policy confines it"
    );
    cause.record(format_args!("cgroup {}", Path(frames.group.id())));
    let path = Path(frames.group.id());
    pr_warn!("cgroup {}\n", format_args!("{path}: {cause}"));
}

/// Frees frames up to the high watermark, by the least harm that does it.
struct Refill<'a> {
    frames: &'a FrameSet,
    limit: Level,
    ladder: Ladder,
    freed: usize,
    /// The free frames are not counted again until so many have been freed.
    next_count: usize,
    /// Linux's per-CPU lists have been drained in this pass.
    drained: bool,
}

impl<'a> Refill<'a> {
    fn new(frames: &'a FrameSet, limit: Level) -> Refill<'a> {
        let kept = frames.state().ladder();
        Refill {
            frames,
            limit,
            ladder: Ladder::at(kept.level.min(limit), kept.freed),
            freed: 0,
            next_count: 0,
            drained: false,
        }
    }

    fn run(&mut self, pass: Pass) {
        let (frames, began) = (self.frames, now_ms());
        if self.is_done() {
            return;
        }
        frames.drain_placed();
        frames.state().news.signal();
        while let Some(lap) = self.lap() {
            match self
                .ladder
                .after(lap, self.limit, frames.capacity, frames.marks)
            {
                Next::Lap => {}
                Next::Writeback => {
                    folio::start_writeback();
                    sleep_killable(Ladder::NAP_MS);
                }
                Next::Stop => return self.give_up(pass, now_ms() - began),
            }
        }
        frames.state().keep_ladder(&self.ladder);
        if self.freed >= frames.marks.batch {
            frames.state().strikes.store(0, Relaxed);
        }
    }

    /// Whatever harms more than Linux's own background reclaim stops at what the waiters need.
    fn is_done(&mut self) -> bool {
        let FrameSet { marks, zones, .. } = self.frames;
        let is_harsh = self.ladder.level > Level::Active;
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
        is_harsh && freed >= marks.batch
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

    /// Goes once round the frames, unless the pass is done before that.
    fn lap(&mut self) -> Option<Lap> {
        let (frames, hand) = (self.frames, &self.frames.state().hand);
        'afresh: while !self.is_done_now() {
            let level = self.ladder.level;
            // Others' idle cache is worth less than their lists, and nothing else is.
            if level > Level::OthersCache && !core::mem::replace(&mut self.drained, true) {
                frames.drain();
                frames.state().news.signal();
                continue;
            }
            folio::drain_lru_batches(if level > Level::Active {
                Caller::SystemCall
            } else {
                Caller::Allocation
            });
            let (mut scan, mut lap) = (Scan::new(frames, level), Lap::default());
            let mut rest = frames.lap(Pfn(hand.load(Relaxed)));
            loop {
                let harvest = scan.batch(&mut rest, frames.marks.batch);
                let Some(next) = harvest.next else { break };
                let from = Pfn(hand.swap(next.0, Relaxed));
                if level == Level::OthersCache && harvest.freed < frames.marks.batch / 2 {
                    self.bridge(from);
                }
                lap = Lap {
                    freed: lap.freed + harvest.freed,
                    unwritten: lap.unwritten + harvest.unwritten,
                };
                let was_poor = harvest.freed < frames.marks.batch / 2;
                if self.note(harvest.freed) || was_poor && self.is_done_now() || self.is_done() {
                    continue 'afresh;
                }
            }
            if level == Level::Slab {
                lap.freed += self.shrink_slab();
            }
            return (!self.is_done_now()).then_some(lap);
        }
        None
    }

    /// A lap in search of others' cache takes as long as the frames are many. Where it finds little
    /// and they are about to run out, the group's own idle cache tides it over.
    fn bridge(&self, from: Pfn) {
        let (frames, urgent) = (self.frames, self.frames.marks.low / 2);
        if frames.free(Level::OwnCache, urgent) < urgent {
            let mut scan = Scan::new(frames, Level::OwnCache);
            if scan.batch(&mut frames.lap(from), frames.marks.batch).freed > 0 {
                frames.state().news.signal();
            }
        }
    }

    /// Shrinkers cannot be told of frames, so they run only if slab has a fair part of these.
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
                .for_each(|node| folio::shrink_slab(node, priority));
            frames.drain();
            freed = before.saturating_sub(slab());
            if freed >= frames.marks.high {
                break;
            }
        }
        self.note(freed);
        freed
    }

    fn give_up(&self, pass: Pass, took_ms: u64) {
        let (frames, state) = (self.frames, self.frames.state());
        state
            .resting
            .set((took_ms * REST_FACTOR).max(LEAST_REST_MS));
        if self.freed == 0 {
            state.dry.set(FINDING_MS);
        }
        if self.limit == Level::Slab {
            let survey = victim::survey(frames);
            state.set_filler(survey.filler);
            state.grant_credit(survey.owed, FINDING_MS);
            if self.freed >= frames.marks.batch {
                state.strikes.store(0, Relaxed);
            } else if self.freed > 0 && state.strikes.fetch_add(1, Relaxed) >= STRIKES {
                state.thrashing.set(FINDING_MS);
            }
        }
        // Whoever needs what this has freed comes back for another pass.
        if self.freed == 0 {
            state.give_up(pass, &frames.zones, self.limit);
        }
    }
}
