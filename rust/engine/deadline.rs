// SPDX-License-Identifier: GPL-2.0-only
//! A time until which something holds.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pagewright_sys::machine::now_ms;

/// It starts out as passed.
#[derive(Default)]
pub(crate) struct Deadline(AtomicU64);

impl Deadline {
    pub(crate) const fn passed() -> Deadline {
        Deadline(AtomicU64::new(0))
    }

    pub(crate) fn set(&self, milliseconds_from_now: u64) {
        self.0.store(now_ms() + milliseconds_from_now, Relaxed);
    }

    pub(crate) fn clear(&self) {
        self.0.store(0, Relaxed);
    }

    pub(crate) fn is_ahead(&self) -> bool {
        now_ms() < self.0.load(Relaxed)
    }
}
