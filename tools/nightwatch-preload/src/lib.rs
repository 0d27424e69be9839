// SPDX-License-Identifier: GPL-2.0-only
//! glibc's malloc family, served by NightWatch. The contracts are those of the manual pages.
#![allow(clippy::missing_safety_doc)]

/// The address of glibc's function of this name.
macro_rules! next {
    ($name:ident) => {{
        static ADDRESS: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        $crate::look_up(&ADDRESS, concat!(stringify!($name), "\0"))
    }};
}

/// Returns what glibc's function gives for these arguments, if glibc is serving the process.
macro_rules! unless_glibc {
    ($name:ident($($argument:ident: $type:ty),*) -> $result:ty) => {
        if $crate::server::get() == $crate::server::Server::Glibc {
            let address = next!($name);
            // SAFETY: that is the function's type, and its contract is the caller's.
            return unsafe {
                std::mem::transmute::<usize, unsafe extern "C" fn($($type),*) -> $result>(address)($($argument),*)
            };
        }
    };
}

mod deepbind;
#[cfg(target_arch = "x86_64")]
mod fast_paths;
mod server;
mod statistics;

use std::alloc::Layout;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nightwatch_alloc::raw::{self, parts, parts::page_size};
use server::Server;

// An unwinder of our own. The shared one calls `malloc` under a lock when a JIT has registered
// frames with it, and unwinding from that call would wait for the same lock.
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle,+whole-archive")]
extern "C" {}

extern "C" {
    fn __libc_malloc(size: usize) -> *mut c_void;
    fn __libc_calloc(count: usize, size: usize) -> *mut c_void;
    fn __libc_realloc(block: *mut c_void, size: usize) -> *mut c_void;
    fn __libc_memalign(align: usize, size: usize) -> *mut c_void;
    fn __libc_free(block: *mut c_void);
}

fn look_up(known: &AtomicUsize, name: &str) -> usize {
    if known.load(Relaxed) == 0 {
        // SAFETY: `next!` ends the name with a NUL.
        known
            .store(unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr().cast()) } as usize, Relaxed);
    }
    known.load(Relaxed)
}

fn fail(error: c_int) -> *mut c_void {
    parts::set_errno(error);
    ptr::null_mut()
}

/// Has whoever serves the process make a block.
#[inline(always)]
fn serve(ours: impl FnOnce() -> *mut c_void, glibcs: impl FnOnce() -> *mut c_void) -> *mut c_void {
    match server::get() {
        Server::NightWatch => ours(),
        Server::Glibc => glibcs(),
    }
}

#[cfg_attr(not(target_arch = "x86_64"), export_name = "malloc")]
extern "C" fn any_malloc(size: usize) -> *mut c_void {
    // SAFETY: any size is valid.
    serve(|| raw::malloc(size), || unsafe { __libc_malloc(size) })
}

#[cfg_attr(not(target_arch = "x86_64"), export_name = "free")]
unsafe extern "C" fn any_free(block: *mut c_void) {
    // SAFETY: the contracts are the same, and the block is from the one that serves the process.
    unsafe {
        match server::get() {
            Server::Glibc => __libc_free(block),
            _ => raw::free(block),
        }
    }
}

#[cfg_attr(not(target_arch = "x86_64"), export_name = "calloc")]
extern "C" fn any_calloc(count: usize, size: usize) -> *mut c_void {
    // SAFETY: any sizes are valid.
    serve(|| raw::calloc(count, size), || unsafe { __libc_calloc(count, size) })
}

#[cfg_attr(not(target_arch = "x86_64"), export_name = "realloc")]
unsafe extern "C" fn any_realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the contracts are the same.
    unsafe { serve(|| raw::realloc(block, size), || __libc_realloc(block, size)) }
}

#[no_mangle]
pub unsafe extern "C" fn reallocarray(
    block: *mut c_void,
    count: usize,
    size: usize,
) -> *mut c_void {
    match count.checked_mul(size) {
        // SAFETY: the contracts are the same.
        Some(total) => unsafe { any_realloc(block, total) },
        None => fail(libc::ENOMEM),
    }
}

/// Defines functions that free a block and ignore whatever else they are told about it.
macro_rules! frees {
    ($($name:ident($($ignored:ty),*);)*) => {$(
        #[no_mangle]
        pub unsafe extern "C" fn $name(block: *mut c_void $(, _: $ignored)*) {
            // SAFETY: the contracts are the same.
            unsafe { any_free(block) }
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
        Ok(layout) => {
            // SAFETY: any power of two and any size are valid.
            serve(|| raw::aligned(layout, false), || unsafe { __libc_memalign(align, size) })
        }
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
    unless_glibc!(malloc_usable_size(block: *mut c_void) -> usize);
    // SAFETY: the contracts are the same.
    unsafe { raw::usable_size(block) }
}
