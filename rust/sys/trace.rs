// SPDX-License-Identifier: GPL-2.0-only
//! The tracepoints of `include/trace/events/pagewright.h`.

use pagewright_core::reclaim::Level;
use pagewright_core::{GroupId, Order};

use crate::c;

/// A task has found its group's frames full.
pub fn wait(group: GroupId, order: Order) {
    // SAFETY: the helper looks the id up.
    unsafe { c::pagewright_trace_wait(group.0, order.0) }
}

/// Pages have gone outside their group's frames.
pub fn outside(group: GroupId, pages: usize) {
    // SAFETY: the helper looks the id up.
    unsafe { c::pagewright_trace_outside(group.0, pages) }
}

/// A worker has freed so many of a group's frames, and has come to this level.
pub fn make_room(group: GroupId, level: Level, freed: usize) {
    // SAFETY: the helper looks the id up.
    unsafe { c::pagewright_trace_make_room(group.0, level as u32, freed) }
}
