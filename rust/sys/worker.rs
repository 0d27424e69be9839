// SPDX-License-Identifier: GPL-2.0-only
//! The workers that make room in groups' frames, and waiting for them.

use core::sync::atomic::{AtomicU32, Ordering};

use pagewright_core::GroupId;

use crate::c;

/// Has [`crate::hooks::Hooks::reclaim`] run once more from now on. False if the group is gone.
pub fn wake(group: GroupId) -> bool {
    // SAFETY: the helper looks the id up.
    unsafe { c::pagewright_wake_worker(group.0) }
}

/// A count of events, for which tasks can wait.
#[derive(Default)]
pub struct Events(AtomicU32);

impl Events {
    /// How many there have been.
    pub fn count(&self) -> u32 {
        self.0.load(Ordering::Acquire)
    }

    /// Adds one, and wakes those who wait.
    pub fn signal(&self) {
        self.0.fetch_add(1, Ordering::Release);
        // SAFETY: the helper has no requirements.
        unsafe { c::pagewright_wake_waiters() }
    }

    /// Sleeps while the count is `seen`, but no longer than given, nor past a fatal signal. Linux
    /// accounts the time as a memory stall.
    pub fn wait(&self, seen: u32, milliseconds: u32) {
        // SAFETY: the helper reads the word atomically, and only during the call.
        unsafe { c::pagewright_wait_for_change(self.0.as_ptr(), seen, milliseconds) }
    }
}
