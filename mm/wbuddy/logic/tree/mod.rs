// SPDX-License-Identifier: GPL-2.0-only
//! One zone's free frames, ranked by wear.
//!
//! For each order and migratetype, the aligned blocks are numbered coset by coset and cut into leaves, and
//! a tree of minima holds the least wear of a wholly free block in each leaf. The blocks that a
//! filter accepts are thus a few ranges of leaves.
//!
//! A map that is a table has no cosets. There each class has its own leaves for single frames, each
//! for those of the class in one stretch of memory, and larger blocks are ranked without classes.
//!
//! Except for [`Tree::new`] and [`Tree::validate`], everything here runs under the zone's lock.

mod search;
mod upkeep;
mod validate;

use core::ops::Range;

use pagewright_core::bitmap::{bits_of, ones};
use pagewright_core::{
    Bits, Class, Layout, MigrateType, Order, OutOfMemory, Pfn, PfnRange, Shared, Table,
};

use super::minima::{Minima, EMPTY};
use super::Counts;

pub use validate::Flaw;

/// A wholly free, aligned block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spot {
    /// Its first frame.
    pub frame: Pfn,
    /// See [`Counts::of_block`].
    pub wear: u32,
}

/// A window that has memory.
struct Slot<'a> {
    first: Pfn,
    class: u16,
    counts: Counts<'a>,
}

/// Which blocks come first.
#[derive(Clone, Copy, PartialEq, Eq)]
enum First {
    LeastWorn,
    MostWorn,
}

impl First {
    #[inline]
    fn key(self, wear: u32) -> u32 {
        let wear = wear.min(EMPTY - 1);
        match self {
            First::LeastWorn => wear,
            First::MostWorn => EMPTY - 1 - wear,
        }
    }
}

/// The ranking of the blocks of one order.
struct Ranking {
    order: Order,
    first: First,
    depth: Bits,
    rest_bits: Bits,
    cosets: usize,
    /// A leaf stands for `1 << leaf_bits` blocks.
    leaf_bits: Bits,
    /// Each coset's first leaf, and at last the number of leaves.
    starts: Table<u32>,
    minima: [Minima; 4],
}

impl Ranking {
    #[inline]
    fn key(&self, wear: u32) -> u32 {
        self.first.key(wear)
    }

    #[inline]
    fn start(&self, coset: usize) -> usize {
        self.starts.get(coset).map_or(0, |&leaf| leaf as usize)
    }

    /// Only movable frames are ever asked for with the most worn first.
    fn ranks(&self, migratetype: MigrateType) -> bool {
        self.first == First::LeastWorn || migratetype == MigrateType::Movable
    }
}

/// See the module's description. Searches see the state as of the last [`Tree::settle`].
pub struct Tree<'a> {
    layout: Shared<Layout>,
    max_order: Order,
    first_window: usize,
    /// Each window's place in `slots`, or `u32::MAX`.
    windows: Table<u32>,
    /// Sorted by coset, and then by address.
    slots: Table<Slot<'a>>,
    /// Where each window-sized coset starts in `slots`, and at last the number of slots.
    slot_starts: Table<usize>,
    /// The words that a bit for each frame of a window takes.
    words: usize,
    /// For each migratetype, a bit for each free frame, slot by slot.
    free: [Table<u64>; 4],
    free_pages: [usize; 4],
    /// One for each order, and then order 0 with the most worn first.
    rankings: Table<Ranking>,
    /// The slot that has changes which are not ranked yet, and a bit for each migratetype with some.
    unsettled: (usize, u8),
    /// For each migratetype, the bits of that slot that have flipped.
    flipped: [Table<u64>; 4],
    /// For each migratetype, the frame that was last handed out.
    pub(super) last: [Pfn; 4],
}

/// The coset of the windows that have blocks of this one.
#[inline]
fn window_coset(layout: &Layout, depth: Bits, coset: usize) -> usize {
    match layout.has_table() {
        true => 0,
        false => coset << depth >> layout.window_depth(),
    }
}

fn per_migratetype<T>(
    make: impl Fn(MigrateType) -> Result<T, OutOfMemory>,
) -> Result<[T; 4], OutOfMemory> {
    let [a, b, c, d] = MigrateType::ALL.map(make);
    Ok([a?, b?, c?, d?])
}

