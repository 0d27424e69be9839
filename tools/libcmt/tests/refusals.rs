// SPDX-License-Identifier: GPL-2.0-only
//! What fails before any heap is needed.

use std::ffi::{c_void, CStr};
use std::io;

use cmt::ffi::*;

fn assert_failed(failed: bool, errno: i32, cause: &str) {
    assert!(failed);
    assert_eq!(io::Error::last_os_error().raw_os_error(), Some(errno));
    // SAFETY: the reason is a C string.
    let reason = unsafe { CStr::from_ptr(cmt_error()) }.to_string_lossy();
    assert!(reason.contains(cause), "{reason}");
}

#[test]
fn impossible_sizes_and_alignments_are_refused() {
    assert_failed(cmt_malloc(usize::MAX).is_null(), libc::ENOMEM, "larger than any");
    assert_failed(cmt_calloc(1 << 32, 1 << 32).is_null(), libc::ENOMEM, "larger than any");
    for alignment in [0, 48, 4 << 20] {
        assert_failed(cmt_aligned_alloc(alignment, 1).is_null(), libc::EINVAL, "power of two");
    }
}

#[test]
fn ordinary_memory_has_no_dma_buf() {
    let address: *const c_void = c"ordinary".as_ptr().cast();
    assert_failed(cmt_dmabuf(address, None) == -1, libc::EINVAL, "not in an object");
    assert_failed(cmt_phys(address, None) == -1, libc::EINVAL, "not in an object");
}
