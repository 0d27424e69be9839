// SPDX-License-Identifier: GPL-2.0-only
//! What wear levelling needs of Linux, and the calls that it gets from there.

use kernel::error::to_result;
use kernel::ffi::c_void;
use kernel::prelude::*;
use pagewright_core::{GroupId, Pfn, PfnRange};
use pagewright_sys::ffi::{erase, errno, unerase};
use pagewright_sys::folio::Folio;
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::mm::LiveMm;

use crate::logic::Induced;

pagewright_sys::bindings!();

/// The quiet page tables that a walk looks at all the same: one part in `turns` of the addresses.
#[derive(Clone, Copy)]
pub struct Revisit {
    /// Which part.
    pub turn: usize,
    /// How many there are.
    pub turns: usize,
}

/// Moves the dirty bits of writable mappings of frames that wear to their folios, and shows `written` the frames,
/// under a page table lock. It fails if the address space is locked.
pub fn take_dirty<F: FnMut(PfnRange)>(
    mm: LiveMm<'_>,
    Revisit { turn, turns }: Revisit,
    mut written: Option<F>,
) -> Result {
    /// # Safety
    ///
    /// `closure` is the erased `written`.
    unsafe extern "C" fn show<F: FnMut(PfnRange)>(closure: *mut c_void, pfn: usize, n: usize) {
        // SAFETY: by this function's requirements.
        unsafe { unerase::<F>(closure)(Pfn(pfn).run_of(n)) }
    }
    let show = written.is_some().then_some(show::<F> as _);
    let closure = written.as_mut().map_or(core::ptr::null_mut(), erase);
    // SAFETY: by the address space's invariant. The helper keeps nothing after the call.
    to_result(unsafe {
        c::pagewright_wear_take_dirty(mm.as_raw(), turn, turns.max(1), show, closure)
    })
}

/// Write-protects the page tables in which [`take_dirty`] has found nothing since the last call, and
/// marks them as quiet. It fails if the address space is locked.
pub fn quieten(mm: LiveMm<'_>) -> Result {
    // SAFETY: by the address space's invariant.
    to_result(unsafe { c::pagewright_wear_quieten(mm.as_raw()) })
}

/// What those two have cost others since the last call.
pub fn take_induced() -> Induced {
    // SAFETY: the helper has no requirements.
    let c::pagewright_wear_induced { shootdowns, faults } =
        unsafe { c::pagewright_wear_take_induced() };
    Induced { shootdowns, faults }
}

/// Whether a folio may have been written, or may be, without a sign that reaches the sampler. This
/// may sleep.
pub fn may_be_written_unseen(folio: &Folio) -> bool {
    // SAFETY: the folio is referenced.
    unsafe { c::pagewright_wear_may_be_written_unseen(folio.as_raw()) }
}

/// Patches [`WearHooks::copied`] and [`WearHooks::dirtied`] in or out.
pub fn set_counting(_: CpusLocked<'_>, counting: bool) {
    // SAFETY: the lock that the helper needs is held.
    unsafe { c::pagewright_wear_set_counting(counting) }
}

/// Whether a folio is pinned for I/O, or locked in memory.
pub fn is_held(folio: &Folio) -> bool {
    // SAFETY: the folio is referenced.
    unsafe { c::pagewright_wear_folio_is_held(folio.as_raw()) }
}

/// Splits a large folio unless it is busy, and tells whether it did.
pub fn split(folio: Folio) -> bool {
    // SAFETY: the folio is referenced. A split leaves that reference with its first page.
    unsafe { c::pagewright_wear_split(folio.as_raw()) }
}

/// Puts this CPU's new folios on their LRU lists, and its freed pages on the free lists.
pub fn drain_this_cpu() {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_wear_drain() }
}

/// A number other than 0 that no other living task has.
pub fn task_token() -> usize {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_wear_task() }
}

/// The monotonic clock, in nanoseconds.
pub fn now() -> u64 {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_wear_now() }
}

/// The CPU time that the current task has had, in nanoseconds.
pub fn cpu_time() -> u64 {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_wear_cpu_time() }
}

/// Starts a thread that calls [`WearHooks::work`] for ever.
pub fn start_worker() -> Result {
    // SAFETY: the helper has no requirements.
    to_result(unsafe { c::pagewright_wear_start_worker() })
}

/// Sleeps in the worker, and returns false if [`wake_worker`] ended that or came before it.
pub fn sleep(nanoseconds: u64) -> bool {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_wear_sleep(nanoseconds) }
}

/// See [`sleep`].
pub fn wake_worker() {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_wear_wake() }
}

/// Adds `wear/counts`. Call it from an initcall.
pub fn add_counts_file() -> Result {
    // SAFETY: the helper has no requirements.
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
    fn copied(group: GroupId, frames: PfnRange);
    /// The folio with these frames is being marked dirty. This must not sleep.
    fn dirtied(frames: PfnRange);
    /// Reads `wear/counts`, and returns the number of bytes.
    fn read_counts(offset: u64, bytes: &mut [u8]) -> Result<usize>;
    /// Writes `wear/counts`.
    fn write_counts(offset: u64, bytes: &[u8]) -> Result;
}

/// What the macro below forwards to. Each trusts its caller in C to pass what `helpers.h` declares.
#[allow(clippy::missing_safety_doc)]
pub(crate) mod entry {
    use super::*;

    pub(crate) unsafe fn work<H: WearHooks>() {
        H::work();
    }

    pub(crate) unsafe fn record<H: WearHooks>(pfn: usize, writes: u32) -> bool {
        H::record(Pfn(pfn), writes)
    }

    pub(crate) unsafe fn copied<H: WearHooks>(group: u32, pfn: usize, count: usize) {
        H::copied(GroupId(group), Pfn(pfn).run_of(count));
    }

    pub(crate) unsafe fn dirtied<H: WearHooks>(pfn: usize, count: usize) {
        H::dirtied(Pfn(pfn).run_of(count));
    }

    pub(crate) unsafe fn read<H: WearHooks>(offset: u64, bytes: *mut u8, len: usize) -> isize {
        // SAFETY: the buffer has `len` bytes and is the caller's alone. It is initialised here.
        let bytes = unsafe {
            bytes.write_bytes(0, len);
            core::slice::from_raw_parts_mut(bytes, len)
        };
        H::read_counts(offset, bytes)
            .map_or_else(|e| e.to_errno() as isize, |n| n.min(len) as isize)
    }

    pub(crate) unsafe fn write<H: WearHooks>(offset: u64, bytes: *const u8, len: usize) -> i32 {
        // SAFETY: the buffer holds `len` bytes.
        errno(H::write_counts(offset, unsafe {
            core::slice::from_raw_parts(bytes, len)
        }))
    }
}

/// Makes a type's implementation of [`WearHooks`] the one that Linux calls.
macro_rules! export_hooks {
    ($hooks:ty) => {
        pagewright_sys::export! { entry: crate::sys::entry, c: crate::sys::c, hooks: $hooks;
            pagewright_hook_wear_work = work() -> ();
            pagewright_hook_wear_record = record(pfn: usize, writes: u32) -> bool;
            pagewright_hook_wear_copied = copied(group: u32, pfn: usize, count: usize) -> ();
            pagewright_hook_wear_dirtied = dirtied(pfn: usize, count: usize) -> ();
            pagewright_hook_wear_read = read(offset: u64, bytes: *mut u8, len: usize) -> isize;
            pagewright_hook_wear_write = write(offset: u64, bytes: *const u8, len: usize) -> i32;
        }
    };
}
pub(crate) use export_hooks;
