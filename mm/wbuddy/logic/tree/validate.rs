// SPDX-License-Identifier: GPL-2.0-only
//! Recounts a [`Tree`], for tests and the debug kernel.

use pagewright_core::{MigrateType, Order, Pfn};

use super::{Tree, EMPTY};

/// How a tree differs from the free lists and the counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// This free block is not in the tree.
    Missing(MigrateType, Order, Pfn),
    /// The tree has other frames of this migratetype too, or has miscounted them.
    Pages(MigrateType),
    /// A minimum for this migratetype and order is wrong.
    Minimum(MigrateType, Order),
}

impl Tree<'_> {
    /// Compares the tree with the free lists, which `blocks` walks, and with the counts.
    pub fn validate<I: Iterator<Item = Pfn>>(
        &mut self,
        blocks: impl Fn(MigrateType, Order) -> I,
    ) -> Result<(), Flaw> {
        self.settle();
        for migratetype in MigrateType::ALL {
            let mut pages = 0;
            for order in Order::PAGE.through(self.max_order) {
                for pfn in blocks(migratetype, order) {
                    let free = |(slot, offset)| self.free_block(migratetype, order, slot, offset);
                    self.locate(pfn).and_then(free).ok_or(Flaw::Missing(
                        migratetype,
                        order,
                        pfn,
                    ))?;
                    pages += order.pages();
                }
            }
            let bits: usize = self.free[migratetype as usize]
                .iter()
                .map(|w| w.count_ones() as usize)
                .sum();
            if pages != bits || pages != self.free_pages(migratetype) {
                return Err(Flaw::Pages(migratetype));
            }
            for ranking in self
                .rankings
                .iter()
                .filter(|ranking| ranking.ranks(migratetype))
            {
                let minima = &ranking.minima[migratetype as usize];
                let is_right = |coset: usize, leaf: usize| {
                    let blocks = self.leaf_blocks(ranking, migratetype, coset, leaf);
                    blocks
                        .map(|spot| ranking.key(spot.wear))
                        .min()
                        .unwrap_or(EMPTY)
                        == minima.leaf(leaf)
                };
                let leaves = |coset: usize| ranking.start(coset)..ranking.start(coset + 1);
                let mut cosets = 0..ranking.starts.len() - 1;
                if !minima.is_consistent()
                    || !cosets.all(|c| leaves(c).all(|leaf| is_right(c, leaf)))
                {
                    return Err(Flaw::Minimum(migratetype, ranking.order));
                }
            }
        }
        Ok(())
    }
}
