// SPDX-License-Identifier: GPL-2.0-only
//! An allocation that has found its frames full.

use core::sync::atomic::Ordering::Relaxed;

use pagewright_core::reclaim::Level;
use pagewright_core::Order;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::machine::{now_ms, task_can_back_out, task_is_dying, task_is_exiting};
use pagewright_sys::request::{AllocRequest, Kill, OomLock, Pages};
use pagewright_sys::trace;

use super::frames::FrameSet;
use super::victim;
use crate::group::{Counter, Group};
use crate::idle_cache::IdleCache;
use crate::reclaim_state::{Job, Pass};

/// So many pages of idle cache a task drops by itself before each wait.
const DIRECT_PAGES: usize = 8;
/// The longest sleep between two tries.
const NAP_MS: u32 = 20;
/// How long a task waits while nothing is freed: if it is exiting, if it may hold a file system's
/// lock that the worker needs, and otherwise.
const PATIENCE_EXITING_MS: u64 = 1000;
const PATIENCE_NOFS_MS: u64 = 5000;
const PATIENCE_MS: u64 = 120_000;
/// When waiting or killing has proved useless, pages go outside for so long before the next try.
const SPILL_MS: u64 = 1000;
/// How often a conflict of nodes is logged.
const REPORT_MS: u64 = 60_000;

/// What came of one round.
pub(crate) enum Round {
    Found(Pages),
    Again,
    /// The request fails.
    Fail,
    /// The request may not fail, and no kill is the remedy.
    Spill,
}

/// What the frame is needed for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Want {
    NewPage,
    /// The target of a migration.
    Move,
    /// The target of a worker's migration. Workers do not wait for one another.
    Eviction,
}

/// One request's attempts.
pub(crate) struct Waiter<'a> {
    request: &'a AllocRequest<'a>,
    group: Group,
    want: Want,
    announced: bool,
    /// The last pass that had begun when this first asked, and the settings' generation then.
    asked: Option<(Pass, u64)>,
    /// The frames' count of progress, and since when it has stood there.
    progress: Option<(u32, u64)>,
}

impl<'a> Waiter<'a> {
    pub(crate) fn new(request: &'a AllocRequest<'a>, group: Group, want: Want) -> Self {
        Waiter {
            request,
            group,
            want,
            announced: false,
            asked: None,
            progress: None,
        }
    }

    /// One round. `retry` looks for a free frame.
    pub(crate) fn round(&mut self, retry: &dyn Fn() -> Option<Pages>) -> Round {
        let (request, gfp) = (self.request, self.request.gfp());
        let may_wait = gfp.has(Gfp::BLOCK) && !request.in_reclaim();
        if self.want == Want::Eviction || !may_wait && !gfp.has(Gfp::WAKE) {
            return Round::Fail;
        }
        let Some(frames) = FrameSet::of(self.group, request.zones()) else {
            // The group has just ceased to be confined.
            return Round::Again;
        };
        if frames.capacity == 0 {
            return if frames.is_current() {
                self.on_other_nodes(&frames)
            } else {
                Round::Again
            };
        }
        if request.order() > Order::PAGE {
            return self.for_block(&frames, may_wait, retry);
        }
        frames.wake_in_background();
        if !may_wait || task_is_dying() && !task_is_exiting() {
            return Round::Fail;
        }
        if !core::mem::replace(&mut self.announced, true) {
            trace::wait(self.group.id(), request.order());
            self.group.announce(Counter::Full, 1);
        }
        self.for_page(&frames, retry)
    }

    /// Frees a few frames before the request turns to a zone's reserve. That path is so slow that a
    /// real-time task which stayed on it would leave the worker no time.
    pub(crate) fn spare_reserve(&self) {
        let request = self.request;
        let may_wait = request.gfp().has(Gfp::BLOCK) && !request.in_reclaim();
        if may_wait && self.limit() == Level::Slab && request.order() == Order::PAGE {
            if let Some(frames) = FrameSet::of(self.group, request.zones()) {
                self.reclaim_directly(&frames);
            }
        }
    }

    /// Neither a move nor readahead is worth more than the worker does unasked.
    fn limit(&self) -> Level {
        let is_needed = self.want == Want::NewPage && !self.request.gfp().has(Gfp::NORETRY);
        if is_needed {
            Level::Slab
        } else {
            Level::Lists
        }
    }

    /// The request's zones have none of the frames. Those outrank a memory policy, but not a cpuset.
    fn on_other_nodes(&self, frames: &FrameSet) -> Round {
        if self.limit() != Level::Slab || self.request.gfp().has(Gfp::THISNODE) {
            return Round::Fail;
        }
        self.group.announce(Counter::NodeConflict, 1);
        if !frames.state().reported.is_ahead() {
            frames.state().reported.set(REPORT_MS);
            frames.wake(Job::Report);
        }
        if self.request.forget_policy() {
            Round::Again
        } else {
            Round::Spill
        }
    }

