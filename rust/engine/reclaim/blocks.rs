// SPDX-License-Identifier: GPL-2.0-only
//! Makes room for large folios, by emptying blocks that hold only idle cache and pages that can move.

use core::sync::atomic::Ordering::Relaxed;

use pagewright_core::reclaim::{Action, Level};
use pagewright_core::{Order, Pfn, PfnRange};
use pagewright_sys::folio::{drain_lru_batches, Caller};
use pagewright_sys::zone::frame_is_free;

use super::frames::FrameSet;
use super::scan::Scan;

/// After a lap that emptied no block, so long passes before the next.
const BACKOFF_MS: u64 = 1000;

/// Empties at least one block of this order if it can, and as many as make the low watermark.
pub(super) fn clear(frames: &FrameSet, order: Order) {
    drain_lru_batches(Caller::Allocation);
    frames.drain();
    let (state, mut scan) = (frames.state(), Scan::new(frames, Level::Move, true));
    let blocks = frames
        .zones
        .windows(Pfn(state.block_hand.load(Relaxed)))
        .flat_map(|window| window.blocks(order));
    let (mut cleared, mut failures) = (0, 0);
    for block in blocks
        .filter(|&first| frames.placement.contains(first, order))
        .map(|first| first.block(order))
    {
        // A block that is free already was of no use to whoever asked, as in a zone at its watermark.
        if block.iter().all(frame_is_free) || !can_empty(&mut scan, block) {
            continue;
        }
        let mut rest = block.iter();
        while scan.batch(&mut rest, &mut |_| false).next.is_some() {}
        state.block_hand.store(block.end.0, Relaxed);
        *(if block.iter().all(frame_is_free) {
            &mut cleared
        } else {
            &mut failures
        }) += 1;
        // Pages that are pinned show only in failure, which has cost others their cache.
        if cleared * order.pages() >= frames.marks.low || failures > 8 || !frames.is_current() {
            break;
        }
    }
    if cleared == 0 {
        state.no_blocks.set(BACKOFF_MS);
    }
}

fn can_empty(scan: &mut Scan<'_>, block: PfnRange) -> bool {
    let mut can_go =
        |pfn: Pfn| matches!(scan.judge(pfn), Some((_, Action::Move | Action::Reclaim)));
    block.iter().all(|pfn| frame_is_free(pfn) || can_go(pfn))
}
