// SPDX-License-Identifier: GPL-2.0-only
//! Ranks a word of frames at a time, in a [`super::Tree`] that has no classes to sort by. Its leaves
//! are runs of adjacent frames, so whole blocks can be found by arithmetic on the bitmap.

use pagewright_core::bitmap::ones;
use pagewright_core::Order;

use super::minima::{Minima, EMPTY};
use super::Counts;

/// The order of the block that fills a word.
pub(super) const WORD: Order = Order(6);

/// The first bit of each aligned block of this order whose bits are all set.
#[inline]
fn whole(bits: u64, order: Order) -> u64 {
    const FIRSTS: [u64; 6] = [
        0x5555_5555_5555_5555,
        0x1111_1111_1111_1111,
        0x0101_0101_0101_0101,
        0x0001_0001_0001_0001,
        0x0000_0001_0000_0001,
        1,
    ];
    let halves = FIRSTS.iter().take(order.index()).enumerate();
    halves.fold(bits, |bits, (half, firsts)| {
        bits & bits >> (1 << half) & firsts
    })
}

/// One window, as a ranking of an order up to [`WORD`] sees it.
pub(super) struct Window<'a, K> {
    /// A bit for each free frame.
    pub(super) free: &'a [u64],
    pub(super) counts: Counts<'a>,
    pub(super) order: Order,
    /// Turns wear into what the leaves hold.
    pub(super) key: K,
    pub(super) first_leaf: usize,
    /// A leaf has the frames of a block of this order.
    pub(super) leaf_order: Order,
}

impl<K: Fn(u32) -> u32> Window<'_, K> {
    #[inline]
    fn key_at(&self, frame: usize) -> u32 {
        (self.key)(self.counts.of_block(frame, self.order))
    }

    /// The least key in the leaf that starts at a frame, or the first that is at most `enough`.
    fn rescan(&self, first: usize, part: u64, enough: u32) -> u32 {
        let words = self.free.iter().enumerate().skip(first / 64);
        let mut least = EMPTY;
        for (word, &bits) in words.take(self.leaf_order.pages().div_ceil(64)) {
            for bit in ones(whole(bits, self.order) & part) {
                least = least.min(self.key_at(word * 64 + bit));
                if least <= enough {
                    return least;
                }
            }
        }
        least
    }

    /// Ranks the blocks that have a `changed` frame of one word in them, and tells whether any of
    /// them is or was free. The `flipped` frames have come or gone.
    #[inline]
    pub(super) fn rank(
        &self,
        minima: &mut Minima,
        word: usize,
        flipped: u64,
        changed: u64,
    ) -> bool {
        let (now, touched) = (
            self.free.get(word).copied().unwrap_or(0),
            !whole(!changed, self.order),
        );
        let [is_free, was_free] = [now, now ^ flipped].map(|it| whole(it, self.order) & touched);
        let (width, mut left) = (self.leaf_order.pages().min(64), is_free | was_free);
        while let Some(bit) = ones(left).next() {
            let part = !0 >> (64 - width) << (bit & !(width - 1));
            let place = (word * 64 + bit) >> self.leaf_order.bits();
            let old = minima.leaf(self.first_leaf + place);
            let own = ones(is_free & part).map(|bit| self.key_at(word * 64 + bit));
            let own = own.min().unwrap_or(EMPTY);
            // Nothing in the leaf is below `old`, except blocks that are still to be ranked.
            let least = if was_free & part == 0 || own <= old {
                own.min(old)
            } else {
                self.rescan(place << self.leaf_order.bits(), part, old)
            };
            minima.set(self.first_leaf + place, least);
            left &= !part;
        }
        is_free | was_free != 0
    }
}
