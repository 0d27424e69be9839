// SPDX-License-Identifier: GPL-2.0-only
//! The decisions of the contiguous heap, free of the kernel: where the areas go at boot, where a
//! buffer goes in them, and what to do when the pages there cannot be had. Cargo and Kbuild compile
//! the same source.

#![forbid(unsafe_code)]

pub mod boot;
pub mod names;
mod pool;
mod route;

use core::ops::Range;

use pagewright_core::{Order, PfnRange};

pub use pool::{Alignment, Bounds, Pool, Request, Sizes};
pub use route::{obtain, Lender, Trouble};

/// Why a request got no buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// It is empty, or longer than any stretch of adjacent areas within its bounds.
    Size,
    /// Too few pages are free.
    Full,
    /// Enough pages are free, but not in one run.
    Fragmented,
    /// Every run that would do has a page whose borrower cannot be moved.
    Busy,
    /// It would take a group past its limit.
    Quota,
    /// The caller was killed.
    Killed,
    /// There was no memory to move the borrowers to, or for bookkeeping.
    Memory,
}

/// The pages of a mapping, counted from its first, that huge pages of order `huge` can cover.
/// `virtual_page` is the mapping's address in pages. The range is `0..0` if there are none.
pub fn huge_part(virtual_page: usize, frames: PfnRange, huge: Order) -> Range<usize> {
    let (start, end) = (frames.start.align_up(huge), frames.end.align_down(huge));
    if virtual_page % huge.pages() == frames.start.offset_in(huge) && start < end {
        start - frames.start..end - frames.start
    } else {
        0..0
    }
}
