// SPDX-License-Identifier: GPL-2.0-only
//! A zone's free memory as it is for those whom exclusive groups keep out.
//!
//! The frames that the root may use are *common*, and all others are *withheld*. Linux's watermarks
//! ask without a lock how much is free and whether a large block is, so the answers are kept ready.

use crate::bitmap::{bits_of, WORD};
use crate::index::Kind;
use crate::{Class, Filter, Index, MigrateType, Order, OutOfMemory, Pfn, Placement, Shared, Table};

/// What is common in one block.
#[derive(Clone, Copy)]
struct Block {
    withheld_pages: u16,
    /// A bit for the order of its largest common part, or 0.
    largest_common: u16,
}

/// The common frames, prepared for counting.
pub struct Partition {
    common: Shared<Placement>,
    /// By order and coset.
    blocks: Table<Table<Block>>,
    /// Under a table, that is empty, and this has a bit for each common frame that the table lists.
    words: Table<u64>,
}

impl Partition {
    /// Prepares the root's placement.
    pub fn new(common: &Shared<Placement>) -> Result<Partition, OutOfMemory> {
        let (layout, mut blocks) = (common.layout(), Table::new());
        let tables = layout.maps().0.iter().filter_map(|map| map.table());
        let listed = Pfn(0).run_of(tables.map(|table| table.frames()).max().unwrap_or(0));
        let words = Table::collect(listed.blocks(WORD).map(|it| common.word_at(it.block(WORD))))?;
        let orders = Order::PAGE.through(layout.geometry().max_order);
        for order in orders.filter(|_| !layout.has_table()) {
            let depth = layout.depth(order);
            blocks.push(Table::build(layout.class_count() >> depth, |coset| {
                let class = Class((coset << depth) as u16);
                Block {
                    withheld_pages: (order.pages() - common.pages_in(class, order)) as u16,
                    largest_common: common
                        .largest_in(class, order)
                        .map_or(0, |part| part.pages() as u16),
                }
            })?)?;
        }
        Ok(Partition {
            common: common.clone(),
            blocks,
            words,
        })
    }

    /// Under a table, the common frames of the block at `pfn`.
    #[inline]
    fn pages_at(&self, pfn: Pfn, order: Order) -> usize {
        let (words, mask) = bits_of(pfn.0, order);
        match self.words.get(words) {
            Some(words) => words
                .iter()
                .map(|it| (it & mask).count_ones() as usize)
                .sum(),
            None => self.common.pages_at(pfn, order),
        }
    }

    /// The common frames.
    #[inline]
    pub fn common(&self) -> &Shared<Placement> {
        &self.common
    }
}

/// What is free, in a zone's CMA areas or outside them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stock {
    /// The free pages that are withheld.
    pub withheld_pages: usize,
    /// A bit for each order that the largest common part of some free block has.
    pub common_orders: u16,
    blocks: [u32; Order::COUNT],
}

impl Stock {
    /// Adds withheld pages, and `count` blocks whose largest common part has `common` pages.
    #[inline(always)]
    fn add(&mut self, withheld: isize, common: u16, count: isize) {
        self.withheld_pages = self.withheld_pages.wrapping_add_signed(withheld);
        if let Some(like) = self.blocks.get_mut(common.trailing_zeros() as usize) {
            *like = like.wrapping_add_signed(count as i32);
            self.common_orders = match like {
                0 => self.common_orders & !common,
                _ => self.common_orders | common,
            };
        }
    }
}

/// Follows a zone's free blocks beside its [`Index`]. All of it runs under the zone's lock.
pub struct Tally {
    partition: Shared<Partition>,
    /// The lists of this order and above have not been counted yet.
    uncounted: Order,
    stocks: [Stock; 2],
}

impl Tally {
    /// A tally that has counted nothing.
    pub fn new(partition: &Shared<Partition>) -> Tally {
        Tally {
            partition: partition.clone(),
            uncounted: Order::PAGE,
            stocks: Default::default(),
        }
    }

    /// The common frames.
    #[inline]
    pub fn common(&self) -> &Placement {
        &self.partition.common
    }

    /// Whether every list has been counted.
    #[inline]
    pub fn is_complete(&self) -> bool {
        self.uncounted > self.common().layout().geometry().max_order
    }

    /// Counts the lists of at least one more order. The lock can be dropped between calls.
    pub fn count_more(&mut self, index: &Index) {
        let mut order = self.uncounted;
        for migratetype in MigrateType::ALL {
            match &index.0 {
                Kind::Cosets(index) => {
                    for (class, count) in index.blocks(migratetype, order, Filter::default()) {
                        self.add(migratetype, order, class, count as isize);
                    }
                }
                Kind::Frames(index) => {
                    let common = index.free_in(self.common(), &[migratetype]);
                    self.add_frames(migratetype, index.free_pages(migratetype), common, 1);
                    order = index.layout().geometry().max_order;
                }
            }
        }
        self.uncounted = Order(order.0.wrapping_add(1));
    }

    /// A block has become `FREE`, or has ceased to be.
    #[inline]
    pub fn update<const FREE: bool>(
        &mut self,
        index: &Index,
        migratetype: MigrateType,
        order: Order,
        pfn: Pfn,
    ) {
        let sign = if FREE { 1 } else { -1 };
        match &index.0 {
            _ if order >= self.uncounted => {}
            Kind::Cosets(index) => {
                if let Some(class) = index.class_of(pfn) {
                    self.add(migratetype, order, class, sign);
                }
            }
            Kind::Frames(index) if index.has_memory(pfn) => {
                let common = self.partition.pages_at(pfn, order);
                self.add_frames(migratetype, order.pages(), common, sign);
            }
            Kind::Frames(_) => {}
        }
    }

    /// Under a table, each common frame counts as a block of its own.
    #[inline]
    fn add_frames(&mut self, migratetype: MigrateType, all: usize, common: usize, sign: isize) {
        let signed = |pages: usize| (pages as isize).wrapping_mul(sign);
        let stock = &mut self.stocks[usize::from(migratetype == MigrateType::Cma)];
        stock.add(signed(all.wrapping_sub(common)), 1, signed(common));
    }

    #[inline(always)]
    fn add(&mut self, migratetype: MigrateType, order: Order, class: Class, count: isize) {
        let coset = class.coset(self.partition.common.layout().depth(order));
        let blocks = self.partition.blocks.get(order.index());
        let Some(&block) = blocks.and_then(|blocks| blocks.get(coset)) else {
            return;
        };
        let stock = &mut self.stocks[usize::from(migratetype == MigrateType::Cma)];
        let pages = count.wrapping_mul(block.withheld_pages as isize);
        stock.add(pages, block.largest_common, count);
    }

    /// What is free outside CMA areas, and in them.
    #[inline]
    pub fn stocks(&self) -> &[Stock; 2] {
        &self.stocks
    }

    /// Whether a recount from `index` agrees, as far as this has counted.
    pub fn validate(&self, index: &Index) -> bool {
        let mut fresh = Tally::new(&self.partition);
        while fresh.uncounted < self.uncounted {
            fresh.count_more(index);
        }
        fresh.stocks == self.stocks
    }
}
