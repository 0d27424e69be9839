// SPDX-License-Identifier: GPL-2.0-only
//! Very large chunks, each in a mapping of its own.
//!
//! `mremap` grows one without copying it, and `mlockall` locks no more than was asked for. jemalloc
//! can do neither. The table needs no lock, so a fork handler can free such a chunk too.

use std::ffi::c_void;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::{os, Mapping};

/// jemalloc too gives a chunk of this size back to the kernel as soon as it is freed.
pub const SMALLEST: usize = 8 << 20;

const FREE: usize = 0;
/// The slot's addresses are changing, and the old ones may already be someone else's.
const CHANGING: usize = 1;

/// The record of one such chunk.
pub struct Slot {
    start: AtomicUsize,
    len: AtomicUsize,
}

/// Any further chunks are jemalloc's.
static SLOTS: [Slot; 256] =
    [const { Slot { start: AtomicUsize::new(FREE), len: AtomicUsize::new(0) } }; 256];
/// No slot from this one on has ever been used.
static USED: AtomicUsize = AtomicUsize::new(0);

fn used() -> &'static [Slot] {
    &SLOTS[..USED.load(SeqCst).min(SLOTS.len())]
}

/// The record of a live block, if it is such a chunk.
#[inline]
pub fn find(address: usize) -> Option<&'static Slot> {
    let may_be = address & 0xfff == 0 && address != FREE;
    may_be.then(|| used().iter().find(|slot| slot.start.load(SeqCst) == address))?
}

/// The bytes of all of them.
pub fn total() -> usize {
    used().iter().map(Slot::len).sum()
}

/// A new chunk of zeroes.
pub fn create(size: usize, mapping: Mapping) -> Option<&'static Slot> {
    let len = size.checked_next_multiple_of(os::page_size())?;
    let take = |slot: &Slot| slot.start.compare_exchange(FREE, CHANGING, SeqCst, SeqCst).is_ok();
    let number = SLOTS.iter().position(take)?;
    USED.fetch_max(number + 1, SeqCst);
    let (slot, start) = (&SLOTS[number], os::map_exactly(len, mapping));
    slot.set(start.unwrap_or(FREE), start.map_or(0, |_| len));
    start.map(|_| slot)
}

impl Slot {
    fn set(&self, start: usize, len: usize) {
        self.len.store(len, SeqCst);
        self.start.store(start, SeqCst);
    }

    pub fn start(&self) -> usize {
        self.start.load(SeqCst)
    }

    pub fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    /// False if Linux refuses, as it does once advice or locking has split the mapping.
    ///
    /// # Safety
    ///
    /// The chunk is the caller's, who goes by [`Slot::start`] afterwards.
    pub unsafe fn resize(&self, size: usize) -> bool {
        let Some(new) = size.checked_next_multiple_of(os::page_size()) else { return false };
        let (start, len) = (self.start.swap(CHANGING, SeqCst), self.len());
        // SAFETY: by the contract.
        let moved = unsafe { libc::mremap(start as *mut c_void, len, new, libc::MREMAP_MAYMOVE) };
        match moved {
            libc::MAP_FAILED => self.set(start, len),
            _ => self.set(moved as usize, new),
        }
        moved != libc::MAP_FAILED
    }

    /// # Safety
    ///
    /// The chunk is the caller's, and is not used again.
    pub unsafe fn unmap(&self) {
        let (start, len) = (self.start(), self.len());
        self.set(FREE, 0);
        // SAFETY: by the contract.
        unsafe { libc::munmap(start as *mut c_void, len) };
    }
}
