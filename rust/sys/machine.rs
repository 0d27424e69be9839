// SPDX-License-Identifier: GPL-2.0-only
//! The machine, time and the current task.

use core::marker::PhantomData;

use kernel::prelude::*;
use pagewright_core::Geometry;

use crate::c;

/// This kernel's page size and largest order.
pub const GEOMETRY: Geometry =
    Geometry { page_shift: kernel::page::PAGE_SHIFT, max_order: c::PAGEWRIGHT_MAX_ORDER as usize };
// Shifts by an order are taken modulo 16, so that they cannot panic.
const _: () = assert!(GEOMETRY.max_order < 16);

/// Proof that `cpus_read_lock()` is held for `'a`.
#[derive(Clone, Copy)]
pub struct CpusLocked<'a>(PhantomData<&'a *const ()>);

impl CpusLocked<'_> {
    /// # Safety
    ///
    /// The current task holds the lock for the whole lifetime.
    pub(crate) unsafe fn new() -> Self {
        CpusLocked(PhantomData)
    }

    /// Runs `body` under the lock. This may sleep.
    pub fn with<R>(body: impl FnOnce(CpusLocked<'_>) -> R) -> R {
        // SAFETY: the calls pair up, and the proof cannot outlive `body`.
        unsafe {
            c::pagewright_cpus_lock();
            let result = body(CpusLocked::new());
            c::pagewright_cpus_unlock();
            result
        }
    }

    /// Patches the hooks in or out.
    pub fn set_hooks_active(self, active: bool) {
        // SAFETY: the lock that the shim needs is held.
        unsafe { c::pagewright_set_active(active) }
    }

    /// Patches [`crate::hooks::Hooks::is_narrow`] in or out.
    pub fn set_narrow_hook_active(self, active: bool) {
        // SAFETY: the lock that the shim needs is held.
        unsafe { c::pagewright_set_narrow(active) }
    }
}

/// Lets other tasks run. Like all that sleeps here, it must not be called in atomic context.
pub fn yield_cpu() {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_yield() }
}

/// Sleeps, but not past a fatal signal.
pub fn nap(milliseconds: u32) {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_nap(milliseconds) }
}

/// Milliseconds since boot, in steps of a tick.
pub fn now_ms() -> u64 {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_now_ms() }
}

/// Whether the current task has been killed, or is exiting.
pub fn task_is_dying() -> bool {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_task_is_dying() }
}

/// Whether the current task would rather fail than have another killed, as swapoff would.
pub fn task_can_back_out() -> bool {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_task_can_back_out() }
}

/// Shows `use_value` the value of a boot parameter, if it was given.
pub fn with_boot_parameter<R>(name: &CStr, use_value: impl FnOnce(&[u8]) -> R) -> Option<R> {
    // SAFETY: `name` is a C string. The result is null or a C string that is ours to free, and the
    // borrow of it ends before it is freed.
    unsafe {
        let value = c::pagewright_boot_parameter(name.as_char_ptr().cast());
        let result = (!value.is_null()).then(|| use_value(CStr::from_char_ptr(value.cast())));
        c::kfree(value.cast());
        result
    }
}

/// The span of addresses after which the last-level cache's sets repeat, or 0 if it is unknown.
pub fn cache_way_bytes() -> usize {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_cache_way_bytes() }
}
