// SPDX-License-Identifier: GPL-2.0-only
//! The C functions. Each fast path is one test and a jump into jemalloc.

use std::alloc::Layout;
use std::ffi::{c_int, c_void};
use std::ptr;

use tikv_jemalloc_sys as je;

use crate::mapped::{self, Slot};
use crate::predictor::{self, Plan};
use crate::{first_pages, heap, os, thread, Mapping, LARGE};

/// C's `malloc`.
#[inline(always)]
pub fn malloc(size: usize) -> *mut c_void {
    if !thread::charge(size) {
        return allocate(size, 0);
    }
    // SAFETY: any size is valid.
    unsafe { je::malloc(size) }
}

/// C's `calloc`.
#[inline(always)]
pub fn calloc(count: usize, size: usize) -> *mut c_void {
    match count.checked_mul(size) {
        Some(total) if !thread::charge(total) => allocate(total, je::MALLOCX_ZERO),
        // SAFETY: any sizes are valid.
        _ => unsafe { je::calloc(count, size) },
    }
}

/// A block with this layout, or null and `ENOMEM`.
#[inline]
pub fn aligned(layout: Layout, zeroed: bool) -> *mut c_void {
    let flags = je::MALLOCX_ALIGN(layout.align()) | if zeroed { je::MALLOCX_ZERO } else { 0 };
    match thread::charge(layout.size()) {
        true => obtain(layout.size(), flags, Plan::Plain),
        false => allocate(layout.size(), flags),
    }
}

/// C's `free`.
///
/// # Safety
///
/// `block` is null or a live block from this module, and is not used again.
#[inline(always)]
pub unsafe fn free(block: *mut c_void) {
    // SAFETY: by the contract.
    unsafe {
        match predictor::is_surely_plain(block as usize) {
            true => je::free(block),
            false => release(block),
        }
    }
}

/// C's `realloc`. As in glibc, a size of 0 frees the block.
///
/// # Safety
///
/// As for [`free`], except that `block` stays valid after a failure.
#[inline(always)]
pub unsafe fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: by the contract.
    unsafe {
        match thread::charge(size) && predictor::is_surely_plain(block as usize) {
            true => je::realloc(block, size),
            false => reallocate(block, size),
        }
    }
}

/// C's `malloc_usable_size`.
///
/// # Safety
///
/// `block` is null or a live block from this module.
pub unsafe fn usable_size(block: *mut c_void) -> usize {
    // SAFETY: any other block is jemalloc's, which takes null too.
    mapped::find(block as usize).map_or_else(|| unsafe { je::malloc_usable_size(block) }, Slot::len)
}

/// What `libnightwatch.so` is put together from.
#[doc(hidden)]
pub mod parts {
    pub use tikv_jemalloc_sys::{
        calloc as plain_calloc, free as plain_free, malloc as plain_malloc,
        realloc as plain_realloc,
    };

    pub use crate::heap::purge_all;
    pub use crate::mapped::total as mapped_bytes;
    pub use crate::os::{page_size, say, set_errno, KeepErrno};
    pub use crate::predictor::PLAIN_BITS;
    pub use crate::runtime::bypass;
    pub use crate::thread::{address as thread_address, pin, OFFSET};
}

// The slow paths are `extern "C"`, which cannot unwind, so that the fast paths can jump to them.

#[inline(never)]
extern "C" fn allocate(size: usize, flags: c_int) -> *mut c_void {
    thread::with(|thread| thread.refund(size));
    // Another library's constructor may allocate before ours has run.
    first_pages::touch();
    obtain(size, flags, predictor::plan(size))
}

fn mallocx(size: usize, flags: c_int) -> *mut c_void {
    // SAFETY: the size is not 0, and the flags name only arenas that exist.
    unsafe { je::mallocx(size.max(1), flags) }
}

/// The part of `mallocx`'s flags that is the alignment.
const ALIGNMENT: c_int = 0x3f;

fn track_mapped(slot: &Slot, plan: Plan) -> *mut c_void {
    if let Plan::Tracked { context, mapping } = plan {
        predictor::track(slot.start(), slot.len(), context, mapping);
    }
    slot.start() as *mut c_void
}

#[inline(never)]
fn obtain_mapped(size: usize, flags: c_int, plan: Plan) -> Option<*mut c_void> {
    let _errno = os::KeepErrno::new();
    let is_aligned = flags & ALIGNMENT <= je::MALLOCX_ALIGN(os::page_size());
    Some(track_mapped(is_aligned.then(|| mapped::create(size, plan.mapping()))??, plan))
}

/// # Safety
///
/// As for [`realloc`], of the slot's chunk.
unsafe fn resize_mapped(slot: &Slot, size: usize, plan: Plan) -> Option<*mut c_void> {
    let (_errno, old) = (os::KeepErrno::new(), predictor::untrack(slot.start(), |_| true));
    let (home, switched) = old.map_or((Mapping::Open, false), |chunk| (chunk.home, chunk.switched));
    if switched || home != plan.mapping() {
        os::switch(slot.start(), slot.len(), plan.mapping());
    }
    // On its way here it has left copies in jemalloc's heap, which come to about this much.
    const LEFT: usize = 4 * mapped::SMALLEST;
    if slot.len() < LEFT && size >= LEFT {
        heap::purge_all();
    }
    // SAFETY: by the contract.
    let is_resized = unsafe { slot.resize(size) };
    Some(track_mapped(slot, plan)).filter(|_| is_resized)
}

