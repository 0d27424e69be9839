// SPDX-License-Identifier: GPL-2.0-only
//! Starts jemalloc on small pages.
//!
//! Its first mappings are large and hardly used. Where huge pages are always on, every process would
//! begin by clearing some, which sweeps the cache. Later mappings are as the system has them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tikv_jemalloc_sys as je;

/// The first mappings go into the gap that a mapping of this size has just left. Linux would align one
/// of whole huge pages.
const GAP: usize = 7 << 19;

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
        // SAFETY: the gap is unmapped again, the block is freed once, and the advice changes no content.
        unsafe {
            let errno = *libc::__errno_location();
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            let gap = libc::mmap(std::ptr::null_mut(), GAP, libc::PROT_NONE, flags, -1, 0);
            libc::munmap(gap, GAP);
            je::free(je::malloc(1));
            // The part that is still unmapped makes this fail, after it has advised the rest.
            libc::madvise(gap, GAP, libc::MADV_NOHUGEPAGE);
            *libc::__errno_location() = errno;
        }
        control(libc::PR_SET_THP_DISABLE, 0);
    }
}
