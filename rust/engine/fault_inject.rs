// SPDX-License-Identifier: GPL-2.0-only
//! Fault injection for the guest tests: `/sys/kernel/debug/palloc/omit_hook` takes one hook out, so
//! that a test can show that it fails without it. Only a kernel with the KUnit tests has this.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::text::{trim, Quoted};
use pagewright_sys::files::{File, Place};
use pagewright_sys::refuse;
use pagewright_sys::scope::Purpose;

const BUILT: bool = cfg!(CONFIG_PAGEWRIGHT_KUNIT_TEST);

#[derive(Clone, Copy)]
pub(crate) enum Hook {
    Allocate = 1,
    Fault,
    Process,
    PageCache,
    Swap,
    Move,
    Compaction,
    Collapse,
    Merge,
}

const NAMES: [&str; 10] = [
    "none",
    "allocate",
    "fault",
    "process",
    "page_cache",
    "swap",
    "move",
    "compaction",
    "collapse",
    "merge",
];

static OMITTED: AtomicUsize = AtomicUsize::new(0);

impl Hook {
    #[inline(always)]
    pub(crate) fn is_in(self) -> bool {
        !BUILT || OMITTED.load(Relaxed) != self as usize
    }
}

/// Whether the hook that declares `purpose` is in.
#[inline(always)]
pub(crate) fn is_declared(purpose: &Purpose<'_>) -> bool {
    match purpose {
        Purpose::Fault(_) => Hook::Fault.is_in(),
        Purpose::Process(_) => Hook::Process.is_in(),
        Purpose::PageCache => Hook::PageCache.is_in(),
        Purpose::SwapIn(..) | Purpose::SwapShmem(_) | Purpose::SwapSlot(_) => Hook::Swap.is_in(),
        Purpose::Move(_) => Hook::Move.is_in(),
        _ => true,
    }
}

static FILES: [File; 1] = [File::new(Place::Debugfs, c"omit_hook").store(|write| {
    let hook = NAMES
        .iter()
        .position(|name| name.as_bytes() == trim(write.text));
    OMITTED.store(
        hook.ok_or_else(|| refuse!(EINVAL, "{} is no hook", Quoted(write.text)))?,
        Relaxed,
    );
    Ok(())
})];

pub(crate) fn register() -> Result {
    File::register(if BUILT { &FILES } else { &[] })
}
