// SPDX-License-Identifier: GPL-2.0-only
//! Write counts, which any context may raise without a lock.

use core::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use pagewright_core::Order;

/// The counts of a run of frames, which are numbered from 0. A count never goes down.
#[derive(Clone, Copy)]
pub struct Counts<'a> {
    /// One for each frame.
    pub writes: &'a [AtomicU32],
    /// A bit for each frame whose count has risen since a [`super::Tree`] last saw it free.
    pub risen: &'a [AtomicU64],
}

impl Counts<'_> {
    /// A frame's count.
    #[inline]
    pub fn get(&self, frame: usize) -> u32 {
        self.writes
            .get(frame)
            .map_or(0, |count| count.load(Relaxed))
    }

    /// The wear of a block: the highest count in it, since that frame fails first.
    #[inline]
    pub fn of_block(&self, first: usize, order: Order) -> u32 {
        let block = self.writes.get(first..first.wrapping_add(order.pages()));
        block
            .unwrap_or_default()
            .iter()
            .map(|count| count.load(Relaxed))
            .max()
            .unwrap_or(0)
    }

    /// Adds to a frame's count, which stops at `u32::MAX`.
    #[inline]
    pub fn add(&self, frame: usize, writes: u32) {
        self.change(frame, |count| count.saturating_add(writes));
    }

    /// Makes a frame's count at least `least`.
    pub fn raise(&self, frame: usize, least: u32) {
        self.change(frame, |count| count.max(least));
    }

    #[inline]
    fn change(&self, frame: usize, new: impl Fn(u32) -> u32) {
        let Some((count, risen)) = self.writes.get(frame).zip(self.risen.get(frame / 64)) else {
            return;
        };
        if count
            .fetch_update(Relaxed, Relaxed, |old| Some(new(old)).filter(|&n| n > old))
            .is_ok()
        {
            risen.fetch_or(1 << (frame % 64), Release);
        }
    }

    /// Clears the bits of `mask` in one word of `risen`, and returns those that were set.
    #[inline]
    pub(super) fn take_risen(&self, word: usize, mask: u64) -> u64 {
        let risen = self
            .risen
            .get(word)
            .filter(|risen| risen.load(Relaxed) & mask != 0);
        risen.map_or(0, |risen| risen.fetch_and(!mask, AcqRel) & mask)
    }
}
