// SPDX-License-Identifier: GPL-2.0-only
//! Counts the kernel pages of tainted blocks, and gives the thinly tainted ones back to the users.
//! The kernel then allocates elsewhere, and they come clean as its pages in them are freed.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use pagewright_core::{GroupId, MigrateType, Pfn};
use pagewright_sys::machine::{cond_resched, now_ms};
use pagewright_sys::zone::{pageblock_order, LockableZone, Zone};

use crate::logic::Label;
use crate::stat::{count, Count};
use crate::sys::{relabel, wake_worker};
use crate::zones::{label, usage, ZONES};

/// A round counts this many blocks of each zone, and rounds are at least this far apart.
const ROUND: usize = 16;
const PAUSE_MS: u64 = 1000;

static NEXT_ROUND: AtomicU64 = AtomicU64::new(0);
static IS_ASKED_FOR: AtomicBool = AtomicBool::new(false);

/// Has the worker make a round, if one is due. Fallbacks and compaction ask, so a machine that is
/// short of neither blocks nor huge pages does no counting. Any context will do.
pub(crate) fn ask() {
    let now = now_ms();
    if now >= NEXT_ROUND.load(Relaxed) {
        NEXT_ROUND.store(now.wrapping_add(PAUSE_MS), Relaxed);
        IS_ASKED_FOR.store(true, Relaxed);
        wake_worker();
    }
}

/// Makes the round that was asked for, if any.
pub(crate) fn round() {
    if !IS_ASKED_FOR.swap(false, Relaxed) {
        return;
    }
    for zone in Zone::all().filter(|zone| !zone.span().is_empty()) {
        let next = || {
            zone.lock(|lock| {
                let ledger = &mut ZONES.get_mut(lock)?.ledger;
                let block = ledger.next_tainted_block()?;
                Some((block, ledger.kernel_pages(block)))
            })
        };
        // A block that came twice in one round would seem to have stopped filling.
        let mut first = None;
        for (block, earlier) in (0..ROUND).filter_map(|_| next()) {
            if first == Some(block) {
                break;
            }
            first.get_or_insert(block);
            visit(zone, block, earlier);
        }
    }
}

/// Counts all the kernel's blocks, for a start on a machine that has aged.
pub(crate) fn whole() {
    for zone in Zone::all() {
        let blocks = zone.span().blocks(pageblock_order());
        for block in blocks.filter(|&block| label(block) == Label::Kernel) {
            visit(zone, block, usize::MAX);
        }
    }
}

fn visit(zone: LockableZone, block: Pfn, earlier: usize) {
    cond_resched();
    let usage = usage(block);
    let is_released = zone.lock(|lock| {
        let is_released = label(block) == Label::Kernel
            && usage.is_thin(pageblock_order(), earlier)
            && relabel(lock, block, MigrateType::Movable);
        if let Some(state) = ZONES.get_mut(lock) {
            state.ledger.recount(block, label(block), usage.kernel);
        }
        is_released
    });
    count(GroupId::ROOT, Count::Released as usize, is_released.into());
}
