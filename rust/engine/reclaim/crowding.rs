// SPDX-License-Identifier: GPL-2.0-only
//! Keeps proactive compaction from undoing a worker's work.
//!
//! Room for a narrow placement is small holes among others' pages, which Linux takes for
//! fragmentation. It would fill them to free huge pages, the group would break those up again for
//! its share of each, and the worker would have to empty the holes once more.

use pagewright_sys::zone::{pageblock_order, NODES};

use super::frames::FrameSet;
use crate::deadline::Deadline;

/// As long as Linux defers proactive compaction that has gained nothing.
const DEFERRAL_MS: u64 = 32_000;

static CROWDED: [Deadline; NODES] = [const { Deadline::passed() }; NODES];

/// The worker has had to free some of these frames.
pub(super) fn note(frames: &FrameSet) {
    if !frames.placement.fits(pageblock_order()) {
        let nodes = frames.zones.nodes().filter_map(|node| CROWDED.get(node));
        nodes.for_each(|deadline| deadline.set(DEFERRAL_MS));
    }
}

/// Whether a group on this node is so short of frames that a free huge page would not last.
pub(crate) fn breaks_up_huge_pages(node: usize) -> bool {
    CROWDED.get(node).is_some_and(Deadline::is_ahead)
}
