// SPDX-License-Identifier: GPL-2.0-only
//! Whether so many pages are restricted that others do well to keep out of their colours.

use core::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_sys::lazy::Once;

/// With so many for each colour of the machine, they overfill an eighth of a cache of 16 ways twice.
const PAGES_PER_COLOR: isize = 4;

static PAGES: AtomicIsize = AtomicIsize::new(0);
static COLORS: AtomicIsize = AtomicIsize::new(1);
static IS_ON: AtomicBool = AtomicBool::new(false);
static LISTENER: Once<fn()> = Once::new();

/// See the module's description. It ends at half the number of pages at which it starts.
#[inline(always)]
pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

/// Has `listener` called each time that it starts. That can be under a spinlock.
pub fn listen(listener: fn()) -> Result {
    LISTENER.set(listener).map(drop)
}

/// No page is known to be restricted any more.
pub(crate) fn reset() {
    PAGES.store(0, Relaxed);
    IS_ON.store(false, Relaxed);
}

/// How many colours the machine has.
pub fn colors() -> usize {
    COLORS.load(Relaxed) as usize
}

pub(crate) fn set_colors(colors: usize) {
    COLORS.store(colors as isize, Relaxed);
}

/// Counts restricted pages that have come or gone.
#[inline(never)]
pub(crate) fn add(pages: isize) {
    if pages == 0 {
        return;
    }
    let all = PAGES.fetch_add(pages, Relaxed) + pages;
    let start = PAGES_PER_COLOR * COLORS.load(Relaxed);
    match is_on() {
        true if all < start / 2 => IS_ON.store(false, Relaxed),
        false if all >= start => {
            IS_ON.store(true, Relaxed);
            LISTENER.get().inspect(|listener| listener());
        }
        _ => {}
    }
}
