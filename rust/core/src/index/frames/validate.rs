// SPDX-License-Identifier: GPL-2.0-only
//! Recounts a [`FrameIndex`], for tests and the debug kernel.

use super::filed::{Filed, Tier};
use super::FrameIndex;
use crate::{Class, MigrateType, Mismatch, Order, Pfn};

impl FrameIndex {
    pub(crate) fn validate<I: Iterator<Item = Pfn>>(
        &self,
        blocks: impl Fn(MigrateType, Order) -> I,
    ) -> Result<(), Mismatch> {
        let mut heads = 0;
        for migratetype in MigrateType::ALL {
            let mut pages = 0;
            for order in Order::PAGE.through(self.frames.window) {
                for pfn in blocks(migratetype, order) {
                    if !self.contains(migratetype, order, pfn) {
                        return Err(Mismatch::Missing(migratetype, order, pfn));
                    }
                    (heads, pages) = (heads + 1, pages + order.pages());
                }
            }
            let words = self
                .frames
                .free
                .iter()
                .map(|words| words[migratetype as usize]);
            let bits: usize = words.map(|word| word.count_ones() as usize).sum();
            let is_filed = self.with_filed(|filed| Some(self.is_filed(filed, migratetype)));
            if [bits, self.free_pages(migratetype)] != [pages; 2] || is_filed != Some(true) {
                return Err(Mismatch::Pages(migratetype));
            }
        }
        match self.heads.iter().count() == heads {
            true => Ok(()),
            false => Err(Mismatch::Count(MigrateType::Movable, Order::PAGE)),
        }
    }

    /// Whether what is filed follows from the bits of the free frames.
    fn is_filed(&self, filed: &Filed, migratetype: MigrateType) -> bool {
        let frames = &self.frames;
        (0..self.capacities.len() as u16).map(Class).all(|class| {
            let mut all = 0;
            let are_right = (0..frames.pageblock_of(frames.free.len())).all(|pageblock| {
                let words = frames.words_of(pageblock);
                let is_whole = words
                    .clone()
                    .all(|word| frames.free_word(migratetype, word) == !0);
                let own = if is_whole { Tier::Whole } else { Tier::Partial };
                let pages: u32 = words
                    .map(|word| frames.free_of(migratetype, word, class).count_ones())
                    .sum();
                all += pages as usize;
                let is_right = |tier: Tier| {
                    filed.has(migratetype, class, tier, pageblock) == (pages > 0 && tier == own)
                };
                filed.tier(migratetype, pageblock) == own
                    && is_right(Tier::Partial)
                    && is_right(Tier::Whole)
            });
            are_right && all == filed.pages(migratetype, class)
        })
    }
}
