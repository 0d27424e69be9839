// SPDX-License-Identifier: GPL-2.0-only
//! How the monitor's thread starts, is scheduled and ends.

use std::ffi::{c_int, c_void};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fs, io, mem, ptr, slice};

/// `mlockall` locks all of a stack. This is enough for the program's exit handlers too, which run
/// on the monitor if it is the last thread.
const STACK: usize = 512 << 10;

/// The bytes of thread-local variables, which glibc takes out of each stack.
static THREAD_LOCALS: AtomicUsize = AtomicUsize::new(0);

/// Measures them at start-up. After a fork, the loader's lock may be held for good.
pub fn prepare() {
    unsafe extern "C" fn add(object: *mut libc::dl_phdr_info, _: usize, sum: *mut c_void) -> c_int {
        // SAFETY: the loader describes one object, and passes on the pointer to the sum.
        unsafe {
            let headers = slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into());
            let blocks = headers.iter().filter(|header| header.p_type == libc::PT_TLS);
            *sum.cast::<usize>() += blocks.map(|header| header.p_memsz as usize).sum::<usize>();
        }
        0
    }
    let mut sum = 0usize;
    // SAFETY: `sum` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(add), (&raw mut sum).cast()) };
    THREAD_LOCALS.store(sum, Relaxed);
}

/// Starts a detached thread to which no signal of the program's can be delivered. It is never a
/// real-time one, which would hold up the program at each poll.
pub fn spawn(body: extern "C" fn(*mut c_void) -> *mut c_void) -> bool {
    // SAFETY: zeroes are a valid signal set and priority, the attributes are initialised before use,
    // every pointer is to a local, and `body` is safe.
    unsafe {
        let mut attributes = mem::zeroed();
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setdetachstate(&mut attributes, libc::PTHREAD_CREATE_DETACHED);
        libc::pthread_attr_setstacksize(&mut attributes, STACK + THREAD_LOCALS.load(Relaxed));
        if matches!(libc::sched_getscheduler(0), libc::SCHED_FIFO | libc::SCHED_RR) {
            libc::pthread_attr_setinheritsched(&mut attributes, libc::PTHREAD_EXPLICIT_SCHED);
            libc::pthread_attr_setschedpolicy(&mut attributes, libc::SCHED_OTHER);
            libc::pthread_attr_setschedparam(&mut attributes, &mem::zeroed());
        }
        let (mut all, mut before, mut thread) = (mem::zeroed(), mem::zeroed(), 0);
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let error = libc::pthread_create(&mut thread, &attributes, body, ptr::null_mut());
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        libc::pthread_attr_destroy(&mut attributes);
        error == 0
    }
}

/// Runs `work` on a thread with no descriptors, so that it takes none from under the program.
pub fn without_descriptors(work: impl FnOnce() + Send) {
    let builder = std::thread::Builder::new().stack_size(STACK + THREAD_LOCALS.load(Relaxed));
    let apart = || {
        // SAFETY: this closes only the thread's own copies.
        let error =
            unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
        if error == 0 {
            work();
        }
    };
    std::thread::scope(|scope| drop(builder.spawn_scoped(scope, apart).map(|it| it.join())));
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
