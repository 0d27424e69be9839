// SPDX-License-Identifier: GPL-2.0-only
//! One zone's free frames, ranked by wear.
//!
//! For each order and migratetype, the aligned blocks are numbered coset by coset and cut into leaves, and
//! a tree of minima holds the least wear of a wholly free block in each leaf. The blocks that a
//! filter accepts are thus a few ranges of leaves.
//!
//! The buddy allocator reports a split or a merge as many blocks that come and go. These only flip
//! bits; [`Tree::settle`] then ranks the net difference, which is the frames taken or given back.
//!
//! Except for [`Tree::new`] and [`Tree::validate`], everything here runs under the zone's lock.

use core::ops::Range;

use pagewright_core::bitmap::ones;
use pagewright_core::{
    Bits, Class, Filter, Layout, MigrateType, Order, OutOfMemory, Pfn, PfnRange, Shared, Table,
};

use super::minima::{Minima, Node, EMPTY};
use super::{flat, Counts};

/// A wholly free, aligned block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spot {
    /// Its first frame.
    pub frame: Pfn,
    /// See [`Counts::of_block`].
    pub wear: u32,
}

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

/// The words that a block takes in a bitmap, and its bits in each of them.
#[inline]
fn bits_of(offset: usize, order: Order) -> (Range<usize>, u64) {
    if order.pages() < 64 {
        (
            offset / 64..offset / 64 + 1,
            !(!0 << order.pages()) << (offset % 64),
        )
    } else {
        (offset / 64..offset / 64 + order.pages() / 64, !0)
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
                class: layout.class_of(first).0,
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
            let leaf_bits = Bits(if order == Order::PAGE {
                5
            } else {
                8u32.saturating_sub(order.0).min(6)
            });
            let mut leaves = 0;
            let starts = Table::build((layout.class_count() >> depth) + 1, |coset| {
                let (start, high) = (leaves, coset >> (top - depth));
                let slots = slot_starts
                    .get(high + 1)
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
        let (window, position) = (self.slots.get(slot)?, self.layout.position(Pfn(offset)));
        let coset = Class(window.class ^ position.class).coset(ranking.depth);
        let rest = usize::from(position.rest) >> (ranking.order.bits() - ranking.depth);
        let index = (slot - self.slots_of(ranking, coset).start) << ranking.rest_bits | rest;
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

    #[inline]
    fn slots_of(&self, ranking: &Ranking, coset: usize) -> Range<usize> {
        let high = coset << ranking.depth >> self.layout.window_depth();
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
        (first..end).filter_map(move |index| {
            let slot = slots.start + (index >> rest_bits);
            let class = class ^ usize::from(self.slots.get(slot)?.class);
            let rest = (index & rest_bits.mask()) << rest_shift;
            let offset = self.layout.offset(class << class_shift | rest) & aligned;
            self.free_block(migratetype, ranking.order, slot, offset)
        })
    }

    /// The first block of a ranking among the cosets in `runs`.
    fn search(
        &self,
        ranking: &Ranking,
        migratetype: MigrateType,
        runs: impl Iterator<Item = Range<usize>>,
    ) -> Option<Spot> {
        let (minima, mut best) = (&ranking.minima[migratetype as usize], None::<Node>);
        for cosets in runs {
            let bound = best.map_or(EMPTY, |node| node.value);
            if bound == minima.root() {
                break;
            }
            best = minima
                .least(
                    ranking.start(cosets.start)..ranking.start(cosets.end),
                    bound,
                )
                .or(best);
        }
        let leaf = minima.descend(best?)?;
        let coset = ranking
            .starts
            .partition_point(|&start| start as usize <= leaf)
            .checked_sub(1)?;
        // The second search is for a count that a driver has raised and is about to report.
        let blocks = || self.leaf_blocks(ranking, migratetype, coset, leaf);
        let first = blocks().find(|spot| ranking.key(spot.wear) <= minima.leaf(leaf));
        first.or_else(|| blocks().min_by_key(|spot| ranking.key(spot.wear)))
    }

    /// The runs of a ranking's cosets that have an acceptable part of order `want`.
    fn runs<'b>(
        &self,
        ranking: &Ranking,
        want: Order,
        filter: Filter<'b>,
    ) -> impl Iterator<Item = Range<usize>> + 'b {
        let (inner, outer) = (self.layout.depth(want), ranking.depth);
        let (count, mut end) = (self.layout.class_count() >> outer, 0);
        let next = move |from: usize, flip: u64| {
            let in_word = |word: usize| {
                let skipped = if word == from / 64 { from % 64 } else { 0 };
                let bits = (filter.word(inner, outer, word) ^ flip) & !0 << skipped;
                Some(word * 64 + ones(bits).next()?)
            };
            (from / 64..count.div_ceil(64))
                .find_map(in_word)
                .map_or(count, |at| at.min(count))
        };
        core::iter::from_fn(move || {
            let start = next(end, 0);
            end = next(start, !0);
            (start < count).then_some(start..end)
        })
    }

    fn ranking(&self, order: Order) -> Option<&Ranking> {
        self.rankings
            .get(order.index())
            .filter(|ranking| ranking.first == First::LeastWorn)
    }

    /// The least wear of any free block of this order.
    pub fn floor(&self, migratetype: MigrateType, order: Order) -> Option<u32> {
        Some(self.ranking(order)?.minima[migratetype as usize].root()).filter(|&key| key != EMPTY)
    }

    /// The least-worn free block of this order that has an acceptable part of order `want`.
    pub fn least(
        &self,
        migratetype: MigrateType,
        order: Order,
        want: Order,
        filter: Filter<'_>,
    ) -> Option<Spot> {
        let ranking = self.ranking(order)?;
        self.search(ranking, migratetype, self.runs(ranking, want, filter))
    }

    /// The least-worn free block of this order that has `class` in it.
    pub fn least_of_class(
        &self,
        migratetype: MigrateType,
        order: Order,
        class: Class,
    ) -> Option<Spot> {
        let ranking = self.ranking(order)?;
        let coset = class.coset(ranking.depth);
        self.search(ranking, migratetype, core::iter::once(coset..coset + 1))
    }

    /// The most worn free movable frame that is acceptable.
    pub fn most(&self, filter: Filter<'_>) -> Option<Spot> {
        let ranking = self.rankings.last()?;
        self.search(
            ranking,
            MigrateType::Movable,
            self.runs(ranking, Order::PAGE, filter),
        )
    }

    /// The acceptable free blocks of order `want` in the block of this order around `from`. They
    /// start at `from` and wrap round, and with `class` they are only those that have it in them.
    pub fn parts<'b>(
        &'b self,
        migratetype: MigrateType,
        (from, order): (Pfn, Order),
        want: Order,
        (filter, class): (Filter<'b>, Option<Class>),
    ) -> impl Iterator<Item = Spot> + 'b {
        let (slot, from) = self.locate(from).unwrap_or((usize::MAX, 0));
        let (within, depth) = (order.bits().mask(), self.layout.depth(want));
        let window = self.slots.get(slot).map(|window| window.class);
        let count = if window.is_some() {
            order.pages() >> want.bits()
        } else {
            0
        };
        (0..count).filter_map(move |step| {
            let offset =
                (from & !within | (from + (step << want.bits())) & within) & !want.bits().mask();
            let coset = Class(window? ^ self.layout.position(Pfn(offset)).class).coset(depth);
            let accepted = match class {
                Some(class) => class.coset(depth) == coset,
                None => filter.word(depth, depth, coset / 64) >> (coset % 64) & 1 != 0,
            };
            accepted.then(|| self.free_block(migratetype, want, slot, offset))?
        })
    }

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
