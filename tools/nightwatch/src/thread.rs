// SPDX-License-Identifier: GPL-2.0-only
//! What each thread keeps: how much it may allocate before the predictor wants a word.

use std::arch::asm;
use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{mapped, Random, LARGE};

/// All zeroes when a thread starts.
#[repr(C)]
pub struct Thread {
    /// Bytes left to the fast path. The preloaded `malloc` relies on this being first.
    allowance: Cell<usize>,
    /// Bytes from the end of the allowance to the next sample.
    beyond: Cell<usize>,
    random: Cell<u64>,
    /// The thread is at work for NightWatch, whose own allocations are plain.
    busy: Cell<bool>,
}

thread_local!(static THREAD: Thread = const { Thread::new() });

/// Where each thread's [`Thread`] is, from its thread pointer. It is 0 until [`pin`].
///
/// In a shared library `thread_local!` calls `__tls_get_addr`, which costs as much as a `malloc` and
/// may itself call one.
pub static OFFSET: AtomicUsize = AtomicUsize::new(0);

#[inline(always)]
fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: this only reads what the ABI keeps there.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("mov {}, qword ptr fs:[0]", out(reg) pointer, options(nostack, pure, nomem));
        #[cfg(target_arch = "aarch64")]
        asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nostack, pure, nomem));
    }
    pointer
}

/// This thread's, by way of the dynamic loader, which allocates it if need be.
#[inline(never)]
pub fn address() -> usize {
    THREAD.with(|thread| ptr::from_ref(thread).expose_provenance())
}

/// Goes past the dynamic loader from now on.
///
/// # Safety
///
/// This library's thread-local variables are in the static TLS block.
pub unsafe fn pin() {
    OFFSET.store(address().wrapping_sub(thread_pointer()), Relaxed);
}

#[inline(always)]
pub fn with<T>(body: impl FnOnce(&Thread) -> T) -> T {
    let address = match OFFSET.load(Relaxed) {
        0 => address(),
        offset => thread_pointer().wrapping_add(offset),
    };
    // SAFETY: this thread's variable is there, by the contract of `pin`, and outlives the call.
    body(unsafe { &*ptr::with_exposed_provenance(address) })
}

/// Takes `size` from the allowance. False means that it has wrapped: call [`Thread::refund`].
#[inline(always)]
pub fn charge(size: usize) -> bool {
    with(|thread| {
        let (left, overdrawn) = thread.allowance.get().overflowing_sub(size);
        thread.allowance.set(left);
        !overdrawn
    })
}

impl Thread {
    const fn new() -> Thread {
        let (allowance, beyond) = (Cell::new(0), Cell::new(0));
        Thread { allowance, beyond, random: Cell::new(0), busy: Cell::new(false) }
    }

    /// Undoes a [`charge`].
    pub fn refund(&self, size: usize) {
        self.allowance.set(self.allowance.get().wrapping_add(size));
    }

    /// Lets requests take the fast path, unless they are for a mapping of their own.
    pub fn allow_all(&self) {
        self.allowance.set(mapped::SMALLEST - 1);
    }

    /// Counts a small request and says whether it is a sample; there is one for about every
    /// `interval` bytes. The new allowance is too small for a large request, and is nothing if
    /// every request has to be `seen`.
    pub fn count(&self, size: usize, interval: usize, seen: bool) -> bool {
        let first = self.random.get() == 0;
        let mut left = self.allowance.get() + self.beyond.get();
        let due = size > left;
        if due {
            let mut random = if first { Random::SEED } else { Random(self.random.get()) };
            left += interval / 2 + random.below(interval);
            self.random.set(random.0);
        }
        left = left.saturating_sub(size);
        self.allowance.set(if seen { 0 } else { left.min(LARGE - 1) });
        self.beyond.set(left - self.allowance.get());
        due && !first
    }

    pub fn is_busy(&self) -> bool {
        self.busy.get()
    }
}

/// Marks this thread as busy until it is dropped.
pub struct Busy {
    before: bool,
}

impl Busy {
    pub fn enter() -> Busy {
        Busy { before: with(|thread| thread.busy.replace(true)) }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        with(|thread| thread.busy.set(self.before));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_come_once_an_interval_whatever_the_size() {
        for size in [16, 1000, 20_000] {
            let thread = Thread::new();
            let samples = (0..1000 * LARGE / size).filter(|_| thread.count(size, LARGE, false));
            assert!((950..1050).contains(&samples.count()), "size {size}");
        }
    }

    #[test]
    fn a_large_request_always_overdraws() {
        with(|thread| thread.count(8, 1 << 30, false));
        assert!(charge(100));
        assert!(!charge(LARGE));
        with(|thread| thread.refund(LARGE));
        assert_eq!(with(|thread| thread.allowance.get()), LARGE - 101);
    }
}
