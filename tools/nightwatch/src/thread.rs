// SPDX-License-Identifier: GPL-2.0-only
//! What each thread keeps: how much it may allocate before the predictor wants a word.

use std::cell::Cell;

use crate::{Random, LARGE};

/// All zeroes when a thread starts.
#[repr(C)]
pub struct Thread {
    /// Bytes left to the fast path. [`charge`] relies on this being first.
    allowance: Cell<usize>,
    /// Bytes from the end of the allowance to the next sample.
    beyond: Cell<usize>,
    random: Cell<u64>,
    /// The thread is at work for NightWatch, whose own allocations are plain.
    busy: Cell<bool>,
}

// `thread_local!` in a shared library calls `__tls_get_addr`, which costs as much as a `malloc`
// and may itself call one. Stable Rust has the initial-exec model only through assembly.
#[cfg(target_arch = "x86_64")]
mod storage {
    use std::arch::{asm, global_asm};

    use super::Thread;

    global_asm!(
        ".pushsection .tbss.nightwatch_thread,\"awT\",@nobits",
        ".globl nightwatch_thread",
        ".hidden nightwatch_thread",
        ".balign 8",
        "nightwatch_thread: .zero {size}",
        ".popsection",
        size = const size_of::<Thread>(),
    );

    /// Takes `size` from the allowance. False means that it has wrapped: call [`Thread::refund`].
    #[inline(always)]
    pub fn charge(size: usize) -> bool {
        // SAFETY: changes only this thread's `allowance`, which is a `Cell`.
        unsafe {
            asm!(
                "mov rax, qword ptr [rip + nightwatch_thread@GOTTPOFF]",
                "sub qword ptr fs:[rax], {size}",
                "jb {overdrawn}",
                size = in(reg) size,
                overdrawn = label { return false },
                out("rax") _,
                options(nostack),
            );
        }
        true
    }

    #[inline(always)]
    pub fn with<T>(body: impl FnOnce(&Thread) -> T) -> T {
        let thread: *const Thread;
        // SAFETY: this is the address of this thread's copy of the block above, which outlives
        // the call. Zeroes are a valid `Thread`.
        body(unsafe {
            asm!(
                "mov {0}, qword ptr fs:[0]",
                "add {0}, qword ptr [rip + nightwatch_thread@GOTTPOFF]",
                out(reg) thread,
                options(nostack, pure, readonly),
            );
            &*thread
        })
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod storage {
    use super::Thread;

    thread_local!(static THREAD: Thread = const { Thread::new() });

    /// Takes `size` from the allowance. False means that it has wrapped: call [`Thread::refund`].
    #[inline]
    pub fn charge(size: usize) -> bool {
        with(|thread| {
            let (left, overdrawn) = thread.allowance.get().overflowing_sub(size);
            thread.allowance.set(left);
            !overdrawn
        })
    }

    #[inline]
    pub fn with<T>(body: impl FnOnce(&Thread) -> T) -> T {
        THREAD.with(body)
    }
}

pub use storage::{charge, with};

impl Thread {
    #[cfg(any(test, not(target_arch = "x86_64")))]
    const fn new() -> Thread {
        let (allowance, beyond) = (Cell::new(0), Cell::new(0));
        Thread { allowance, beyond, random: Cell::new(0), busy: Cell::new(false) }
    }

    /// Undoes a [`charge`].
    pub fn refund(&self, size: usize) {
        self.allowance.set(self.allowance.get().wrapping_add(size));
    }

    /// Lets every request take the fast path.
    pub fn allow_all(&self) {
        self.allowance.set(usize::MAX / 2);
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
