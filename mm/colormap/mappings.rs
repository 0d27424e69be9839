// SPDX-License-Identifier: GPL-2.0-only
//! Has the engine follow restricted and spread mappings from the first of them until after the last.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright::cgroup::restricting;
use pagewright_sys::machine::now_ms;

use crate::sys::{queue, Work};

/// To start takes a survey of memory, and anyone can ask for it. So the engine stays ready after the
/// last mapping for so many times as long as that took, within these bounds.
const LINGER: u64 = 20;
const SHORTEST_MS: u64 = 2000;
const LONGEST_MS: u64 = 60_000;

static START_MS: AtomicU64 = AtomicU64::new(0);

/// For a system call that has been [counted](count).
pub(crate) fn start() -> Result {
    if !restricting::is_ready() {
        let began = now_ms();
        restricting::follow_users()?;
        START_MS.store(now_ms() - began, Relaxed);
    }
    Ok(())
}

/// Counts mappings that have come or gone, in any context.
pub(crate) fn count(users: isize) {
    if restricting::count(users) {
        stop_later();
    }
}

fn stop_later() {
    queue(
        Work::Stop,
        (LINGER * START_MS.load(Relaxed)).clamp(SHORTEST_MS, LONGEST_MS) as u32,
    );
}

/// Stops, unless there is a mapping again.
pub(crate) fn stop() {
    if restricting::follow_users().is_err() {
        stop_later();
    }
}
