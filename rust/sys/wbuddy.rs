// SPDX-License-Identifier: GPL-2.0-only
//! What wear levelling needs of Linux, and the calls that it gets from there.

use core::ops::Range;

use kernel::error::to_result;
use kernel::ffi::c_void;
use kernel::prelude::*;
use pagewright_core::Pfn;

use crate::folio::Folio;
use crate::mm::LiveMm;
use crate::{c, erase, unerase};

impl LiveMm<'_> {
    /// Moves the dirty bits of writable mappings to their folios, and shows `written` the frames,
    /// under a page table lock. It fails if the task is killed.
    pub fn take_dirty<F: FnMut(Range<Pfn>)>(self, mut written: F) -> Result {
        /// # Safety
        ///
        /// `closure` is the erased `written`.
        unsafe extern "C" fn show<F: FnMut(Range<Pfn>)>(closure: *mut c_void, pfn: Pfn, n: usize) {
            // SAFETY: by this function's requirements.
            unsafe { unerase::<F>(closure)(pfn..pfn + n) }
        }
        let closure = erase(&mut written);
        // SAFETY: by the invariant. The shim keeps nothing after the call.
        to_result(unsafe { c::pagewright_wear_take_dirty(self.raw(), Some(show::<F>), closure) })
    }

    /// [`LiveMm::take_dirty`] without a look at the frames.
    pub fn clear_dirty(self) -> Result {
        // SAFETY: by the invariant.
        to_result(unsafe { c::pagewright_wear_take_dirty(self.raw(), None, core::ptr::null_mut()) })
    }
}

impl Folio {
    /// Whether it is pinned for I/O, or locked in memory.
    pub fn is_held(&self) -> bool {
        // SAFETY: the folio is referenced.
        unsafe { c::pagewright_wear_folio_is_held(self.raw()) }
    }

    /// Splits a large folio unless it is busy, and tells whether it did.
    pub fn split(self) -> bool {
        // SAFETY: the folio is referenced. A split leaves that reference with its first page.
        unsafe { c::pagewright_wear_split(self.raw()) }
    }
}

/// Puts this CPU's new folios on their LRU lists, and its freed pages on the free lists.
pub fn drain_this_cpu() {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_wear_drain() }
}

/// A number other than 0 that no other living task has.
pub fn task_token() -> usize {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_wear_task() }
}

/// The CPU time that the current task has had, in nanoseconds.
pub fn cpu_time() -> u64 {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_wear_cpu_time() }
}

/// Starts a thread that calls [`WearHooks::work`] for ever.
pub fn start_worker() -> Result {
    // SAFETY: the shim has no requirements.
    to_result(unsafe { c::pagewright_wear_start_worker() })
}

/// Sleeps in the worker, and returns false if [`wake_worker`] ended that or came before it.
pub fn sleep(nanoseconds: u64) -> bool {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_wear_sleep(nanoseconds) }
}

/// See [`sleep`].
pub fn wake_worker() {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_wear_wake() }
}

/// Adds `wear/counts`. Call it from an initcall.
pub fn add_counts_file() -> Result {
    // SAFETY: the shim has no requirements.
    to_result(unsafe { c::pagewright_wear_add_counts_file() })
}

/// Calls `wbuddy_record_writes()` as a driver does.
#[cfg(CONFIG_PAGEWRIGHT_KUNIT_TEST)]
pub fn record_as_driver(address: u64, writes: u32) -> Result {
    extern "C" {
        fn wbuddy_record_writes(address: c::phys_addr_t, writes: u32) -> kernel::ffi::c_int;
    }
    // SAFETY: the function accepts any address.
    to_result(unsafe { wbuddy_record_writes(address, writes) })
}

/// The calls from Linux.
pub trait WearHooks {
    /// One turn of the worker, which has to [`sleep`] in it.
    fn work();
    /// A driver has seen writes to a frame. This tells whether it has a count, and must not sleep.
    fn record(pfn: Pfn, writes: u32) -> bool;
    /// A task of this group has copied into these frames of the page cache.
    fn copied(group: usize, frames: Range<Pfn>);
    /// Reads `wear/counts`, and returns the number of bytes.
    fn read_counts(offset: u64, bytes: &mut [u8]) -> Result<usize>;
    /// Writes `wear/counts`.
    fn write_counts(offset: u64, bytes: &[u8]) -> Result;
}

/// As [`crate::hooks::entry`].
#[doc(hidden)]
#[allow(clippy::missing_safety_doc)]
pub mod entry {
    use super::*;

    pub unsafe fn work<H: WearHooks>() {
        H::work();
    }

    pub unsafe fn record<H: WearHooks>(pfn: Pfn, writes: u32) -> bool {
        H::record(pfn, writes)
    }

    pub unsafe fn copied<H: WearHooks>(group: u32, pfn: Pfn, count: usize) {
        H::copied(group as usize, pfn..pfn + count);
    }

    pub unsafe fn read<H: WearHooks>(offset: u64, bytes: *mut u8, len: usize) -> isize {
        // SAFETY: the buffer has `len` bytes and is the caller's alone. It is initialised here.
        let bytes = unsafe {
            bytes.write_bytes(0, len);
            core::slice::from_raw_parts_mut(bytes, len)
        };
        H::read_counts(offset, bytes)
            .map_or_else(|e| e.to_errno() as isize, |n| n.min(len) as isize)
    }

    pub unsafe fn write<H: WearHooks>(offset: u64, bytes: *const u8, len: usize) -> i32 {
        // SAFETY: the buffer holds `len` bytes.
        crate::files::errno(H::write_counts(offset, unsafe {
            core::slice::from_raw_parts(bytes, len)
        }))
    }
}

/// Makes a type's implementation of [`WearHooks`] the one that Linux calls.
#[macro_export]
macro_rules! export_wear_hooks {
    ($hooks:ty) => {
        $crate::export! { wbuddy, $hooks:
            pagewright_hook_wear_work = work() -> ();
            pagewright_hook_wear_record = record(pfn: usize, writes: u32) -> bool;
            pagewright_hook_wear_copied = copied(group: u32, pfn: usize, count: usize) -> ();
            pagewright_hook_wear_read = read(offset: u64, bytes: *mut u8, len: usize) -> isize;
            pagewright_hook_wear_write = write(offset: u64, bytes: *const u8, len: usize) -> i32;
        }
    };
}
