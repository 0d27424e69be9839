// SPDX-License-Identifier: GPL-2.0-only
//! The nodes among whose frames a policy ranks. At first those are all. Any context may ask.

use pagewright_core::{Pfn, Set};

use crate::c;
use crate::zone::LockableZone;

/// The number after that of the highest node that the machine can ever have.
pub fn node_ids() -> usize {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_node_ids() as usize }
}

fn has_node(node: usize) -> bool {
    // SAFETY: the helper checks the number.
    unsafe { c::pagewright_node_is_ranked(node as u32) }
}

/// The nodes.
pub fn nodes() -> Set {
    (0..node_ids()).filter(|&node| has_node(node)).collect()
}

/// Replaces them, one at a time.
pub fn set_nodes(nodes: &Set) {
    for node in 0..node_ids() {
        // SAFETY: the helper checks the number.
        unsafe { c::pagewright_rank_node(node as u32, nodes.contains(node)) }
    }
}

/// Whether a zone is on one of them.
pub fn has_zone(zone: LockableZone) -> bool {
    has_node(zone.id().0 >> c::PAGEWRIGHT_ZONES_SHIFT)
}

/// Whether a frame is online, and on one of them.
#[inline]
pub fn has_frame(pfn: Pfn) -> bool {
    // SAFETY: the helper accepts any number.
    unsafe { c::pagewright_frame_is_ranked(pfn.0) }
}