/// The flags that give a tracked chunk its own pages in the right heap.
fn tracked_flags(flags: c_int, mapping: Mapping) -> Option<c_int> {
    let aligned = (flags & ALIGNMENT).max(je::MALLOCX_ALIGN(os::page_size()));
    let arena = if mapping == Mapping::Open { 0 } else { heap::TRACKED.flags()? };
    Some(flags & !ALIGNMENT | aligned | arena)
}

/// Carries out a plan. The open heap is the last resort of each.
#[inline]
fn obtain(size: usize, flags: c_int, plan: Plan) -> *mut c_void {
    if let Some(block) =
        (size >= mapped::SMALLEST).then(|| obtain_mapped(size, flags, plan)).flatten()
    {
        return block;
    }
    let planned = match plan {
        // SAFETY: any size is valid.
        Plan::Plain if flags == 0 => return unsafe { je::malloc(size) },
        Plan::Plain => None,
        Plan::Packed => heap::PACKED.flags().map(|arena| mallocx(size, flags | arena)),
        Plan::Tracked { context, mapping } => tracked_flags(flags, mapping).map(|flags| {
            let block = mallocx(size, flags);
            if !block.is_null() {
                // SAFETY: the block is live. Aligned to a page, it has a size of whole pages.
                predictor::track(
                    block as usize,
                    unsafe { je::sallocx(block, 0) },
                    context,
                    mapping,
                );
            }
            block
        }),
    };
    let block = planned.filter(|block| !block.is_null()).unwrap_or_else(|| mallocx(size, flags));
    if block.is_null() {
        os::set_errno(libc::ENOMEM);
    }
    block
}

/// # Safety
///
/// As for [`free`].
#[inline(never)]
unsafe extern "C" fn release(block: *mut c_void) {
    let address = block as usize;
    // SAFETY: the block is live, and nothing needs its contents.
    unsafe {
        if block.is_null() {
        } else if let Some(slot) = mapped::find(address) {
            let _errno = os::KeepErrno::new();
            predictor::untrack(address, |_| true);
            slot.unmap();
        } else if predictor::may_be_tracked(address) {
            release_tracked(block);
        } else if heap::is_packed(address) {
            je::dallocx(block, je::MALLOCX_TCACHE_NONE);
        } else {
            je::free(block);
        }
    }
}

/// # Safety
///
/// As for [`free`]; `block` is not null.
#[inline(never)]
unsafe extern "C" fn release_tracked(block: *mut c_void) {
    let (address, _errno) = (block as usize, os::KeepErrno::new());
    let chunk = predictor::untrack(address, |_| true);
    // SAFETY: the block is live, and nothing needs its contents. Only whole pages of it are
    // discarded, whatever the record says.
    unsafe {
        if let Some(chunk) = chunk.filter(|chunk| chunk.switched) {
            // With its pages gone first, switching back copies nothing.
            let len = je::sallocx(block, 0) / os::page_size() * os::page_size();
            os::discard(address, len);
            if !os::switch(address, len, chunk.home) && chunk.home == Mapping::Open {
                // The addresses are given up rather than handed out restricted.
                return;
            }
        }
        match chunk.map_or(heap::is_packed(address), |chunk| chunk.home == Mapping::Restricted) {
            true => je::dallocx(block, je::MALLOCX_TCACHE_NONE),
            false => je::free(block),
        }
    }
}

/// # Safety
///
/// As for [`realloc`].
#[inline(never)]
unsafe extern "C" fn reallocate(block: *mut c_void, size: usize) -> *mut c_void {
    let address = block as usize;
    thread::with(|thread| thread.refund(size));
    if block.is_null() {
        return malloc(size);
    }
    // SAFETY: the block is live and has `old` bytes, until it is released.
    unsafe {
        if size == 0 {
            release(block);
            return ptr::null_mut();
        }
        let special = predictor::may_be_tracked(address) || heap::is_packed(address);
        let slot = mapped::find(address);
        let fits = match slot {
            Some(slot) => slot.len().checked_sub(size).is_some_and(|spare| spare < os::page_size()),
            None => size >= LARGE && special && je::nallocx(size, 0) == je::sallocx(block, 0),
        };
        if fits {
            return block;
        }
        let plan = predictor::plan(size);
        let stays_mapped = slot.filter(|_| size >= mapped::SMALLEST / 2);
        if let Some(block) = stays_mapped.and_then(|slot| resize_mapped(slot, size, plan)) {
            return block;
        }
        match plan {
            _ if slot.is_some() || size >= mapped::SMALLEST && size > usable_size(block) => {}
            Plan::Plain if !special => return je::realloc(block, size),
            Plan::Tracked { context, mapping } if size >= LARGE => {
                let in_place = |chunk: &crate::context::Chunk| {
                    chunk.home == mapping && !chunk.switched && chunk.len >= LARGE
                };
                if predictor::untrack(address, in_place).is_some() {
                    let len = je::xallocx(block, size, 0, 0);
                    predictor::track(address, len, context, mapping);
                    if len >= size {
                        return block;
                    }
                }
            }
            _ => {}
        }
        let (new, old) = (obtain(size, 0, plan), usable_size(block));
        if !new.is_null() {
            new.cast::<u8>().copy_from_nonoverlapping(block.cast(), size.min(old));
            release(block);
        }
        new
    }
}
