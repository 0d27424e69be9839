// SPDX-License-Identifier: GPL-2.0-only
//! Makes room when a group's frames are full although the machine has memory.
//!
//! The remedies go from the least harm to the most: drain the per-CPU lists, move out pages that
//! can live elsewhere, reclaim the group's own, drop clean cache that could not be moved, wait for
//! writeback, and at last kill within the group.

mod scan;

use core::sync::atomic::Ordering::Relaxed;

use pagewright_core::text::Line;
use pagewright_core::{Dimension, Order, Placement};
use pagewright_sys::cgroup::Path;
use pagewright_sys::folio::{self, Caller, Folio, MoveGoal};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::machine::{now_ms, sleep_killable, task_can_back_out, task_is_dying};
use pagewright_sys::rcu;
use pagewright_sys::request::{AllocRequest, Kill, OomLock, Pages};
use pagewright_sys::zone::drain_all_pages;

use crate::group::{Counter, Group, Mode, ReclaimState};
use crate::owner::Owner;
use scan::Clock;

/// After a lap that evicted nothing, so long passes before the next.
const DRY_MS: u64 = 1000;
const NAP_MS: u32 = 10;
/// Rounds without anyone's progress before a kill. Another task may hold a batch that it will free.
const FRUITLESS_ROUNDS: usize = 3;
/// How long dirty pages that do not become clean put off a kill.
const WRITEBACK_MS: u64 = 30_000;
/// After so many laps in a row that freed next to nothing, the group is only evicting the pages
/// that it needs next.
const STRIKES: usize = 32;

/// What came of one round.
pub(crate) enum Step {
    Found(Pages),
    Again,
    /// The request fails.
    Fail,
    /// The request may not fail, and nobody can be killed for it.
    Spill,
}

/// What the frame is needed for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    NewPage,
    /// The target of a migration.
    Move,
}

/// One request's attempts.
pub(crate) struct Reclaim<'a> {
    request: &'a AllocRequest<'a>,
    group: Group,
    mode: Mode,
    purpose: Purpose,
    rounds: usize,
    /// Rounds since the frames last saw progress, and when that was.
    fruitless: usize,
    progress: (usize, u64),
}

impl<'a> Reclaim<'a> {
    pub(crate) fn new(
        request: &'a AllocRequest<'a>,
        group: Group,
        mode: Mode,
        purpose: Purpose,
    ) -> Self {
        Reclaim {
            request,
            group,
            mode,
            purpose,
            rounds: 0,
            fruitless: 0,
            progress: (0, now_ms()),
        }
    }

    /// One round. `retry` looks for a free frame.
    pub(crate) fn round(&mut self, retry: &dyn Fn() -> Option<Pages>) -> Step {
        let (request, gfp) = (self.request, self.request.gfp());
        if !gfp.has(Gfp::BLOCK) || request.in_reclaim() || request.order() > Order::PAGE {
            return Step::Fail;
        }
        let Some(placement) = self.group.held_placement(self.mode) else {
            return Step::Again;
        };
        let (state, hint) = (self.group.reclaim_state(self.mode), self.mode != Mode::Open);
        // Neither a hint nor a move is worth anyone's data.
        let evict_only = hint || self.purpose == Purpose::Move;
        let dry = now_ms() < state.dry_until.load(Relaxed);
        if evict_only && dry {
            return Step::Fail;
        }

        folio::drain_lru_batches(Caller::Allocation);
        drain_all_pages();
        if let Some(pages) = retry() {
            return Step::Found(pages);
        }
        if task_is_dying() || gfp.has(Gfp::NORETRY) && self.rounds > 0 {
            return Step::Fail;
        }
        if self.rounds == 0 && !hint {
            self.group.announce(Counter::Full, 1);
        }
        self.rounds += 1;

        let clock = Clock {
            request,
            placement: &placement,
            hand: &state.hand,
        };
        let mut unwritten = false;
        let mut freed = if dry && self.fruitless == 0 {
            0
        } else {
            self.evict(&clock, state)
        };
        if freed == 0 && !evict_only {
            freed = self.reclaim(&clock, state, &mut unwritten);
        }
        if unwritten {
            folio::start_writeback();
        }
        if freed > 0 {
            state.progress.fetch_add(1, Relaxed);
            return Step::Again;
        }
        if evict_only || gfp.has(Gfp::NORETRY) {
            return Step::Fail;
        }
        if self.should_wait(state, unwritten && gfp.has(Gfp::FS)) {
            sleep_killable(NAP_MS);
            return Step::Again;
        }
        self.last_resort(&placement, state, retry)
    }

