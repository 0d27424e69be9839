// SPDX-License-Identifier: GPL-2.0-only
//! Moves user pages out of the kernel's pageblocks, so that it can grow there.

use pagewright_core::{GroupId, MigrateType, Pfn, PfnRange};
use pagewright_sys::folio::{drain_lru_batches, Caller, FolioList};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::machine::cond_resched;
use pagewright_sys::zone::{pageblock_order, LockableZone, Zone};

use crate::logic::{self, find_target, Label, Step};
use crate::stat::{count, Count};
use crate::sys::{self, GFP_NOMEMALLOC, GFP_NOWAIT};
use crate::zones::{label, usage, ZONES};

/// Targets come from memory that is free anyway, on the same node.
const TARGET: Gfp = GFP_NOWAIT
    .and(Gfp::HARDWALL)
    .and(GFP_NOMEMALLOC)
    .and(Gfp::MOVABLE)
    .and(Gfp::THISNODE);

/// How many of the kernel's blocks one sweep looks into.
const SWEEP: usize = 16;
/// How many tainted blocks are claimed ahead for each clean one that the kernel has had to take.
const RESERVE: usize = 3;

pub(crate) fn run() {
    for zone in Zone::all().filter(|zone| !zone.span().is_empty()) {
        let mut moved = 0;
        while let Some((block, group)) = zone.lock(|lock| ZONES.get_mut(lock)?.ledger.dequeue()) {
            moved += empty(block, group);
        }
        if let Some(group) = zone.lock(|lock| ZONES.get_mut(lock)?.sweep_for.take()) {
            sweep(zone, group, moved);
        }
        if let Some(asker) = zone.lock(|lock| ZONES.get_mut(lock)?.reserve_for.take()) {
            reserve(zone, asker);
        }
    }
}

fn empty(block: Pfn, group: GroupId) -> usize {
    cond_resched();
    // It may have been given back since it was claimed.
    if label(block) != Label::Kernel {
        return 0;
    }
    let moved = evacuate(block);
    count(group, Count::Evacuations as usize, 1);
    count(group, Count::Evacuated as usize, moved);
    moved
}

/// Moves the user pages of the pageblock around a frame to movable pageblocks, as far as free memory
/// and their placements allow, and returns how many went. This sleeps.
pub fn evacuate(pfn: Pfn) -> usize {
    let block = pfn.align_down(pageblock_order());
    drain_lru_batches(Caller::Allocation);
    let moved = logic::evacuate(block.block(pageblock_order()), move_batch);
    if moved > 0 {
        sys::drain_local_pages(block);
    }
    sys::trace_evacuation(block, moved);
    moved
}

fn move_batch(frames: PfnRange) -> Step {
    let mut moved = 0;
    let reached = FolioList::with(|batch| {
        let reached = sys::isolate(batch, frames).ok()?;
        batch.leave_locked();
        sys::migrate(batch, &mut moved, |source| {
            find_target(|| source.allocate_target(TARGET))
        })
        .ok()?;
        Some(reached)
    });
    Step { moved, reached }
}

/// User pages also get into the kernel's blocks when their own run out, and stay where an evacuation
/// found them busy. A sweep clears those out until the kernel has gained half a block.
fn sweep(zone: LockableZone, group: GroupId, mut moved: usize) {
    let pages = pageblock_order().pages();
    for _ in 0..SWEEP {
        if moved >= pages / 2 {
            return;
        }
        let block = zone.lock(|lock| ZONES.get_mut(lock)?.ledger.next_kernel_block());
        if let Some(block) = block.filter(|&block| usage(block).user >= pages / 32) {
            moved += empty(block, group);
        }
    }
}

/// A fallback cannot use a tainted block that user pages have filled, and cannot wait for it to be
/// evacuated. So that is done now, for the fallbacks to come.
fn reserve(zone: LockableZone, (group, migratetype): (GroupId, MigrateType)) {
    for _ in 0..RESERVE {
        let claimed = zone.lock(|lock| {
            let block = ZONES.get_mut(lock)?.ledger.fullest_ahead()?;
            let is_claimed = label(block) == Label::User && sys::relabel(lock, block, migratetype);
            // The ledger hears of a label only through free pages.
            ZONES.get_mut(lock)?.ledger.recount(block, label(block), 0);
            is_claimed.then_some(block)
        });
        if let Some(block) = claimed {
            count(group, Count::Claims as usize, 1);
            empty(block, group);
        }
    }
}