impl<'a> Tree<'a> {
    /// An empty tree for those windows in `span` that have `counts`. It ignores all other blocks.
    #[inline(never)]
    pub fn new(
        layout: &Shared<Layout>,
        span: PfnRange,
        counts: impl Fn(Pfn) -> Option<Counts<'a>>,
    ) -> Result<Tree<'a>, OutOfMemory> {
        let max_order = layout.geometry().max_order;
        let (first_window, top) = (span.start.block_number(max_order), layout.depth(max_order));
        let slot = |first: Pfn| {
            Some(Slot {
                first,
                class: if layout.has_table() {
                    0
                } else {
                    layout.class_of(first).0
                },
                counts: counts(first)?,
            })
        };
        let coset = |slot: &Slot<'_>| Class(slot.class).coset(top);
        let mut slots = Table::collect(layout.windows(span).filter_map(slot))?;
        pagewright_core::sort_by(&mut slots, |slot| (coset(slot), slot.first));
        let start = |first: usize| slots.partition_point(|slot| coset(slot) < first);
        let slot_starts = Table::build((layout.class_count() >> top) + 1, start)?;
        let mut windows = Table::collect(layout.windows(span).map(|_| u32::MAX))?;
        for (number, slot) in slots.iter().enumerate() {
            windows[slot.first.block_number(max_order) - first_window] = number as u32;
        }

        let ranking = |order: Order, first: First| {
            let (depth, rest_bits) = (layout.depth(order), layout.rest_bits(order));
            // Smaller leaves are quicker to rescan, and take more memory.
            let (all, stretch) = (layout.class_count(), 5 + layout.class_count().ilog2());
            let (cosets, leaf_bits) = match (order, layout.has_table()) {
                (Order::PAGE, true) => (all, stretch.min(max_order.0)),
                (Order::PAGE, false) => (all, 5),
                (_, has_table) => (
                    if has_table { 1 } else { all >> depth },
                    8u32.saturating_sub(order.0).min(6),
                ),
            };
            let (leaf_bits, mut leaves) = (Bits(leaf_bits), 0);
            let starts = Table::build(cosets + 1, |coset| {
                let (start, high) = (leaves, window_coset(layout, depth, coset));
                let slots = slot_starts
                    .get(high + 1)
                    .filter(|_| coset < cosets)
                    .map_or(0, |end| end - slot_starts[high]);
                leaves += (slots << rest_bits).div_ceil(leaf_bits.values());
                start as u32
            })?;
            let size = |migratetype: MigrateType| {
                if first == First::LeastWorn || migratetype == MigrateType::Movable {
                    leaves
                } else {
                    0
                }
            };
            let minima = per_migratetype(|migratetype| Minima::new(size(migratetype)))?;
            Ok(Ranking {
                order,
                first,
                depth,
                rest_bits,
                cosets,
                leaf_bits,
                starts,
                minima,
            })
        };
        let mut rankings = Table::new();
        Order::PAGE
            .through(max_order)
            .try_for_each(|order| rankings.push(ranking(order, First::LeastWorn)?))?;
        rankings.push(ranking(Order::PAGE, First::MostWorn)?)?;

