// SPDX-License-Identifier: GPL-2.0-only
//! The C functions. Each fast path is one test and a jump into jemalloc.

use std::alloc::Layout;
use std::ffi::{c_int, c_void};
use std::ptr;

use tikv_jemalloc_sys as je;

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

/// Defines C's `malloc` and `free` as [`malloc`] and [`free`] in three instructions and in two.
/// The compiler does not branch straight into another function.
#[cfg(target_arch = "x86_64")]
#[macro_export]
macro_rules! export_malloc_and_free {
    () => {
        // SAFETY: as `thread::charge`, and both targets take `malloc`'s argument in its register.
        #[unsafe(naked)]
        #[no_mangle]
        pub extern "C" fn malloc(size: usize) -> *mut std::ffi::c_void {
            std::arch::naked_asm!(
                "mov rax, qword ptr [rip + nightwatch_thread@GOTTPOFF]",
                "sub qword ptr fs:[rax], rdi",
                "jae {plain}",
                "xor esi, esi",
                "jmp {slow}",
                plain = sym $crate::raw::parts::plain_malloc,
                slow = sym $crate::raw::parts::allocate,
            )
        }

        // SAFETY: as `predictor::is_surely_plain`, and both targets have `free`'s signature.
        #[unsafe(naked)]
        #[no_mangle]
        pub unsafe extern "C" fn free(block: *mut std::ffi::c_void) {
            std::arch::naked_asm!(
                "test qword ptr [rip + {bits}], rdi",
                "jnz {plain}",
                "jmp {slow}",
                bits = sym $crate::raw::parts::PLAIN_BITS,
                plain = sym $crate::raw::parts::plain_free,
                slow = sym $crate::raw::parts::release,
            )
        }
    };
}

/// Defines C's `malloc` and `free` as [`malloc`] and [`free`].
#[cfg(not(target_arch = "x86_64"))]
#[macro_export]
macro_rules! export_malloc_and_free {
    () => {
        #[no_mangle]
        pub extern "C" fn malloc(size: usize) -> *mut std::ffi::c_void {
            $crate::raw::malloc(size)
        }

        #[no_mangle]
        pub unsafe extern "C" fn free(block: *mut std::ffi::c_void) {
            // SAFETY: the contracts are the same.
            unsafe { $crate::raw::free(block) }
        }
    };
}

/// What that macro refers to.
#[doc(hidden)]
pub mod parts {
    pub use tikv_jemalloc_sys::{free as plain_free, malloc as plain_malloc};

    pub use super::{allocate, release};
    pub use crate::predictor::PLAIN_BITS;
}

// The slow paths are `extern "C"`, which cannot unwind, so that the fast paths can jump to them.

#[doc(hidden)]
#[inline(never)]
pub extern "C" fn allocate(size: usize, flags: c_int) -> *mut c_void {
    thread::with(|thread| thread.refund(size));
    // Another library's constructor may allocate before ours has run.
    first_pages::touch();
    obtain(size, flags, predictor::plan(size))
}

fn mallocx(size: usize, flags: c_int) -> *mut c_void {
    // SAFETY: the size is not 0, and the flags name only arenas that exist.
    unsafe { je::mallocx(size.max(1), flags) }
}

/// The flags that give a tracked chunk its own pages in the right heap.
fn tracked_flags(flags: c_int, mapping: Mapping) -> Option<c_int> {
    const ALIGNMENT: c_int = 0x3f;
    let aligned = (flags & ALIGNMENT).max(je::MALLOCX_ALIGN(os::page_size()));
    let arena = if mapping == Mapping::Open { 0 } else { heap::TRACKED.flags()? };
    Some(flags & !ALIGNMENT | aligned | arena)
}

/// Carries out a plan. The open heap is the last resort of each.
#[inline]
fn obtain(size: usize, flags: c_int, plan: Plan) -> *mut c_void {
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
#[doc(hidden)]
#[inline(never)]
pub unsafe extern "C" fn release(block: *mut c_void) {
    let address = block as usize;
    // SAFETY: the block is live, and nothing needs its contents.
    unsafe {
        if block.is_null() {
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
        if size >= LARGE && special && je::nallocx(size, 0) == je::sallocx(block, 0) {
            return block;
        }
        let plan = predictor::plan(size);
        match plan {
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
        let (new, old) = (obtain(size, 0, plan), je::sallocx(block, 0));
        if !new.is_null() {
            new.cast::<u8>().copy_from_nonoverlapping(block.cast(), size.min(old));
            release(block);
        }
        new
    }
}
