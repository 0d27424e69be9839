// SPDX-License-Identifier: GPL-2.0-only
//! The settings mutex, and the worker that holds it in place of an unprivileged task.

use core::cell::UnsafeCell;

use kernel::ffi::c_void;

use crate::c;
use crate::ffi::{erase, unerase};

/// A value that the settings mutex guards. Unlike 6.12's `Mutex`, it can be tried.
pub struct Guarded<T>(UnsafeCell<T>);

// SAFETY: the value is reached only under the mutex, and so by one task at a time.
unsafe impl<T: Send> Sync for Guarded<T> {}

impl<T> Guarded<T> {
    /// Guards `value`.
    pub const fn new(value: T) -> Self {
        Guarded(UnsafeCell::new(value))
    }

    /// Runs `body` under the mutex. This sleeps.
    pub fn with<R>(&self, body: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the first call takes the mutex, as the second requires.
        unsafe {
            c::pagewright_settings_lock();
            self.run_and_unlock(body)
        }
    }

    /// The same, unless the mutex is taken.
    pub fn try_with<R>(&self, body: impl FnOnce(&mut T) -> R) -> Option<R> {
        // SAFETY: the second call is made only if the first has taken the mutex.
        unsafe { c::pagewright_settings_trylock().then(|| self.run_and_unlock(body)) }
    }

    /// # Safety
    ///
    /// The current task has just taken the mutex.
    unsafe fn run_and_unlock<R>(&self, body: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the mutex is not recursive, so no other borrow exists, and this one ends first.
        unsafe {
            let result = body(&mut *self.0.get());
            c::pagewright_settings_unlock();
            result
        }
    }
}

/// Whether the current task is a kernel thread or has `CAP_SYS_ADMIN`. Any other can make itself
/// as slow as it likes, with `cpu.max`, `memory.high` or `SCHED_IDLE`.
pub fn task_is_trusted() -> bool {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_task_is_trusted() }
}

/// Runs `body` in the current task if that is [trusted](task_is_trusted), and otherwise has a worker
/// run it, and waits. There is always a result.
pub fn as_trusted<R: Send>(body: impl FnOnce() -> R + Send) -> Option<R> {
    /// # Safety
    ///
    /// `closure` is the erased `errand`, which nobody else uses meanwhile.
    unsafe extern "C" fn run<F: FnMut()>(closure: *mut c_void) {
        // SAFETY: by this function's requirements.
        unsafe { unerase::<F>(closure)() }
    }
    fn aside<F: FnMut() + Send>(mut errand: F) {
        // SAFETY: the closure may go to another thread, and the helper returns only when it has run.
        unsafe { c::pagewright_run_aside(Some(run::<F>), erase(&mut errand)) }
    }
    if task_is_trusted() {
        return Some(body());
    }
    let (mut body, mut result) = (Some(body), None);
    aside(|| result = body.take().map(|body| body()));
    result
}