    /// Moves out the pages whose owners have frames elsewhere.
    fn evict(&self, clock: &Clock<'_>, state: &ReclaimState) -> usize {
        let frames = clock.placement.frames();
        let avoid = Owner::new(self.group.id(), self.mode == Mode::Restricted);
        let has_elsewhere = |owner: Owner| {
            rcu::read(|rcu| {
                owner
                    .placement(rcu)
                    .map_or(true, |own| !own.frames().within(frames))
            })
        };
        // As in compaction, a file's folio is not moved where the file system may not be entered.
        let movable = |folio: &Folio| {
            (folio.is_anonymous() || self.request.gfp().has(Gfp::FS))
                && (self.mode == Mode::Open || !folio.is_unevictable())
        };
        let moved = match self.mode {
            Mode::Released => 0,
            _ => clock.sweep(has_elsewhere, movable, |batch| {
                batch.migrate(Caller::Allocation, MoveGoal::Evict(avoid.0))
            }),
        };
        state
            .dry_until
            .store(if moved == 0 { now_ms() + DRY_MS } else { 0 }, Relaxed);
        self.group.count(Counter::Evicted, moved);
        moved
    }

    /// Reclaims the domain's idle pages, or else its busy ones, or else others' idle clean cache.
    fn reclaim(&self, clock: &Clock<'_>, state: &ReclaimState, unwritten: &mut bool) -> usize {
        if state.strikes.load(Relaxed) >= STRIKES {
            return 0;
        }
        let (domain, gfp) = (self.group.domain(), self.request.gfp());
        let mut pass = |own: bool, ignore_references: bool| {
            let can_swap = own && gfp.has(Gfp::IO) && folio::swap_has_room();
            let reclaimable = |folio: &Folio| match folio.is_file_cache() {
                _ if folio.is_unevictable() => false,
                true => {
                    *unwritten |= folio.is_unwritten();
                    !folio.is_unwritten()
                }
                false => own && (can_swap || !folio.needs_swap()),
            };
            let is_own = |owner: Owner| owner.group().is_some_and(|group| group.is_under(domain));
            clock.sweep(
                |owner| is_own(owner) == own,
                reclaimable,
                |batch| batch.reclaim(gfp, ignore_references),
            )
        };
        let (mut freed, enough) = (0, clock.batch_size() / 4);
        for (own, ignore_references) in [(true, false), (true, true), (false, false)] {
            if freed < enough {
                freed += pass(own, ignore_references);
            }
        }
        if freed >= enough {
            state.strikes.store(0, Relaxed);
        } else if freed > 0 && !*unwritten && gfp.has(Gfp::FS) {
            state.strikes.fetch_add(1, Relaxed);
        }
        self.group.count(Counter::Reclaimed, freed);
        freed
    }

    fn should_wait(&mut self, state: &ReclaimState, for_writeback: bool) -> bool {
        let progress = state.progress.load(Relaxed);
        if progress != self.progress.0 {
            (self.progress, self.fruitless) = ((progress, now_ms()), 0);
        }
        self.fruitless += 1;
        self.fruitless < FRUITLESS_ROUNDS
            || for_writeback && now_ms() < self.progress.1 + WRITEBACK_MS
    }

    fn last_resort(
        &mut self,
        placement: &Placement,
        state: &ReclaimState,
        retry: &dyn Fn() -> Option<Pages>,
    ) -> Step {
        let gfp = self.request.gfp();
        if gfp.has(Gfp::MAYFAIL) || gfp.has(Gfp::THISNODE) || task_can_back_out() {
            return Step::Fail;
        }
        // Linux does not kill for a caller whose reclaim was hobbled, but waits for kswapd, which
        // knows nothing of our frames.
        if !gfp.has(Gfp::FS) {
            return Step::Spill;
        }
        let mut outcome = Kill::Dying;
        if let Some(lock) = OomLock::try_take() {
            // The last victim's pages may have arrived only now.
            drain_all_pages();
            if let Some(pages) = retry() {
                return Step::Found(pages);
            }
            outcome = self.kill(&lock, placement);
            state.strikes.store(0, Relaxed);
        }
        if outcome == Kill::Nobody {
            return Step::Spill;
        }
        self.fruitless = 0;
        sleep_killable(NAP_MS);
        Step::Again
    }

    /// Kills one of the domain's processes, but none that has no frames in common with `placement`.
    fn kill(&self, lock: &OomLock, placement: &Placement) -> Kill {
        let (group, frames) = (self.group, placement.frames());
        let domain = group.domain();
        let shares_frames = |other: Group| {
            rcu::read(|rcu| {
                other
                    .placement(rcu, Mode::Open)
                    .map_or(true, |p| p.frames().overlaps(frames))
            })
        };
        let eligible = |id| Group::get(id).is_some_and(|g| g.is_under(domain) && shares_frames(g));
        let (path, bins, colors) = (
            Path(domain.id()),
            frames[Dimension::Bin],
            frames[Dimension::Color],
        );
        let why = Line::new(format_args!(
            "Out of memory in cgroup {path} (bins {bins}, colours {colors})"
        ));
        let outcome = self.request.kill(lock, eligible, &why);
        if outcome != Kill::Dying {
            group.count(Counter::OomKill, usize::from(outcome == Kill::Killed));
            group.announce(Counter::Oom, 1);
        }
        outcome
    }
}
