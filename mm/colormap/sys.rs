// SPDX-License-Identifier: GPL-2.0-only
//! The system calls of restricted and spread mappings, sheltered processes, and the accessed bits.

use core::ops::Range;

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::uaccess::UserPtr;
use pagewright_sys::ffi::errno;
use pagewright_sys::mm::LiveMm;

pagewright_sys::bindings!();

/// The most addresses in one `PR_COLOR_TEST_ACCESSED`.
pub(crate) const TEST_ACCESSED_MAX: usize = c::COLOR_TEST_ACCESSED_MAX as usize;

/// The most targets in one write to `cache_timer`.
pub(crate) const TIMER_TARGETS: usize = c::COLORMAP_TIMER_TARGETS as usize;

/// What a worker can be asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    Shelter,
    Stop,
}

/// The hooks. All but the first two may sleep, and are called with no lock held.
pub(crate) trait ColorHooks {
    /// So many restricted or spread mappings, or calls that may make one, have come or gone.
    fn count(users: isize);
    /// Whether the machine has any colours to choose among.
    fn has_colors() -> bool;
    /// A mapping is about to be made restricted or spread, or to be switched.
    fn before_switch(anonymous: bool) -> Result;
    /// The mappings at `addresses` have been switched.
    fn switched(mm: LiveMm<'_>, addresses: Range<usize>) -> Result;
    /// `PR_COLOR_TEST_ACCESSED`, with the caller's arguments.
    fn test_accessed(addresses: UserPtr, count: usize, states: UserPtr, reserved: usize) -> Result;
    /// `PR_COLOR_SHELTER`. `reserved` has the bits of the last three arguments.
    fn shelter(on: usize, reserved: usize) -> Result;
    /// A write to `cache_timer`. It returns how many of the [`TIMER_TARGETS`] ticks it has filled.
    fn time(request: &[u8], ticks: &mut [u32]) -> Result<usize>;
    /// A worker, which runs after [`queue`].
    fn work(work: Work);
}

/// Sets whether the current process is sheltered, and shows its address space to `then`. It is for
/// [`ColorHooks::shelter`].
pub(crate) fn set_shelter<R>(on: bool, then: impl FnOnce(LiveMm<'_>) -> R) -> R {
    // SAFETY: a task in `prctl()` has an address space, holds it, and does not hold its lock.
    then(unsafe { LiveMm::new(c::pagewright_set_shelter(on)) })
}

/// Whether a process is sheltered.
pub(crate) fn has_shelter(mm: LiveMm<'_>) -> bool {
    // SAFETY: by the invariant of `mm`.
    unsafe { c::pagewright_has_shelter(mm.as_raw()) }
}

/// Has the work done after this time, unless it is due already. Any context will do.
pub(crate) fn queue(work: Work, milliseconds: u32) {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_queue_color_work(work == Work::Stop, milliseconds) }
}

/// Tests and clears the accessed bits of the current process, as `<uapi/linux/colormap.h>` says.
pub(crate) fn test_accessed(addresses: &[u64], states: &mut [u8]) -> Result {
    let count = addresses.len().min(states.len());
    // SAFETY: both slices have `count` elements.
    to_result(unsafe {
        c::pagewright_test_accessed(addresses.as_ptr(), count, states.as_mut_ptr())
    })
}

/// Adds `cache_timer` for good. Call it from an initcall.
pub(crate) fn add_timer_file() -> Result {
    // SAFETY: the helper has no requirements.
    to_result(unsafe { c::pagewright_add_timer_file() })
}

/// Reads the first of `frames`, one for each of `ticks`, then the others `passes` times, and times the
/// first ones again. This overwrites `frames`, and sleeps.
pub(crate) fn time_frames(frames: &mut [u64], passes: u32, ticks: &mut [u32]) {
    let (targets, count) = (ticks.len().min(frames.len()), frames.len());
    // SAFETY: the slices have these lengths, and the helper checks each frame before it reads it.
    unsafe {
        c::pagewright_time_frames(
            frames.as_mut_ptr(),
            targets,
            count,
            passes,
            ticks.as_mut_ptr(),
        )
    }
}

pub(crate) use c::colormap_cache as Cache;

/// What the processor says of its last-level cache.
pub(crate) fn last_level_cache() -> Cache {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_last_level_cache() }
}

/// What the macro below forwards to. Each trusts its caller in C to pass what `helpers.h` declares.
#[allow(clippy::missing_safety_doc)]
pub(crate) mod entry {
    use super::*;

    pub(crate) unsafe fn mmap<H: ColorHooks>(anonymous: bool) -> i32 {
        errno(H::before_switch(anonymous))
    }

    pub(crate) unsafe fn advised<H: ColorHooks>(
        mm: *mut c::mm_struct,
        start: usize,
        end: usize,
    ) -> i32 {
        // SAFETY: `do_madvise()` holds the address space, and has dropped its lock.
        errno(H::switched(unsafe { LiveMm::new(mm) }, start..end))
    }

    pub(crate) unsafe fn prctl<H: ColorHooks>(a: usize, b: usize, c: usize, d: usize) -> i32 {
        #[cfg(not(linux_6))]
        let (a, c) = (UserPtr::from_addr(a), UserPtr::from_addr(c));
        errno(H::test_accessed(a, b, c, d))
    }

    pub(crate) unsafe fn shelter<H: ColorHooks>(on: usize, reserved: usize) -> i32 {
        errno(H::shelter(on, reserved))
    }

    pub(crate) unsafe fn has_colors<H: ColorHooks>() -> bool {
        H::has_colors()
    }

    pub(crate) unsafe fn time<H: ColorHooks>(
        request: *const u8,
        len: usize,
        ticks: *mut u32,
    ) -> i32 {
        // SAFETY: kernfs's buffer has `len` bytes, and the descriptor's reply, which its mutex guards,
        // has that many ticks.
        let (request, ticks) = unsafe {
            (
                core::slice::from_raw_parts(request, len),
                core::slice::from_raw_parts_mut(ticks, TIMER_TARGETS),
            )
        };
        H::time(request, ticks).map_or_else(Error::to_errno, |count| count as i32)
    }

    pub(crate) unsafe fn work<H: ColorHooks>(stop: bool) {
        H::work(if stop { Work::Stop } else { Work::Shelter });
    }

    pub(crate) unsafe fn count<H: ColorHooks>(users: i32) {
        H::count(users as isize);
    }
}

/// Makes a type's implementation of [`ColorHooks`] the one that Linux calls.
macro_rules! export_hooks {
    ($hooks:ty) => {
        pagewright_sys::export! { entry: crate::sys::entry, c: crate::sys::c, hooks: $hooks;
            colormap_hook_mmap = mmap(anonymous: bool) -> i32;
            colormap_hook_advised = advised(mm: *mut c::mm_struct, start: usize, end: usize) -> i32;
            colormap_prctl = prctl(addresses: usize, count: usize, states: usize, zero: usize) -> i32;
            colormap_prctl_shelter = shelter(on: usize, zero: usize) -> i32;
            colormap_hook_has_colors = has_colors() -> bool;
            colormap_hook_time = time(request: *const u8, len: usize, ticks: *mut u32) -> i32;
            colormap_hook_work = work(stop: bool) -> ();
            colormap_hook_count = count(users: i32) -> ();
        }
    };
}
pub(crate) use export_hooks;
