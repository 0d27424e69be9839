// SPDX-License-Identifier: GPL-2.0-only
//! The machine, time and the current task.

use core::ffi::CStr;
use core::marker::PhantomData;

use pagewright_core::{Geometry, Order};

use crate::c;

/// This kernel's page size and largest order.
pub const GEOMETRY: Geometry = Geometry {
    page_shift: kernel::page::PAGE_SHIFT,
    max_order: Order(c::PAGEWRIGHT_MAX_ORDER),
};
const _: () = assert!((c::PAGEWRIGHT_MAX_ORDER as usize) < Order::COUNT);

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

    /// Patches the hooks of allocation, migration and swap in or out.
    pub fn set_hooks_active(self, active: bool) {
        // SAFETY: the lock that the helper needs is held.
        unsafe { c::pagewright_set_active(active) }
    }

    /// Patches [`crate::hooks::Hooks::freed`] in or out.
    pub fn set_free_hook_active(self, active: bool) {
        // SAFETY: the lock that the helper needs is held.
        unsafe { c::pagewright_set_placing(active) }
    }

    /// Patches [`crate::hooks::Hooks::block_added`] and its twin in or out.
    pub fn set_free_list_hooks_active(self, active: bool) {
        // SAFETY: the lock that the helper needs is held.
        unsafe { c::pagewright_set_mirrored(active) }
    }

    /// Patches the hooks of [`crate::withheld`] in or out.
    pub fn set_withheld_hooks_active(self, active: bool) {
        // SAFETY: the lock that the helper needs is held.
        unsafe { c::pagewright_set_withheld(active) }
    }
}

/// Sets whether [`crate::hooks::Hooks::allocate`] also serves single pages that have no preference.
pub fn set_owning(owning: bool) {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_set_owning(owning) }
}

/// Sets whether [`crate::hooks::Hooks::next_run`] is asked although no frames are withheld.
pub fn set_balancing(balancing: bool) {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_set_balancing(balancing) }
}

/// Lets other tasks run. Like all that sleeps here, it must not be called in atomic context.
pub fn cond_resched() {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_cond_resched() }
}

/// Sleeps, but not past a fatal signal.
pub fn sleep_killable(milliseconds: u32) {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_sleep_killable(milliseconds) }
}

/// Milliseconds since boot, in steps of a tick.
pub fn now_ms() -> u64 {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_now_ms() }
}

/// Whether the current task has been killed, or is exiting.
pub fn task_is_dying() -> bool {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_task_is_dying() }
}

/// Whether the current task has a real-time or deadline priority, if only a borrowed one.
pub fn task_is_real_time() -> bool {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_task_is_real_time() }
}

/// Whether the current task is exiting, and so has work to finish even if it was killed.
pub fn task_is_exiting() -> bool {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_task_is_exiting() }
}

/// Whether the current task would rather fail than have another killed, as swapoff would.
pub fn task_can_back_out() -> bool {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_task_can_back_out() }
}

/// Shows `use_value` the value of a boot parameter, if it was given.
pub fn with_boot_parameter<R>(name: &CStr, use_value: impl FnOnce(&[u8]) -> R) -> Option<R> {
    // SAFETY: `name` is a C string. The result is null or a C string that is ours to free, and the
    // borrow of it ends before it is freed.
    unsafe {
        let value = c::pagewright_boot_parameter(name.as_ptr().cast());
        let result = (!value.is_null()).then(|| use_value(CStr::from_ptr(value.cast()).to_bytes()));
        c::kfree(value.cast());
        result
    }
}
