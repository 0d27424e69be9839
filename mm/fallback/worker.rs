// SPDX-License-Identifier: GPL-2.0-only
//! Moves user pages out of the kernel's pageblocks, so that it can grow there.

use pagewright_core::fallback::Label;
use pagewright_core::Pfn;
use pagewright_sys::fallback::{block_order, evacuate, label, Census};
use pagewright_sys::machine::yield_cpu;
use pagewright_sys::zone::{LockableZone, Zone};

use crate::{books, count, Count};

/// How many of the kernel's blocks one sweep looks into.
const SWEEP: usize = 16;

pub(crate) fn run() {
    for zone in Zone::all().filter(|zone| !zone.span().is_empty()) {
        let mut moved = 0;
        while let Some((block, group)) = zone.lock(|lock| books::get_mut(lock)?.ledger.dequeue()) {
            moved += empty(block, group.into());
        }
        if let Some(group) = zone.lock(|lock| books::get_mut(lock)?.sweep_for.take()) {
            sweep(zone, group, moved);
        }
    }
}

fn empty(block: Pfn, group: usize) -> usize {
    yield_cpu();
    // It may have been given back since it was claimed.
    if label(block) != Label::Kernel {
        return 0;
    }
    let moved = evacuate(block);
    count(group, Count::Evacuations as usize, 1);
    count(group, Count::Evacuated as usize, moved);
    moved
}

/// User pages also get into the kernel's blocks when their own run out, and stay where an evacuation
/// found them busy. A sweep clears those out until the kernel has gained half a block.
fn sweep(zone: LockableZone, group: usize, mut moved: usize) {
    let pages = 1 << block_order();
    for _ in 0..SWEEP {
        if moved >= pages / 2 {
            return;
        }
        let block = zone.lock(|lock| books::get_mut(lock)?.ledger.next_kernel_block());
        if let Some(block) = block.filter(|&block| Census::of(block).user >= pages / 32) {
            moved += empty(block, group);
        }
    }
}
