// SPDX-License-Identifier: GPL-2.0-only
//! The numbers in `/sys/kernel/mm/palloc/wear` that root can set.

use core::ops::RangeInclusive;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_sys::files::Refusal;
use pagewright_sys::refuse;

use crate::sys::wake_worker;

/// A number that root can set.
pub struct Knob(AtomicU32, RangeInclusive<u32>);

const fn knob(default: u32, range: RangeInclusive<u32>) -> Knob {
    Knob(AtomicU32::new(default), range)
}

pub(crate) static SAMPLE_MS: Knob = knob(100, 0..=u32::MAX);
pub(crate) static SAMPLE_PAGES: Knob = knob(4096, 1..=u32::MAX);
pub(crate) static SAMPLE_PERMILLE: Knob = knob(15, 1..=1000);
pub(crate) static THRESHOLD: Knob = knob(64, 0..=u32::MAX);
pub(crate) const MOST_EXCHANGED: u32 = 1 << 16;
pub(crate) static EXCHANGE_PAGES: Knob = knob(256, 0..=MOST_EXCHANGED);
/// `wear/slack`.
pub static SLACK: Knob = knob(8, 0..=u32::MAX);

impl Knob {
    /// The value.
    #[inline]
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    /// Changes the value.
    pub fn set(&self, value: u64) -> Result<(), Refusal> {
        let Some(value) = u32::try_from(value)
            .ok()
            .filter(|value| self.1.contains(value))
        else {
            return Err(refuse!(
                ERANGE,
                "{value} is not from {} to {}",
                self.1.start(),
                self.1.end()
            ));
        };
        self.0.store(value, Relaxed);
        wake_worker();
        Ok(())
    }
}
