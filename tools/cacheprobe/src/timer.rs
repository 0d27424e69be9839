// SPDX-License-Identifier: GPL-2.0-only
//! The one thing that the solver asks of a machine.

use std::time::Duration;

use anyhow::Result;

/// The most targets in one call.
pub const MAX_TARGETS: usize = 256;
/// The most evictors in one call.
pub const MAX_EVICTORS: usize = 2048;
/// The most passes in one call.
pub const MAX_PASSES: u32 = 8;
/// The ticks of a frame that cannot be read.
pub const UNREADABLE: u32 = u32::MAX;

/// Frames that can be timed.
pub trait Timer {
    /// Reads every line of each target, and then every line of each evictor, `passes` times over.
    /// Then it times a chain of dependent loads over each target's lines, into `ticks`. It writes to
    /// no frame. A target that cannot be read takes [`UNREADABLE`], and such an evictor is skipped.
    fn time(
        &mut self,
        targets: &[u64],
        evictors: &[u64],
        passes: u32,
        ticks: &mut [u32],
    ) -> Result<()>;

    /// The time since some fixed moment, by which the solver knows when to give up.
    fn clock(&self) -> Duration;
}