        let words = max_order.pages().div_ceil(64);
        Ok(Tree {
            layout: layout.clone(),
            max_order,
            first_window,
            windows,
            free: per_migratetype(|_| Table::build(slots.len() * words, |_| 0))?,
            slots,
            slot_starts,
            words,
            free_pages: [0; 4],
            rankings,
            unsettled: (0, 0),
            flipped: per_migratetype(|_| Table::build(words, |_| 0))?,
            last: [Pfn(0); 4],
        })
    }

    /// The layout that the tree sorts by.
    pub fn layout(&self) -> &Shared<Layout> {
        &self.layout
    }

    /// How many free pages of this migratetype there are.
    pub fn free_pages(&self, migratetype: MigrateType) -> usize {
        self.free_pages[migratetype as usize]
    }

    /// The wear of the block of this order around `pfn`, free or not.
    pub fn wear_of(&self, pfn: Pfn, order: Order) -> Option<u32> {
        let (slot, offset) = self.locate(pfn.align_down(order))?;
        Some(self.slots.get(slot)?.counts.of_block(offset, order))
    }

    /// A frame's slot, and its offset in the window.
    #[inline]
    fn locate(&self, pfn: Pfn) -> Option<(usize, usize)> {
        let order = self.max_order;
        let slot = *self
            .windows
            .get(pfn.block_number(order).wrapping_sub(self.first_window))?;
        (slot != u32::MAX).then_some((slot as usize, pfn.offset_in(order)))
    }

    #[inline]
    fn slots_of(&self, ranking: &Ranking, coset: usize) -> Range<usize> {
        let high = window_coset(&self.layout, ranking.depth, coset);
        let start = |high: usize| self.slot_starts.get(high).copied().unwrap_or(0);
        start(high)..start(high + 1)
    }

    /// The block at this offset of a slot, if it is wholly free.
    #[inline]
    fn free_block(
        &self,
        migratetype: MigrateType,
        order: Order,
        slot: usize,
        offset: usize,
    ) -> Option<Spot> {
        let ((words, mask), window) = (bits_of(offset, order), self.slots.get(slot)?);
        let words = self.free[migratetype as usize]
            .get(slot * self.words..)?
            .get(words)?;
        let spot = || Spot {
            frame: window.first + offset,
            wear: window.counts.of_block(offset, order),
        };
        words.iter().all(|word| word & mask == mask).then(spot)
    }

    /// The coset of the block at this offset of a slot, and its number in that coset.
    #[inline]
    fn place_of(&self, ranking: &Ranking, slot: usize, offset: usize) -> Option<(usize, usize)> {
        let window = self.slots.get(slot)?;
        if self.layout.has_table() {
            let class =
                (ranking.order == Order::PAGE).then(|| self.layout.class_of(window.first + offset));
            let number = slot << ranking.rest_bits | offset >> ranking.order.bits();
            return Some((class.map_or(0, |class| class.0.into()), number));
        }
        let position = self.layout.position(Pfn(offset));
        let coset = Class(window.class ^ position.class).coset(ranking.depth);
        let rest = usize::from(position.rest) >> (ranking.order.bits() - ranking.depth);
        Some((
            coset,
            (slot - self.slots_of(ranking, coset).start) << ranking.rest_bits | rest,
        ))
    }

    /// Under a table, those of these numbers of single frames that are free and have this class.
    #[inline]
    fn free_of_class(
        &self,
        migratetype: MigrateType,
        class: Class,
        numbers: Range<usize>,
    ) -> impl Iterator<Item = usize> + '_ {
        (numbers.start / 64..numbers.end / 64).flat_map(move |word| {
            let free = self.free[migratetype as usize]
                .get(word)
                .filter(|&&free| free != 0);
            let window = self.slots.get((word * 64) >> self.max_order.bits());
            let bits = free.zip(window).map_or(0, |(free, window)| {
                free & self.layout.word_of(
                    window.first + Pfn(word * 64).offset_in(self.max_order),
                    class,
                )
            });
            ones(bits).map(move |bit| word * 64 + bit)
        })
    }

    /// The free blocks of one leaf of a coset.
    #[inline]
    fn leaf_blocks<'b>(
        &'b self,
        ranking: &'b Ranking,
        migratetype: MigrateType,
        coset: usize,
        leaf: usize,
    ) -> impl Iterator<Item = Spot> + 'b {
        let (slots, rest_bits) = (self.slots_of(ranking, coset), ranking.rest_bits);
        let first = leaf.wrapping_sub(ranking.start(coset)) << ranking.leaf_bits;
        let end = (first + ranking.leaf_bits.values()).min(slots.len() << rest_bits);
        let (class, class_shift) = (coset << ranking.depth, self.layout.rest_bits(Order::PAGE));
        let (rest_shift, aligned) = (
            ranking.order.bits() - ranking.depth,
            !ranking.order.bits().mask(),
        );
        let (sparse, dense) = match self.layout.has_table() && ranking.order == Order::PAGE {
            true => (first..end, 0..0),
            false => (0..0, first..end),
        };
        let numbers = dense.chain(self.free_of_class(migratetype, Class(coset as u16), sparse));
        numbers.filter_map(move |index| {
            let slot = slots.start + (index >> rest_bits);
            let class = class ^ usize::from(self.slots.get(slot)?.class);
            let rest = (index & rest_bits.mask()) << rest_shift;
            let offset = match self.layout.has_table() {
                true => rest,
                false => self.layout.offset(class << class_shift | rest) & aligned,
            };
            self.free_block(migratetype, ranking.order, slot, offset)
        })
    }
}