    /// The pass after which the worker's findings count for this request.
    fn since(&mut self, frames: &FrameSet) -> Pass {
        let generation = frames.group.generation();
        let asked = self.asked.filter(|&(_, then)| then == generation);
        self.asked
            .insert(asked.unwrap_or_else(|| (frames.state().last_pass(), generation)))
            .0
    }

    fn for_block(
        &mut self,
        frames: &FrameSet,
        may_wait: bool,
        retry: &dyn Fn() -> Option<Pages>,
    ) -> Round {
        let (state, seen) = (frames.state(), frames.state().news.count());
        let since = self.since(frames);
        if state.no_blocks.is_ahead() || state.has_finished_blocks(since) {
            return retry().map_or(Round::Fail, Round::Found);
        }
        let woken = frames.wake(Job::Blocks(self.request.order()));
        if !woken
            || !may_wait
            || self.limit() != Level::Slab
            || task_is_dying()
            || self.has_lost_patience(frames)
        {
            return Round::Fail;
        }
        state.news.wait(seen, NAP_MS);
        Round::Again
    }

    fn for_page(&mut self, frames: &FrameSet, retry: &dyn Fn() -> Option<Pages>) -> Round {
        let (state, limit) = (frames.state(), self.limit());
        let (seen, since) = (state.news.count(), self.since(frames));
        let is_needed = limit == Level::Slab;
        if !is_needed && state.dry.is_ahead() {
            return Round::Fail;
        }
        if is_needed && state.take_credit() {
            return Round::Spill;
        }
        if is_needed && state.thrashing.is_ahead()
            || state.has_given_up(since, &frames.zones, limit)
        {
            return match retry() {
                Some(pages) => Round::Found(pages),
                None if is_needed => self.last_resort(frames, retry),
                None => Round::Fail,
            };
        }
        self.reclaim_directly(frames);
        if let Some(pages) = retry() {
            return Round::Found(pages);
        }
        if self.has_lost_patience(frames) || !frames.wake(Job::Pages(limit)) {
            return if is_needed { Round::Spill } else { Round::Fail };
        }
        state.news.wait(seen, NAP_MS);
        Round::Again
    }

    fn reclaim_directly(&self, frames: &FrameSet) {
        let cache = IdleCache {
            group: frames.group,
            frames: &frames.placement,
            hand: &frames.state().hand,
            pages: DIRECT_PAGES,
            takes_overhang: true,
        };
        cache.drop_for(self.request);
    }

    fn has_lost_patience(&mut self, frames: &FrameSet) -> bool {
        let (state, now) = (frames.state(), now_ms());
        let progress = state.progress.load(Relaxed);
        let since = self
            .progress
            .filter(|&(then, _)| then == progress)
            .map_or(now, |(_, since)| since);
        self.progress = Some((progress, since));
        if task_is_exiting() {
            return now > since + PATIENCE_EXITING_MS;
        }
        if self.request.gfp().has(Gfp::FS) {
            return now > since + PATIENCE_MS;
        }
        if now > since + PATIENCE_NOFS_MS {
            state.stalled.set(SPILL_MS);
        }
        state.stalled.is_ahead()
    }

    fn last_resort(&mut self, frames: &FrameSet, retry: &dyn Fn() -> Option<Pages>) -> Round {
        let (state, gfp) = (frames.state(), self.request.gfp());
        if gfp.has(Gfp::MAYFAIL) || gfp.has(Gfp::THISNODE) || task_can_back_out() {
            return Round::Fail;
        }
        if task_is_exiting() || state.take_credit() {
            return Round::Spill;
        }
        let seen = state.news.count();
        if let Some(lock) = OomLock::try_take() {
            // The last victim's pages may have arrived only now.
            frames.drain();
            if let Some(pages) = retry() {
                return Round::Found(pages);
            }
            let outcome = victim::kill(self.request, &lock, frames);
            state.thrashing.clear();
            state.strikes.store(0, Relaxed);
            if outcome != Kill::Dying {
                self.group
                    .count(Counter::OomKill, usize::from(outcome == Kill::Killed));
                self.group.announce(Counter::Oom, 1);
            }
            if outcome == Kill::Nobody {
                state.grant_credit(usize::MAX, SPILL_MS);
                return Round::Spill;
            }
        }
        // Another kill needs another verdict.
        (self.asked, self.progress) = (None, None);
        state.news.wait(seen, NAP_MS);
        Round::Again
    }
}
