// SPDX-License-Identifier: GPL-2.0-only
//! Helpers for the guest suites.

mod scene;
mod system;

pub use scene::{check_indexes, guarded_by, in_child, touched_in, Parked, Scene};
pub use system::{
    enable_thp, errno, eventually, has_flag, last_error, number_in, pin_to_cpu, sh, Cleanup, Knob,
};

/// The original PALLOC's directory, which has the test aids too.
pub const DEBUGFS: &str = "/sys/kernel/debug/palloc";
