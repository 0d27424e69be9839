// SPDX-License-Identifier: GPL-2.0-only
//! Numbers of which each CPU has its own, so that changing one writes no shared cache line.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::prelude::*;

use crate::c;

/// `N` numbers for each CPU. They read as 0 and ignore changes until [`PerCpu::ensure`].
///
/// # Invariants
///
/// The pointer is null, or is for ever a per-CPU pointer to `N` numbers.
pub struct PerCpu<const N: usize>(AtomicPtr<i64>);

impl<const N: usize> Default for PerCpu<N> {
    fn default() -> Self {
        PerCpu(AtomicPtr::new(ptr::null_mut()))
    }
}

impl<const N: usize> PerCpu<N> {
    /// Allocates the numbers if need be. This may sleep, and the loser of a race leaks its copy.
    pub fn ensure(&self) -> Result {
        if self.number(0).is_none() {
            // SAFETY: the helper has no requirements.
            let new = NonNull::new(unsafe { c::pagewright_percpu_alloc(N) }).ok_or(ENOMEM)?;
            // INVARIANT: it is never freed.
            self.0.store(new.as_ptr(), Ordering::Release);
        }
        Ok(())
    }

    #[inline(always)]
    fn number(&self, index: usize) -> Option<*mut i64> {
        let first = self.0.load(Ordering::Acquire);
        (!first.is_null() && index < N).then(|| first.wrapping_add(index))
    }

    /// Adds to this CPU's number, in any context, and returns the result.
    #[inline(always)]
    pub fn add(&self, index: usize, amount: i64) -> i64 {
        // SAFETY: the pointer is to one of the numbers, by the invariant.
        self.number(index)
            .map_or(0, |it| unsafe { c::pagewright_percpu_add(it, amount) })
    }

    /// Sets this CPU's number.
    pub fn set(&self, index: usize, value: i64) {
        if let Some(it) = self.number(index) {
            // SAFETY: as in `add`.
            unsafe { c::pagewright_percpu_set(it, value) }
        }
    }

    /// The sum over all CPUs.
    pub fn sum(&self, index: usize) -> i64 {
        // SAFETY: as in `add`.
        self.number(index)
            .map_or(0, |it| unsafe { c::pagewright_percpu_sum(it, false) })
    }

    /// The same, and clears the numbers. One that its CPU is changing may keep its value.
    pub fn take(&self, index: usize) -> i64 {
        // SAFETY: as in `add`.
        self.number(index)
            .map_or(0, |it| unsafe { c::pagewright_percpu_sum(it, true) })
    }
}

/// How many CPUs are online.
pub fn online_cpus() -> usize {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_online_cpus() as usize }
}
