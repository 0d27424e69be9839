// SPDX-License-Identifier: GPL-2.0-only
//! The functions of `include/cmt.h`, which describes them.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::io::Write;
use std::num::NonZeroU64;
use std::ptr;

use crate::chunk::GRAIN;
use crate::pool::{self, Sharing};
use crate::thread_heap::{try_allocate, SMALL};
use crate::{Error, Place};

const ANY_NODE: c_int = -1;
const REASON_BYTES: usize = 160;

thread_local! {
    static REASON: Cell<[u8; REASON_BYTES]> = const { Cell::new([0; REASON_BYTES]) };
}

fn fail(error: Error) -> c_int {
    let mut text = [0; REASON_BYTES];
    // What does not fit is dropped, and the last byte stays zero.
    let _ = write!(&mut text[..REASON_BYTES - 1], "{error}");
    REASON.set(text);
    // SAFETY: the pointer is to this thread's errno.
    unsafe { *libc::__errno_location() = error.errno() };
    -1
}

#[inline(never)]
fn allocate(size: usize, alignment: usize, zeroed: bool) -> *mut c_void {
    crate::allocate(size, alignment, zeroed)
        .map_err(fail)
        .map_or(ptr::null_mut(), |at| at as *mut _)
}

/// See `cmt.h`.
#[no_mangle]
pub extern "C" fn cmt_malloc(size: usize) -> *mut c_void {
    match (size <= SMALL).then(|| try_allocate(size)).flatten() {
        Some(address) => address as *mut _,
        None => allocate(size, GRAIN, false),
    }
}

/// See `cmt.h`.
#[no_mangle]
pub extern "C" fn cmt_calloc(count: usize, size: usize) -> *mut c_void {
    allocate(count.saturating_mul(size), GRAIN, true)
}

/// See `cmt.h`.
#[no_mangle]
pub extern "C" fn cmt_aligned_alloc(alignment: usize, size: usize) -> *mut c_void {
    allocate(size, alignment, false)
}

/// See `cmt.h`.
#[no_mangle]
pub extern "C" fn cmt_buffer(size: usize) -> *mut c_void {
    cmt_buffer_at(size, ANY_NODE, 0)
}

/// See `cmt.h`.
#[no_mangle]
pub extern "C" fn cmt_buffer_at(size: usize, node: c_int, limit: u64) -> *mut c_void {
    let number = (node != ANY_NODE).then(|| node.try_into().map_err(|_| Error::Node(node)));
    let place = number.transpose().map(|node| Place { node, limit: NonZeroU64::new(limit) });
    let object = place.and_then(|place| crate::allocate_buffer(size, place));
    object.map_err(fail).map_or(ptr::null_mut(), |at| at as *mut _)
}

/// See `cmt.h`.
///
/// # Safety
///
/// `object` is null or the caller's, and is not used again.
#[no_mangle]
pub unsafe extern "C" fn cmt_free(object: *mut c_void) {
    // SAFETY: by this function's requirements.
    unsafe { crate::free(object as usize) }
}

fn export(address: *const c_void, offset: Option<&mut u64>, sharing: Sharing) -> c_int {
    let exported = pool::lock().export(address as usize, sharing);
    exported.map_or_else(fail, |(fd, found)| {
        offset.into_iter().for_each(|offset| *offset = found);
        fd
    })
}

/// See `cmt.h`.
#[no_mangle]
pub extern "C" fn cmt_dmabuf(address: *const c_void, offset: Option<&mut u64>) -> c_int {
    export(address, offset, Sharing::Refused)
}

/// See `cmt.h`.
#[no_mangle]
pub extern "C" fn cmt_dmabuf_shared(address: *const c_void, offset: Option<&mut u64>) -> c_int {
    export(address, offset, Sharing::Allowed)
}

/// See `cmt.h`.
#[no_mangle]
pub extern "C" fn cmt_phys(address: *const c_void, physical: Option<&mut u64>) -> c_int {
    crate::physical_address(address as usize).map_or_else(fail, |found| {
        physical.into_iter().for_each(|physical| *physical = found);
        0
    })
}

/// See `cmt.h`.
#[no_mangle]
pub extern "C" fn cmt_trim() {
    crate::trim();
}

/// See `cmt.h`.
#[no_mangle]
pub extern "C" fn cmt_error() -> *const c_char {
    REASON.with(|reason| reason.as_ptr().cast())
}
