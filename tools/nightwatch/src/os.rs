// SPDX-License-Identifier: GPL-2.0-only
//! The system calls. The numbers are those of `<linux/colormap.h>`.

use std::ffi::{c_int, c_void};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;
use std::{fs, mem, ptr};

use crate::Mapping;

const MAP_COLOR_RESTRICT: c_int = 0x200_0000;
const MADV_COLOR_RESTRICT: c_int = 240;
const MADV_COLOR_OPEN: c_int = 241;
const PR_COLOR_TEST_ACCESSED: c_int = 0x5057_4143;
/// The most addresses in one [`test_accessed`].
pub const TEST_ACCESSED_MAX: usize = 4096;
pub const PAGE_ACCESSED: u8 = 0x2;
pub const PAGE_HUGE: u8 = 0x4;

/// Puts `errno` back when dropped: a `malloc` or `free` that succeeds leaves it alone.
pub struct KeepErrno(c_int);

impl KeepErrno {
    pub fn new() -> KeepErrno {
        KeepErrno(io::Error::last_os_error().raw_os_error().unwrap_or(0))
    }
}

impl Drop for KeepErrno {
    fn drop(&mut self) {
        set_errno(self.0);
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

/// Fresh restricted memory that is never unmapped. `len` and `align` are whole pages.
pub fn map(len: usize, align: usize) -> Option<usize> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | MAP_COLOR_RESTRICT;
    let room = len.checked_add(align.saturating_sub(page_size()))?;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the kernel chooses an address that is not in use.
    let start = unsafe { libc::mmap(ptr::null_mut(), room, access, flags, -1, 0) };
    (start != libc::MAP_FAILED).then(|| (start as usize).next_multiple_of(align))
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

/// Starts a detached thread to which no signal of the program's can be delivered.
pub fn spawn_without_signals(body: extern "C" fn(*mut c_void) -> *mut c_void) -> bool {
    // SAFETY: zeroes are a valid signal set, every pointer is to a local, and `body` is safe.
    unsafe {
        let (mut all, mut before, mut thread) = (mem::zeroed(), mem::zeroed(), 0);
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let started = libc::pthread_create(&mut thread, ptr::null(), body, ptr::null_mut()) == 0;
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        started && libc::pthread_detach(thread) == 0
    }
}

/// Names this thread, and asks that it be woken on time even where it shares a CPU: no timer
/// slack, the shortest slice and, where that is allowed, a lower nice value. At an equal one Linux
/// makes it wait for a tick whenever a poll took longer than the pause after it.
pub fn become_monitor() {
    const KEEP_POLICY: u64 = 0x08;
    let size = size_of::<libc::sched_attr>();
    // SAFETY: zeroes are a valid `sched_attr`, of that size, and the name ends in a NUL.
    unsafe {
        libc::prctl(libc::PR_SET_NAME, c"nightwatch".as_ptr());
        libc::prctl(libc::PR_SET_TIMERSLACK, 1usize);
        let mut attributes: libc::sched_attr = mem::zeroed();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0 {
            attributes.sched_flags = KEEP_POLICY;
            attributes.sched_runtime = 100_000;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
            attributes.sched_nice = (attributes.sched_nice - 20).max(-20);
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}

/// Whether the main thread has left by `pthread_exit` and every other but the caller has ended.
/// No file is opened, since that would take a descriptor from under the program.
pub fn is_last_thread() -> bool {
    // The links are `.`, `..`, the main thread's remains and the caller.
    fs::read_link("/proc/self/exe").is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        && fs::metadata("/proc/self/task").is_ok_and(|tasks| tasks.nlink() <= 4)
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
