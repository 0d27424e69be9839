// SPDX-License-Identifier: GPL-2.0-only
//! Keeps a [`Tree`] in step with the free lists and the counts.
//!
//! The buddy allocator reports a split or a merge as many blocks that come and go. These only flip
//! bits; [`Tree::settle`] then ranks the net difference, which is the frames taken or given back.

use pagewright_core::bitmap::{bits_of, ones};
use pagewright_core::{MigrateType, Order, Pfn};

use super::super::flat;
use super::{Ranking, Tree, EMPTY};

impl Tree<'_> {
    #[inline]
    fn unsettle(&mut self, slot: usize, migratetypes: u8) {
        if self.unsettled.0 != slot {
            self.settle();
        }
        self.unsettled = (slot, self.unsettled.1 | migratetypes);
    }

    /// Records that a block has joined a free list. Doing so twice is harmless.
    pub fn insert(&mut self, migratetype: MigrateType, order: Order, pfn: Pfn) {
        self.mark::<true>(migratetype, order, pfn);
    }

    /// Records that a block has left one, with the same tolerance.
    pub fn remove(&mut self, migratetype: MigrateType, order: Order, pfn: Pfn) {
        self.mark::<false>(migratetype, order, pfn);
    }

    #[inline]
    fn mark<const FREE: bool>(&mut self, migratetype: MigrateType, order: Order, pfn: Pfn) {
        let Some((slot, offset)) = self.locate(pfn) else {
            return;
        };
        self.unsettle(slot, 1 << migratetype as u8);
        let ((words, mask), migratetype) = (bits_of(offset, order), migratetype as usize);
        let all = self.free[migratetype]
            .get_mut(slot * self.words..)
            .and_then(|w| w.get_mut(words.clone()));
        let Some((all, flipped)) = all.zip(self.flipped[migratetype].get_mut(words)) else {
            return;
        };
        for (word, flipped) in all.iter_mut().zip(flipped) {
            let flips = mask & if FREE { !*word } else { *word };
            (*word, *flipped) = (*word ^ flips, *flipped ^ flips);
        }
    }

    /// Ranks again the free frames, in the window around `pfn`, whose counts have risen.
    pub fn refresh(&mut self, pfn: Pfn) {
        if let Some((slot, _)) = self.locate(pfn) {
            self.unsettle(slot, 0xf);
            self.settle();
        }
    }

    /// Ranks what has been marked.
    #[inline]
    pub fn settle(&mut self) {
        let migratetypes = core::mem::take(&mut self.unsettled.1);
        for migratetype in MigrateType::ALL
            .into_iter()
            .filter(|&migratetype| migratetypes >> migratetype as u8 & 1 != 0)
        {
            self.settle_migratetype(self.unsettled.0, migratetype);
        }
    }

    #[inline(never)]
    fn settle_migratetype(&mut self, slot: usize, migratetype: MigrateType) -> Option<()> {
        let counts = self.slots.get(slot)?.counts;
        for word in 0..self.words {
            let now = *self.free[migratetype as usize].get(slot * self.words + word)?;
            let flipped = *self.flipped[migratetype as usize].get(word)?;
            let changed = flipped | counts.take_risen(word, now);
            if changed == 0 {
                continue;
            }
            let pages = &mut self.free_pages[migratetype as usize];
            *pages = pages.wrapping_add((flipped & now).count_ones() as usize);
            *pages = pages.wrapping_sub((flipped & !now).count_ones() as usize);
            if migratetype == MigrateType::Movable {
                self.rank(self.max_order.index() + 1, migratetype, slot, word, changed);
            }
            // A block that neither is nor was free is not part of a larger one that is or was.
            let _ = (0..=self.max_order.index())
                .all(|order| self.rank(order, migratetype, slot, word, changed));
        }
        self.flipped[migratetype as usize].fill(0);
        Some(())
    }

    /// Ranks the blocks of one ranking that have a `changed` frame of one word in them, and tells
    /// whether any of them is or was free.
    fn rank(
        &mut self,
        number: usize,
        migratetype: MigrateType,
        slot: usize,
        word: usize,
        changed: u64,
    ) -> bool {
        if let Some(any) = self.rank_flat(number, migratetype, slot, word, changed) {
            return any;
        }
        let (mut left, mut any) = (changed, false);
        while let Some((ranking, bit)) = self.rankings.get(number).zip(ones(left).next()) {
            let offset = (word * 64 + bit) & !ranking.order.bits().mask();
            left &= !bits_of(offset, ranking.order).1;
            if let Some((leaf, key)) = self.new_minimum(ranking, migratetype, slot, offset) {
                any = true;
                if let Some(ranking) = self.rankings.get_mut(number) {
                    ranking.minima[migratetype as usize].set(leaf, key);
                }
            }
        }
        any
    }

    /// [`Tree::rank`], where [`flat`] can do it.
    #[inline]
    fn rank_flat(
        &mut self,
        number: usize,
        migratetype: MigrateType,
        slot: usize,
        word: usize,
        changed: u64,
    ) -> Option<bool> {
        let ranking = self.rankings.get_mut(number)?;
        let (order, first) = (ranking.order, ranking.first);
        let leaf_order = Order(order.0 + ranking.leaf_bits.0);
        if self.layout.class_count() > 1 || order > flat::WORD || leaf_order > self.max_order {
            return None;
        }
        let migratetype = migratetype as usize;
        let window = flat::Window {
            free: self.free[migratetype].get(slot * self.words..(slot + 1) * self.words)?,
            counts: self.slots.get(slot)?.counts,
            order,
            key: |wear: u32| first.key(wear),
            first_leaf: slot << (self.max_order.bits() - leaf_order.bits()),
            leaf_order,
        };
        let flipped = *self.flipped[migratetype].get(word)?;
        Some(window.rank(&mut ranking.minima[migratetype], word, flipped, changed))
    }

    /// A changed block's leaf and what that should hold, if the block is or was free.
    fn new_minimum(
        &self,
        ranking: &Ranking,
        migratetype: MigrateType,
        slot: usize,
        offset: usize,
    ) -> Option<(usize, u32)> {
        let (words, mask) = bits_of(offset, ranking.order);
        let now = self.free[migratetype as usize]
            .get(slot * self.words..)?
            .get(words.clone())?;
        let flipped = self.flipped[migratetype as usize].get(words)?;
        let is_free = now.iter().all(|word| word & mask == mask);
        let was_free = now
            .iter()
            .zip(flipped)
            .all(|(word, flips)| (word ^ flips) & mask == mask);
        if !is_free && !was_free {
            return None;
        }
        let (window, (coset, index)) =
            (self.slots.get(slot)?, self.place_of(ranking, slot, offset)?);
        let leaf = ranking.start(coset) + (index >> ranking.leaf_bits);
        let old = ranking.minima[migratetype as usize].leaf(leaf);
        let own = || ranking.key(window.counts.of_block(offset, ranking.order));
        let own = if is_free { own() } else { EMPTY };
        if !was_free || own <= old {
            return Some((leaf, own.min(old)));
        }
        // Nothing in the leaf is below `old`, except blocks that are still to be ranked.
        let mut least = EMPTY;
        for spot in self.leaf_blocks(ranking, migratetype, coset, leaf) {
            least = least.min(ranking.key(spot.wear));
            if least <= old {
                break;
            }
        }
        Some((leaf, least))
    }
}
