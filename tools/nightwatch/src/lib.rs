// SPDX-License-Identifier: GPL-2.0-only
//! NightWatch: an allocator that finds the chunks which pollute the last-level cache and confines
//! them to a few cache colours.
//!
//! ```
//! #[global_allocator]
//! static ALLOCATOR: nightwatch_alloc::NightWatch = nightwatch_alloc::NightWatch;
//!
//! assert_eq!(vec![1u8; 1 << 20].len(), 1 << 20);
//! ```
//!
//! A request goes from [`raw`] to the predictor, which picks one of jemalloc's two heaps by what
//! the ledger knows of the call stack. The monitor thread watches the ledger's chunks, gives
//! verdicts and moves what was misplaced.
//!
//! There is one lock, the ledger's. It is taken before jemalloc's and never by a fast path.

mod context;
mod first_pages;
mod heap;
mod ledger;
mod mapped;
mod monitor;
mod os;
mod predictor;
pub mod raw;
mod report;
mod report_file;
mod runtime;
mod settings;
mod sizes;
mod stack;
mod thread;

use std::alloc::{GlobalAlloc, Layout};

/// Every chunk of this size is recorded. Smaller ones are sampled.
const LARGE: usize = 64 << 10;

/// The kernel's two kinds of mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mapping {
    Open,
    Restricted,
}

/// The allocator, for `#[global_allocator]`.
#[derive(Clone, Copy, Debug, Default)]
pub struct NightWatch;

/// Whether plain `malloc` aligns well enough.
#[inline]
fn is_natural(size: usize, align: usize) -> bool {
    align <= size.min(16)
}

// SAFETY: the functions of `raw` give distinct blocks of the size and alignment asked for, or null.
unsafe impl GlobalAlloc for NightWatch {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_natural(layout.size(), layout.align()) {
            raw::malloc(layout.size()).cast()
        } else {
            raw::aligned(layout, false).cast()
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        raw::aligned(layout, true).cast()
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller gives up a block of this allocator.
        unsafe { raw::free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller owns `block`, which has `layout`, and vouches for the new layout.
        unsafe {
            if is_natural(size, layout.align()) {
                return raw::realloc(block.cast(), size).cast();
            }
            let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            new
        }
    }
}

/// A xorshift generator, for jitter. Its state is never 0.
#[derive(Clone, Copy, Debug)]
struct Random(u64);

impl Random {
    const SEED: Random = Random(0x9e37_79b9_7f4a_7c15);

    fn below(&mut self, limit: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        ((u128::from(self.0) * limit as u128) >> 64) as usize
    }
}
