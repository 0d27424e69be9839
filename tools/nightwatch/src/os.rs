// SPDX-License-Identifier: GPL-2.0-only
//! The system calls. The numbers are those of `<linux/colormap.h>`.

use std::ffi::{c_int, c_void};
use std::io::{self, Write};
use std::ptr;
use std::time::Duration;

use crate::Mapping;

const MAP_COLOR_RESTRICT: c_int = 0x200_0000;
const MADV_COLOR_RESTRICT: c_int = 240;
const MADV_COLOR_OPEN: c_int = 241;
const PR_COLOR_TEST_ACCESSED: c_int = 0x5057_4143;
const PR_COLOR_SHELTER: c_int = 0x5057_5348;
/// The most addresses in one [`test_accessed`].
pub const TEST_ACCESSED_MAX: usize = 4096;
pub const PAGE_ACCESSED: u8 = 0x2;
pub const PAGE_HUGE: u8 = 0x4;

/// Puts `errno` back when dropped: a `malloc` or `free` that succeeds leaves it alone.
pub struct KeepErrno(c_int);

impl KeepErrno {
    #[allow(clippy::new_without_default)]
    pub fn new() -> KeepErrno {
        KeepErrno(io::Error::last_os_error().raw_os_error().unwrap_or(0))
    }
}

impl Drop for KeepErrno {
    fn drop(&mut self) {
        set_errno(self.0);
    }
}

extern "C" {
    fn pthread_setcancelstate(state: c_int, before: *mut c_int) -> c_int;
}

/// Keeps the thread from being cancelled until dropped: `malloc` is no cancellation point, and
/// opening a file is.
pub struct NoCancel(c_int);

impl NoCancel {
    pub fn new() -> NoCancel {
        const DISABLE: c_int = 1;
        let mut before = 0;
        // SAFETY: `before` outlives the call.
        unsafe { pthread_setcancelstate(DISABLE, &mut before) };
        NoCancel(before)
    }
}

impl Drop for NoCancel {
    fn drop(&mut self) {
        // SAFETY: the old state may be left untold.
        unsafe { pthread_setcancelstate(self.0, ptr::null_mut()) };
    }
}

pub fn set_errno(value: c_int) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = value };
}

/// One line on standard error, without the lock that `eprintln!` takes.
pub fn say(text: &str) {
    let mut line = Vec::new();
    let _ = writeln!(line, "nightwatch: {text}");
    // SAFETY: `line` has that many bytes.
    unsafe { libc::write(libc::STDERR_FILENO, line.as_ptr().cast(), line.len()) };
}

pub fn page_size() -> usize {
    // SAFETY: no memory is involved.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

/// Whether the program gained privileges when it started, so that its environment is a stranger's.
pub fn is_privileged() -> bool {
    // SAFETY: no memory is involved.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
}

fn hint(address: usize, len: usize, advice: c_int) -> bool {
    // SAFETY: the callers below give only advice that leaves the contents of memory as they are.
    unsafe { libc::madvise(address as *mut c_void, len, advice) == 0 }
}

pub fn has_restricted_mappings() -> bool {
    switch(0, 0, Mapping::Restricted)
}

/// Switches a range and moves its pages.
pub fn switch(address: usize, len: usize, to: Mapping) -> bool {
    hint(address, len, if to == Mapping::Open { MADV_COLOR_OPEN } else { MADV_COLOR_RESTRICT })
}

/// Has the kernel keep this process's small pages out of the restricted colours while any process
/// streams through those.
pub fn take_shelter() {
    // SAFETY: no memory is involved, and pages keep their contents.
    unsafe { libc::prctl(PR_COLOR_SHELTER, 1usize, 0usize, 0usize, 0usize) };
}

/// Gives each page of the huge page around `address` an accessed bit of its own. Nothing is
/// copied: a VMA boundary makes Linux map it by a page table, and the VMAs then merge again.
pub fn split_huge_page(address: usize) {
    hint(address, page_size(), libc::MADV_RANDOM);
    hint(address, page_size(), libc::MADV_NORMAL);
}

/// Gives a range's pages back, and says whether it now reads as zeroes.
///
/// # Safety
///
/// Nothing may need the range's contents.
pub unsafe fn discard(address: usize, len: usize) -> bool {
    // SAFETY: by the contract.
    unsafe { libc::madvise(address as *mut c_void, len, libc::MADV_DONTNEED) == 0 }
}

fn mmap(len: usize, flags: c_int) -> Option<usize> {
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | flags);
    // SAFETY: the kernel chooses an address that is not in use.
    let start = unsafe { libc::mmap(ptr::null_mut(), len, access, flags, -1, 0) };
    (start != libc::MAP_FAILED).then_some(start as usize)
}

/// Fresh restricted memory that is never unmapped. `len` and `align` are whole pages.
pub fn map(len: usize, align: usize) -> Option<usize> {
    let room = len.checked_add(align.saturating_sub(page_size()))?;
    Some(mmap(room, libc::MAP_NORESERVE | MAP_COLOR_RESTRICT)?.next_multiple_of(align))
}

/// Fresh memory of either kind.
pub fn map_exactly(len: usize, mapping: Mapping) -> Option<usize> {
    mmap(len, if mapping == Mapping::Open { 0 } else { MAP_COLOR_RESTRICT })
}

/// Tests and clears the accessed state of each address. A refusal reads as no access.
pub fn test_accessed(addresses: &[u64], states: &mut Vec<u8>) {
    states.clear();
    states.resize(addresses.len(), 0);
    let batches = addresses.chunks(TEST_ACCESSED_MAX).zip(states.chunks_mut(TEST_ACCESSED_MAX));
    for (addresses, states) in batches {
        let (from, to) = (addresses.as_ptr(), states.as_mut_ptr());
        // SAFETY: both slices have that many elements.
        unsafe { libc::prctl(PR_COLOR_TEST_ACCESSED, from, addresses.len(), to, 0usize) };
    }
}

fn clock(id: libc::clockid_t) -> Duration {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` outlives the call.
    unsafe { libc::clock_gettime(id, &mut now) };
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

pub fn process_time() -> Duration {
    clock(libc::CLOCK_PROCESS_CPUTIME_ID)
}

pub fn thread_time() -> Duration {
    clock(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// Whether this is QEMU's emulator, whose processors describe a cache that does not exist.
pub fn is_emulated() -> bool {
    #[cfg(target_arch = "x86_64")]
    {
        let id = std::arch::x86_64::__cpuid(0x4000_0000);
        [id.ebx, id.ecx, id.edx].map(u32::to_le_bytes).as_flattened() == b"TCGTCGTCGTCG"
    }
    #[cfg(not(target_arch = "x86_64"))]
    false
}
