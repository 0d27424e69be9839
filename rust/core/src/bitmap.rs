// SPDX-License-Identifier: GPL-2.0-only
//! Bitmaps. A position past the end reads as clear and ignores writes, so nothing here panics.

use core::ops::Range;

use crate::{Order, OutOfMemory, Table};

/// The order of the block that has a bit for each frame in one word.
pub(crate) const WORD: Order = Order(u64::BITS.ilog2());

/// The words that the block at this offset takes in a bitmap of frames, and its bits in each of them.
#[inline]
pub fn bits_of(offset: usize, order: Order) -> (Range<usize>, u64) {
    let first = offset / 64;
    match order < WORD {
        true => (first..first + 1, !(!0 << order.pages()) << (offset % 64)),
        false => (first..first + order.pages() / 64, !0),
    }
}

/// The positions of the set bits of `word`, lowest first.
#[inline]
pub fn ones(mut word: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        bit
    })
}

/// A flat bitmap.
pub(crate) struct Bitmap(Table<u64>);

impl Bitmap {
    pub(crate) fn new(bits: usize) -> Result<Bitmap, OutOfMemory> {
        Table::build(bits.div_ceil(64), |_| 0).map(Bitmap)
    }

    /// See [`Table::charged`].
    pub(crate) fn charged(bits: usize) -> Result<Bitmap, OutOfMemory> {
        Table::charged(bits.div_ceil(64), |_| 0).map(Bitmap)
    }

    #[inline]
    pub(crate) fn words(&self) -> &[u64] {
        &self.0
    }

    #[inline]
    pub(crate) fn word(&self, index: usize) -> u64 {
        self.0.get(index).copied().unwrap_or(0)
    }

    #[inline]
    pub(crate) fn get(&self, bit: usize) -> bool {
        self.word(bit / 64) >> (bit % 64) & 1 != 0
    }

    /// Sets or clears a bit, and tells whether its word became or ceased to be zero.
    #[inline]
    pub(crate) fn put(&mut self, bit: usize, value: bool) -> bool {
        let Some(word) = self.0.get_mut(bit / 64) else {
            return false;
        };
        let (mask, before) = (1 << (bit % 64), *word);
        *word = if value { before | mask } else { before & !mask };
        (before == 0) != (*word == 0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = usize> + '_ {
        self.0
            .iter()
            .enumerate()
            .flat_map(|(i, &word)| ones(word).map(move |bit| i * 64 + bit))
    }
}

/// A bitmap with summaries, which finds the next set bit in a step per level.
///
/// Bit `n` of a level is set if word `n` of the level below is not zero. The top is one word.
pub struct SummaryBitmap(Table<Bitmap>);

impl SummaryBitmap {
    /// This many clear bits.
    pub fn new(mut bits: usize) -> Result<SummaryBitmap, OutOfMemory> {
        let mut levels = Table::new();
        loop {
            levels.push(Bitmap::new(bits)?)?;
            if bits <= 64 {
                return Ok(SummaryBitmap(levels));
            }
            bits = bits.div_ceil(64);
        }
    }

    /// Whether a bit is set.
    #[inline]
    pub fn get(&self, bit: usize) -> bool {
        self.0.first().is_some_and(|level| level.get(bit))
    }

    /// Sets or clears a bit.
    #[inline]
    pub fn put(&mut self, mut bit: usize, value: bool) {
        for level in self.0.iter_mut() {
            if !level.put(bit, value) {
                return;
            }
            bit /= 64;
        }
    }

    /// The lowest set bit at or above `bit`.
    pub fn at_or_above(&self, mut bit: usize) -> Option<usize> {
        let lowest = |word: u64| word.trailing_zeros() as usize;
        for (height, level) in self.0.iter().enumerate() {
            let word = level.word(bit / 64) & (!0 << (bit % 64));
            if word != 0 {
                let below = self.0.get(..height)?.iter().rev();
                let start = bit & !63 | lowest(word);
                return Some(below.fold(start, |at, level| at << 6 | lowest(level.word(at))));
            }
            bit = bit / 64 + 1;
        }
        None
    }

    /// The highest set bit at or below `bit`.
    pub fn at_or_below(&self, mut bit: usize) -> Option<usize> {
        let highest = |word: u64| (word | 1).ilog2() as usize;
        for (height, level) in self.0.iter().enumerate() {
            let word = level.word(bit / 64) & (!0 >> (63 - bit % 64));
            if word != 0 {
                let below = self.0.get(..height)?.iter().rev();
                let start = bit & !63 | highest(word);
                return Some(below.fold(start, |at, level| at << 6 | highest(level.word(at))));
            }
            bit = (bit / 64).checked_sub(1)?;
        }
        None
    }
}
