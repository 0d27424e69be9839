// SPDX-License-Identifier: GPL-2.0-only
//! glibc's malloc family, served by NightWatch. The contracts are those of the manual pages.
#![allow(clippy::missing_safety_doc)]

mod statistics;

use std::alloc::Layout;
use std::ffi::{c_int, c_void};
use std::ptr;

use nightwatch_alloc::raw;

// An unwinder of our own. The shared one calls `malloc` under a lock when a JIT has registered
// frames with it, and unwinding from that call would wait for the same lock.
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle,+whole-archive")]
extern "C" {}

fn errno() -> *mut c_int {
    // SAFETY: always gives this thread's variable.
    unsafe { libc::__errno_location() }
}

fn fail(error: c_int) -> *mut c_void {
    // SAFETY: the variable is this thread's own.
    unsafe { *errno() = error };
    ptr::null_mut()
}

fn page_size() -> usize {
    // SAFETY: no memory is involved.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

nightwatch_alloc::export_malloc_and_free!();

#[no_mangle]
pub extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    raw::calloc(count, size)
}

#[no_mangle]
pub unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the contracts are the same.
    unsafe { raw::realloc(block, size) }
}

#[no_mangle]
pub unsafe extern "C" fn reallocarray(
    block: *mut c_void,
    count: usize,
    size: usize,
) -> *mut c_void {
    match count.checked_mul(size) {
        // SAFETY: the contracts are the same.
        Some(total) => unsafe { raw::realloc(block, total) },
        None => fail(libc::ENOMEM),
    }
}

/// Defines functions that free a block and ignore whatever else they are told about it.
macro_rules! frees {
    ($($name:ident($($ignored:ty),*);)*) => {$(
        #[no_mangle]
        pub unsafe extern "C" fn $name(block: *mut c_void $(, _: $ignored)*) {
            // SAFETY: the contracts are the same.
            unsafe { raw::free(block) }
        }
    )*};
}

frees! {
    cfree();
    free_sized(usize);
    free_aligned_sized(usize, usize);
}

/// As in glibc, an alignment that is no power of two is rounded up to one.
#[no_mangle]
pub extern "C" fn memalign(align: usize, size: usize) -> *mut c_void {
    let Some(align) = align.checked_next_power_of_two() else { return fail(libc::EINVAL) };
    match Layout::from_size_align(size, align) {
        Ok(layout) => raw::aligned(layout, false),
        Err(_) => fail(libc::ENOMEM),
    }
}

#[no_mangle]
pub extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    memalign(align, size)
}

#[no_mangle]
pub unsafe extern "C" fn posix_memalign(out: *mut *mut c_void, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let block = memalign(align, size);
    if block.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: the caller gives a place for the result.
    unsafe { *out = block };
    0
}

#[no_mangle]
pub extern "C" fn valloc(size: usize) -> *mut c_void {
    memalign(page_size(), size)
}

#[no_mangle]
pub extern "C" fn pvalloc(size: usize) -> *mut c_void {
    valloc(size.checked_next_multiple_of(page_size()).unwrap_or(usize::MAX))
}

#[no_mangle]
pub unsafe extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
    // SAFETY: every block is jemalloc's, and it takes null too.
    unsafe { tikv_jemalloc_sys::malloc_usable_size(block) }
}
