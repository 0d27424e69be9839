// SPDX-License-Identifier: GPL-2.0-only
//! Helpers for the guest suites.

mod aids;
mod pagectl;
mod pressure;
mod scene;
mod system;

pub use aids::{guarded_by, has_aids, recount, recount_all, Kept};
pub use pagectl::{apply, pagectl, pagectl_json, Outcome};
pub use pressure::{
    bystander, grow_slab, huge_pages_obtainable, is_killed_for, under_both_lrus, Pin,
};
pub use scene::{frames_in_mappings, in_child, stack_and_heap, touched_in, Parked, Scene};
pub use system::{
    become_user, check_free_pages, checked, enable_thp, errno, eventually, has_flag, last_error,
    no_background_compaction, number_in, sh, Cleanup, Knob,
};
pub use witness::pin_to_cpu;

/// The original PALLOC's directory, which has the test aids too.
pub const DEBUGFS: &str = "/sys/kernel/debug/palloc";
