// SPDX-License-Identifier: GPL-2.0-only
//! Starts jemalloc on small pages.
//!
//! Its first mappings are aligned for huge pages and hardly used. Where those are always on, every
//! process would begin by clearing several, which sweeps the cache. A range that has a small page
//! goes on with small ones, and later mappings are as the system has them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tikv_jemalloc_sys as je;

static TOUCHED: AtomicBool = AtomicBool::new(false);

/// The priority puts this before jemalloc's own constructor.
#[used]
#[link_section = ".init_array.00101"]
static EARLY: extern "C" fn() = touch;

/// Does nothing after the first call, which has to come before any other use of jemalloc.
#[inline]
pub extern "C" fn touch() {
    if !TOUCHED.load(Relaxed) && !TOUCHED.swap(true, Relaxed) {
        allocate_without_huge_pages();
    }
}

#[cold]
fn allocate_without_huge_pages() {
    // SAFETY: neither request takes a pointer.
    let control =
        |request, value: usize| unsafe { libc::prctl(request, value, 0usize, 0usize, 0usize) };
    if control(libc::PR_GET_THP_DISABLE, 0) == 0 && control(libc::PR_SET_THP_DISABLE, 1) == 0 {
        // SAFETY: the block is freed once, and `free` takes null too.
        unsafe { je::free(je::malloc(1)) };
        control(libc::PR_SET_THP_DISABLE, 0);
    }
}
