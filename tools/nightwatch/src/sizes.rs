// SPDX-License-Identifier: GPL-2.0-only
//! Size classes, and the table that places small chunks without a look at the call stack.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};

use crate::LARGE;

const STEP: usize = 16;
const SMALL_CLASSES: usize = LARGE / STEP + 1;
const CLASSES: usize = SMALL_CLASSES + usize::BITS as usize;
const CACHE_LINE: usize = 64;

/// Small sizes in steps of 16 bytes, then large ones by powers of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class(u16);

impl Class {
    pub fn of(size: usize) -> Class {
        let large = || SMALL_CLASSES + size.ilog2() as usize;
        Class(if size < LARGE { size.div_ceil(STEP).max(1) } else { large() } as u16)
    }

    pub fn is_small(self) -> bool {
        usize::from(self.0) < SMALL_CLASSES
    }

    /// The smallest and the largest size.
    pub fn sizes(self) -> (usize, usize) {
        match usize::from(self.0) {
            small @ ..SMALL_CLASSES => (small * STEP - (STEP - 1), (small * STEP).min(LARGE - 1)),
            large => (
                1 << (large - SMALL_CLASSES),
                usize::MAX >> (usize::BITS as usize - 1 - (large - SMALL_CLASSES)),
            ),
        }
    }

    /// Whether the monitor can tell a sweep through a chunk from a look at one line of it.
    pub fn spans_pages(self, page: usize) -> bool {
        self.sizes().0 > page
    }

    /// How much of `bytes` in such chunks has certainly been touched when each of them has.
    pub fn surely_touched(self, bytes: usize, page: usize) -> usize {
        match self.spans_pages(page) {
            true => bytes,
            false => bytes / self.sizes().1.div_ceil(CACHE_LINE),
        }
    }
}

/// What the contexts of one small class predict. A large class's entry stays open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Open,
    Restricted,
    /// They disagree, so the call stack has to be looked at.
    Mixed,
}

/// Read without the ledger's lock, and written with it.
pub struct SizeTable {
    entries: [AtomicU8; CLASSES],
    /// How many more samples of each class to pass over.
    skips: [AtomicU8; CLASSES],
    in_use: AtomicBool,
}

impl SizeTable {
    pub const fn new() -> SizeTable {
        SizeTable {
            entries: [const { AtomicU8::new(Entry::Open as u8) }; CLASSES],
            skips: [const { AtomicU8::new(0) }; CLASSES],
            in_use: AtomicBool::new(false),
        }
    }

    /// Whether any entry may be other than open.
    pub fn is_in_use(&self) -> bool {
        self.in_use.load(Relaxed)
    }

    pub fn set_in_use(&self, in_use: bool) {
        self.in_use.store(in_use, Relaxed);
    }

    pub fn get(&self, class: Class) -> Entry {
        match self.entries[usize::from(class.0)].load(Acquire) {
            0 => Entry::Open,
            1 => Entry::Restricted,
            _ => Entry::Mixed,
        }
    }

    pub fn set(&self, class: Class, entry: Entry) {
        self.entries[usize::from(class.0)].store(entry as u8, Release);
    }

    pub fn skip(&self, class: Class, samples: u8) {
        self.skips[usize::from(class.0)].store(samples, Relaxed);
    }

    /// Whether to pass over a sample. Threads that race here only pass over a few more.
    pub fn is_skipped(&self, class: Class) -> bool {
        let skips = &self.skips[usize::from(class.0)];
        skips.load(Relaxed).checked_sub(1).inspect(|&left| skips.store(left, Relaxed)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_lies_in_its_class() {
        for size in (1..3 * LARGE).chain([usize::MAX / 2, usize::MAX]) {
            let (class, (least, most)) = (Class::of(size), Class::of(size).sizes());
            assert!((least..=most).contains(&size), "{size}");
            assert_eq!(class.is_small(), size < LARGE);
        }
    }
}
