// SPDX-License-Identifier: GPL-2.0-only
//! Makes room when a group's frames are full although the machine has memory.
//!
//! The remedies go from the least harm to the most: drain the per-CPU lists, move out pages that
//! can live elsewhere, reclaim the group's own, drop clean cache that could not be moved, wait for
//! writeback, and at last kill within the group.

use core::sync::atomic::Ordering::Relaxed;

use pagewright_core::text::Line;
use pagewright_core::{Dimension, Placement};
use pagewright_sys::cgroup::Path;
use pagewright_sys::folio::{self, Folio, Patience};
use pagewright_sys::machine::{nap, now_ms, task_can_back_out, task_is_dying};
use pagewright_sys::rcu;
use pagewright_sys::request::{Gfp, Kill, OomLock, Pages, Request};
use pagewright_sys::zone::drain_cpu_lists;

use crate::errand::Errand;
use crate::group::{Counter, Group, Mode, Pressure};
use crate::owner::Owner;
use crate::scan::Clock;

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

/// One request's attempts.
pub(crate) struct Room<'a> {
    request: &'a Request<'a>,
    errand: &'a Errand,
    rounds: usize,
    /// Rounds since the frames last saw progress, and when that was.
    fruitless: usize,
    progress: (usize, u64),
}

impl<'a> Room<'a> {
    pub(crate) fn new(request: &'a Request<'a>, errand: &'a Errand) -> Self {
        Room { request, errand, rounds: 0, fruitless: 0, progress: (0, now_ms()) }
    }

    /// One round. `retry` looks for a free frame.
    pub(crate) fn make(&mut self, retry: &dyn Fn() -> Option<Pages>) -> Step {
        let (request, errand, gfp) = (self.request, self.errand, self.request.gfp());
        if !gfp.has(Gfp::BLOCK) || request.in_reclaim() || request.order() > 0 {
            return Step::Fail;
        }
        let Some(placement) = errand.group.held_placement(errand.mode) else { return Step::Again };
        let (pressure, hint) = (errand.group.pressure(errand.mode), errand.mode != Mode::Open);
        // Neither a hint nor a move is worth anyone's data.
        let evict_only = hint || errand.moving.is_some();
        let dry = now_ms() < pressure.dry_until.load(Relaxed);
        if evict_only && dry {
            return Step::Fail;
        }

        folio::drain_lru_batches(Patience::Allocation);
        drain_cpu_lists();
        if let Some(pages) = retry() {
            return Step::Found(pages);
        }
        if task_is_dying() || gfp.has(Gfp::NORETRY) && self.rounds > 0 {
            return Step::Fail;
        }
        if self.rounds == 0 && !hint {
            errand.group.announce(Counter::Full, 1);
        }
        self.rounds += 1;

        let clock = Clock { request, placement: &placement, hand: &pressure.hand };
        let mut unwritten = false;
        let mut freed = if dry && self.fruitless == 0 { 0 } else { self.evict(&clock, pressure) };
        if freed == 0 && !evict_only {
            freed = self.reclaim(&clock, pressure, &mut unwritten);
        }
        if unwritten {
            folio::start_writeback();
        }
        if freed > 0 {
            pressure.progress.fetch_add(1, Relaxed);
            return Step::Again;
        }
        if evict_only || gfp.has(Gfp::NORETRY) {
            return Step::Fail;
        }
        if self.should_wait(pressure, unwritten && gfp.has(Gfp::FS)) {
            nap(NAP_MS);
            return Step::Again;
        }
        self.last_resort(&placement, pressure, retry)
    }

    /// Moves out the pages whose owners have frames elsewhere.
    fn evict(&self, clock: &Clock<'_>, pressure: &Pressure) -> usize {
        let (errand, frames) = (self.errand, clock.placement.frames());
        let avoid = Owner::new(errand.group.id(), errand.mode == Mode::Restricted);
        let has_elsewhere = |owner: Owner| {
            rcu::read(|rcu| owner.placement(rcu).map_or(true, |own| !own.frames().within(frames)))
        };
        // As in compaction, a file's folio is not moved where the file system may not be entered.
        let movable = |folio: &Folio| {
            (folio.is_anonymous() || self.request.gfp().has(Gfp::FS))
                && (errand.mode == Mode::Open || !folio.is_unevictable())
        };
        let moved = match errand.mode {
            Mode::Released => 0,
            _ => clock.sweep(has_elsewhere, movable, |batch| {
                batch.migrate(Patience::Allocation, avoid.0, false)
            }),
        };
        pressure.dry_until.store(if moved == 0 { now_ms() + DRY_MS } else { 0 }, Relaxed);
        errand.group.count(Counter::Evicted, moved);
        moved
    }

    /// Reclaims the domain's idle pages, or else its busy ones, or else others' idle clean cache.
    fn reclaim(&self, clock: &Clock<'_>, pressure: &Pressure, unwritten: &mut bool) -> usize {
        if pressure.strikes.load(Relaxed) >= STRIKES {
            return 0;
        }
        let (domain, gfp) = (self.errand.group.domain(), self.request.gfp());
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
            pressure.strikes.store(0, Relaxed);
        } else if freed > 0 && !*unwritten && gfp.has(Gfp::FS) {
            pressure.strikes.fetch_add(1, Relaxed);
        }
        self.errand.group.count(Counter::Reclaimed, freed);
        freed
    }

    fn should_wait(&mut self, pressure: &Pressure, for_writeback: bool) -> bool {
        let progress = pressure.progress.load(Relaxed);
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
        pressure: &Pressure,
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
            drain_cpu_lists();
            if let Some(pages) = retry() {
                return Step::Found(pages);
            }
            outcome = self.kill(&lock, placement);
            pressure.strikes.store(0, Relaxed);
        }
        if outcome == Kill::Nobody {
            return Step::Spill;
        }
        self.fruitless = 0;
        nap(NAP_MS);
        Step::Again
    }

    /// Kills one of the domain's processes, but none that has no frames in common with `placement`.
    fn kill(&self, lock: &OomLock, placement: &Placement) -> Kill {
        let (group, frames) = (self.errand.group, placement.frames());
        let domain = group.domain();
        let shares_frames = |other: Group| {
            rcu::read(|rcu| {
                other.placement(rcu, Mode::Open).map_or(true, |p| p.frames().overlaps(frames))
            })
        };
        let eligible = |id| Group::get(id).is_some_and(|g| g.is_under(domain) && shares_frames(g));
        let (path, bins, colors) =
            (Path(domain.id()), frames[Dimension::Bin], frames[Dimension::Color]);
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
