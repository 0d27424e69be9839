// SPDX-License-Identifier: GPL-2.0-only
//! The process's one NightWatch: start-up, the lock, forks and exit.

use std::cell::UnsafeCell;
use std::env;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use crate::ledger::Ledger;
use crate::settings::{Cache, Settings};
use crate::sizes::SizeTable;
use crate::thread::Busy;
use crate::{monitor, os, predictor, report, report_file, stack};

pub static SIZES: SizeTable = SizeTable::new();
static LEDGER: Mutex<Ledger> = Mutex::new(Ledger::new(&SIZES));
static SETTINGS: OnceLock<Settings> = OnceLock::new();
static CACHE: OnceLock<Cache> = OnceLock::new();
/// Why this is a plain `malloc`, if it is.
static OFF: OnceLock<String> = OnceLock::new();
/// Why the preloaded library leaves every request to glibc, if it does.
static BYPASSED: OnceLock<&str> = OnceLock::new();
static STARTED: AtomicBool = AtomicBool::new(false);
/// Roughly the bytes allocated before the cache was looked up.
static EARLY_BYTES: AtomicUsize = AtomicUsize::new(0);

fn lock() -> (MutexGuard<'static, Ledger>, Busy) {
    let busy = Busy::enter();
    (LEDGER.lock().unwrap_or_else(PoisonError::into_inner), busy)
}

/// Runs `body` under the lock.
pub fn with_ledger<T>(body: impl FnOnce(&mut Ledger) -> T) -> T {
    body(&mut lock().0)
}

pub fn is_off() -> bool {
    OFF.get().is_some()
}

pub fn why_off() -> Option<&'static str> {
    OFF.get().map(String::as_str)
}

/// Notes that no block will be from here. It allocates nothing.
pub fn bypass(cause: &'static str) {
    predictor::PLAIN_BITS.store(0, Relaxed);
    let _ = BYPASSED.set(cause);
}

pub fn report_path() -> Option<&'static Path> {
    SETTINGS.get()?.report.as_deref()
}

pub fn cache() -> Option<Cache> {
    CACHE.get().copied()
}

pub fn budget() -> f64 {
    SETTINGS.get().map_or(0.0, |settings| settings.budget)
}

/// Counts an early allocation. A program that stays small never pays for reading sysfs.
#[cold]
pub fn warm_up(bytes: usize) -> Option<Cache> {
    let bytes = bytes.min(Cache::SMALLEST);
    if EARLY_BYTES.fetch_add(bytes, Relaxed) + bytes < Cache::SMALLEST || !STARTED.load(Acquire) {
        return None;
    }
    let (_errno, settings) = (os::KeepErrno::new(), SETTINGS.get()?);
    let _whole = os::NoCancel::new();
    let is_first = with_ledger(|_| {
        let is_first = cache().is_none() && !is_off();
        if is_first {
            match Cache::find(settings) {
                Ok(cache) => drop(CACHE.set(cache)),
                Err(cause) => turn_off(cause, settings.quiet),
            }
        }
        is_first
    });
    if let Some(path) = report_path().filter(|_| is_first) {
        let _busy = Busy::enter();
        report_file::update(path, &report::now(|address| format!("{address:#x}")));
    }
    cache()
}

fn turn_off(cause: &str, quiet: bool) {
    if OFF.set(cause.to_owned()).is_ok() && !quiet {
        os::say(&format!("{cause}; acting as a plain malloc"));
    }
}

#[cfg(not(test))]
#[used]
#[link_section = ".init_array"]
static START: extern "C" fn() = start;

#[cfg_attr(test, allow(dead_code))]
extern "C" fn start() {
    let (_errno, _busy) = (os::KeepErrno::new(), Busy::enter());
    let variable = |name: &str| env::var_os(name).filter(|_| !os::is_privileged());
    let settings = match Settings::parse(variable) {
        Ok(settings) => SETTINGS.get_or_init(|| settings),
        Err(error) => return turn_off(&error, false),
    };
    if settings.budget == 0.0 {
        turn_off("NIGHTWATCH_BUDGET is 0", true);
    } else if let Some(cause) = BYPASSED.get() {
        turn_off(cause, settings.quiet);
    } else if !os::has_restricted_mappings() {
        turn_off("this kernel has no restricted mappings", settings.quiet);
    } else if settings.shelter {
        os::take_shelter();
    }
    monitor::prepare();
    // SAFETY: the handlers are safe functions. jemalloc registers its own at its first use, and
    // handlers that are registered later lock earlier, which gives the lock order.
    unsafe {
        tikv_jemalloc_sys::nallocx(1, 0);
        libc::pthread_atfork(Some(before_fork), Some(after_fork), Some(after_fork_in_child));
        if settings.report.is_some() {
            libc::atexit(at_exit);
        }
    }
    STARTED.store(true, Release);
}

/// The lock, while a fork holds it.
struct Held(UnsafeCell<Option<(MutexGuard<'static, Ledger>, Busy)>>);

// SAFETY: only the thread that holds the lock looks inside.
unsafe impl Sync for Held {}

static HELD: Held = Held(UnsafeCell::new(None));

unsafe extern "C" fn before_fork() {
    let held = lock();
    // SAFETY: this thread holds the lock.
    unsafe { *HELD.0.get() = Some(held) };
}

unsafe extern "C" fn after_fork() {
    // SAFETY: this thread has held the lock since `before_fork`.
    drop(unsafe { (*HELD.0.get()).take() });
}

unsafe extern "C" fn after_fork_in_child() {
    // SAFETY: as in `after_fork`.
    if let Some((mut ledger, _busy)) = unsafe { (*HELD.0.get()).take() } {
        ledger.has_monitor = false;
        drop(ledger);
    }
}

extern "C" fn at_exit() {
    let Some(path) = report_path() else { return };
    // A signal handler may have called `exit` with the lock held.
    if crate::thread::with(|thread| thread.is_busy()) {
        return;
    }
    let (_busy, _whole) = (Busy::enter(), os::NoCancel::new());
    if let Err(error) = report_file::finish(path, &report::now(stack::describe)) {
        os::say(&format!("cannot write the report to {path:?}: {error}"));
    }
}
