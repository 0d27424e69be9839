// SPDX-License-Identifier: GPL-2.0-only
//! jemalloc alone, built and linked as in `libnightwatch.so`, for `LD_PRELOAD`.
#![allow(clippy::missing_safety_doc)]

#[path = "../../../nightwatch/src/first_pages.rs"]
mod first_pages;

use std::ffi::{c_int, c_void};

#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle,+whole-archive")]
extern "C" {}

macro_rules! forward {
    ($($name:ident = $target:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        #[no_mangle]
        pub unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            // SAFETY: the contracts are the same.
            unsafe { tikv_jemalloc_sys::$target($($argument),*) }
        }
    )*};
}

forward! {
    malloc = malloc(size: usize) -> *mut c_void;
    calloc = calloc(count: usize, size: usize) -> *mut c_void;
    realloc = realloc(block: *mut c_void, size: usize) -> *mut c_void;
    free = free(block: *mut c_void) -> ();
    memalign = aligned_alloc(align: usize, size: usize) -> *mut c_void;
    aligned_alloc = aligned_alloc(align: usize, size: usize) -> *mut c_void;
    posix_memalign = posix_memalign(out: *mut *mut c_void, align: usize, size: usize) -> c_int;
    malloc_usable_size = malloc_usable_size(block: *const c_void) -> usize;
}
