// SPDX-License-Identifier: GPL-2.0-only
//! One zone's free frames, ranked by wear.
//!
//! For each order and kind, the aligned blocks are numbered coset by coset and cut into leaves, and
//! a tree of minima holds the least wear of a wholly free block in each leaf. The blocks that a
//! filter accepts are thus a few ranges of leaves.
//!
//! The buddy allocator reports a split or a merge as many blocks that come and go. These only flip
//! bits; [`Tree::settle`] then ranks the net difference, which is the frames taken or given back.
//!
//! Except for [`Tree::new`] and [`Tree::validate`], everything here runs under the zone's lock.

use core::ops::Range;

use super::minima::{Minima, Node, EMPTY};
use super::Counts;
use crate::bitmap::ones;
use crate::{Class, Filter, Kind, Layout, OutOfMemory, Pfn, Shared, Table};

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
    Missing(Kind, usize, Pfn),
    /// The tree has other frames of this kind too, or has miscounted them.
    Pages(Kind),
    /// A minimum for this kind and order is wrong.
    Minimum(Kind, usize),
}

/// A window that has memory.
struct Slot<'a> {
    first: Pfn,
    class: u16,
    counts: Counts<'a>,
}

/// The ranking of the blocks of one order.
struct Level {
    order: usize,
    /// Whether the most worn come first.
    reversed: bool,
    depth: usize,
    rest_bits: usize,
    /// A leaf stands for `1 << leaf_bits` blocks.
    leaf_bits: usize,
    /// Each coset's first leaf, and at last the number of leaves.
    starts: Table<u32>,
    minima: [Minima; 4],
}

impl Level {
    #[inline]
    fn key(&self, wear: u32) -> u32 {
        let wear = wear.min(EMPTY - 1);
        if self.reversed {
            EMPTY - 1 - wear
        } else {
            wear
        }
    }

    #[inline]
    fn start(&self, coset: usize) -> usize {
        self.starts.get(coset).map_or(0, |&leaf| leaf as usize)
    }

    /// Only movable frames are ever asked for in reverse.
    fn ranks(&self, kind: Kind) -> bool {
        !self.reversed || kind == Kind::Movable
    }
}

/// See the module's description. Searches see the state as of the last [`Tree::settle`].
pub struct Tree<'a> {
    layout: Shared<Layout>,
    max_order: usize,
    first_window: usize,
    /// Each window's place in `slots`, or `u32::MAX`.
    windows: Table<u32>,
    /// Sorted by coset, and then by address.
    slots: Table<Slot<'a>>,
    /// Where each window-sized coset starts in `slots`, and at last the number of slots.
    slot_starts: Table<usize>,
    /// The words that a bit for each frame of a window takes.
    words: usize,
    /// For each kind, a bit for each free frame, slot by slot.
    free: [Table<u64>; 4],
    free_pages: [usize; 4],
    /// One for each order, and then order 0 reversed.
    levels: Table<Level>,
    /// The slot that has changes which are not ranked yet, and a bit for each kind with some.
    unsettled: (usize, u8),
    /// For each kind, the bits of that slot that have flipped.
    flipped: [Table<u64>; 4],
    /// For each kind, the frame that was last handed out.
    pub(super) last: [Pfn; 4],
}

/// The words that a block takes in a bitmap, and its bits in each of them.
#[inline]
fn bits_of(offset: usize, order: usize) -> (Range<usize>, u64) {
    match order {
        0..=5 => (offset / 64..offset / 64 + 1, !(!0 << (1 << order)) << (offset % 64)),
        _ => (offset / 64..offset / 64 + (1 << ((order - 6) % 16)), !0),
    }
}

fn per_kind<T>(make: impl Fn(Kind) -> Result<T, OutOfMemory>) -> Result<[T; 4], OutOfMemory> {
    let [a, b, c, d] = Kind::ALL.map(make);
    Ok([a?, b?, c?, d?])
}

impl<'a> Tree<'a> {
    /// An empty tree for those windows in `span` that have `counts`. It ignores all other blocks.
    pub fn new(
        layout: &Shared<Layout>,
        span: Range<Pfn>,
        counts: impl Fn(Pfn) -> Option<Counts<'a>>,
    ) -> Result<Tree<'a>, OutOfMemory> {
        let max_order = layout.geometry().max_order;
        let (first_window, top) = (span.start >> max_order, layout.depth(max_order));
        let slot = |first: Pfn| {
            Some(Slot { first, class: layout.class_of(first).0, counts: counts(first)? })
        };
        let coset = |slot: &Slot<'_>| Class(slot.class).coset(top);
        let mut slots = Table::collect(layout.windows(span.clone()).filter_map(slot))?;
        crate::sort_by(&mut slots, |slot| (coset(slot), slot.first));
        let start = |first: usize| slots.partition_point(|slot| coset(slot) < first);
        let slot_starts = Table::build((layout.class_count() >> top) + 1, start)?;
        let mut windows = Table::collect(layout.windows(span).map(|_| u32::MAX))?;
        for (number, slot) in slots.iter().enumerate() {
            windows[(slot.first >> max_order) - first_window] = number as u32;
        }

        let level = |order: usize, reversed: bool| {
            let (depth, rest_bits) = (layout.depth(order), layout.rest_bits(order));
            // Smaller leaves are quicker to rescan, and take more memory.
            let leaf_bits = if order == 0 { 5 } else { 8usize.saturating_sub(order).min(6) };
            let mut leaves = 0;
            let starts = Table::build((layout.class_count() >> depth) + 1, |coset| {
                let (start, high) = (leaves, coset >> (top - depth));
                let slots = slot_starts.get(high + 1).map_or(0, |end| end - slot_starts[high]);
                leaves += (slots << rest_bits).div_ceil(1 << leaf_bits);
                start as u32
            })?;
            let size = |kind: Kind| if !reversed || kind == Kind::Movable { leaves } else { 0 };
            let minima = per_kind(|kind| Minima::new(size(kind)))?;
            Ok(Level { order, reversed, depth, rest_bits, leaf_bits, starts, minima })
        };
        let mut levels = Table::new();
        (0..=max_order).try_for_each(|order| levels.push(level(order, false)?))?;
        levels.push(level(0, true)?)?;

        let words = (1usize << max_order).div_ceil(64);
        Ok(Tree {
            layout: layout.clone(),
            max_order,
            first_window,
            windows,
            free: per_kind(|_| Table::build(slots.len() * words, |_| 0))?,
            slots,
            slot_starts,
            words,
            free_pages: [0; 4],
            levels,
            unsettled: (0, 0),
            flipped: per_kind(|_| Table::build(words, |_| 0))?,
            last: [0; 4],
        })
    }

    /// The layout that the tree sorts by.
    pub fn layout(&self) -> &Shared<Layout> {
        &self.layout
    }

    /// How many free pages of this kind there are.
    pub fn free_pages(&self, kind: Kind) -> usize {
        self.free_pages[kind as usize]
    }

    /// A frame's slot, and its offset in the window.
    #[inline]
    fn locate(&self, pfn: Pfn) -> Option<(usize, usize)> {
        let order = self.max_order % 16;
        let slot = *self.windows.get((pfn >> order).wrapping_sub(self.first_window))?;
        (slot != u32::MAX).then_some((slot as usize, pfn & !(!0 << order)))
    }

    #[inline]
    fn unsettle(&mut self, slot: usize, kinds: u8) {
        if self.unsettled.0 != slot {
            self.settle();
        }
        self.unsettled = (slot, self.unsettled.1 | kinds);
    }

    /// Records that a block has joined or left a free list. Doing so twice is harmless.
    pub fn mark(&mut self, kind: Kind, order: usize, pfn: Pfn, free: bool) {
        let Some((slot, offset)) = self.locate(pfn) else { return };
        self.unsettle(slot, 1 << kind as u8);
        let ((words, mask), kind) = (bits_of(offset, order), kind as usize);
        let all =
            self.free[kind].get_mut(slot * self.words..).and_then(|w| w.get_mut(words.clone()));
        let Some((all, flipped)) = all.zip(self.flipped[kind].get_mut(words)) else { return };
        for (word, flipped) in all.iter_mut().zip(flipped) {
            let flips = mask & if free { !*word } else { *word };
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
        let kinds = core::mem::take(&mut self.unsettled.1);
        for kind in Kind::ALL.into_iter().filter(|&kind| kinds >> kind as u8 & 1 != 0) {
            self.settle_kind(self.unsettled.0, kind);
        }
    }

    #[inline(never)]
    fn settle_kind(&mut self, slot: usize, kind: Kind) -> Option<()> {
        let counts = self.slots.get(slot)?.counts;
        for word in 0..self.words {
            let now = *self.free[kind as usize].get(slot * self.words + word)?;
            let flipped = *self.flipped[kind as usize].get(word)?;
            let changed = flipped | counts.take_risen(word, now);
            if changed == 0 {
                continue;
            }
            let pages = &mut self.free_pages[kind as usize];
            *pages = pages.wrapping_add((flipped & now).count_ones() as usize);
            *pages = pages.wrapping_sub((flipped & !now).count_ones() as usize);
            if kind == Kind::Movable {
                self.rank(self.max_order + 1, kind, slot, word, changed);
            }
            // A block that neither is nor was free is not part of a larger one that is or was.
            let _ = (0..=self.max_order).all(|order| self.rank(order, kind, slot, word, changed));
        }
        self.flipped[kind as usize].fill(0);
        Some(())
    }

    /// Ranks the blocks of one level that have a `changed` frame of one word in them, and tells
    /// whether any of them is or was free.
    fn rank(&mut self, number: usize, kind: Kind, slot: usize, word: usize, changed: u64) -> bool {
        let (mut left, mut any) = (changed, false);
        while let Some((level, bit)) = self.levels.get(number).zip(ones(left).next()) {
            let offset = (word * 64 + bit) & !0 << (level.order % 16);
            left &= !bits_of(offset, level.order).1;
            if let Some((leaf, key)) = self.new_minimum(level, kind, slot, offset) {
                any = true;
                if let Some(level) = self.levels.get_mut(number) {
                    level.minima[kind as usize].set(leaf, key);
                }
            }
        }
        any
    }

    /// A changed block's leaf and what that should hold, if the block is or was free.
    fn new_minimum(
        &self,
        level: &Level,
        kind: Kind,
        slot: usize,
        offset: usize,
    ) -> Option<(usize, u32)> {
        let (words, mask) = bits_of(offset, level.order);
        let now = self.free[kind as usize].get(slot * self.words..)?.get(words.clone())?;
        let flipped = self.flipped[kind as usize].get(words)?;
        let is_free = now.iter().all(|word| word & mask == mask);
        let was_free = now.iter().zip(flipped).all(|(word, flips)| (word ^ flips) & mask == mask);
        if !is_free && !was_free {
            return None;
        }
        let (window, position) = (self.slots.get(slot)?, self.layout.position(offset));
        let coset = Class(window.class ^ position.class).coset(level.depth);
        let rest = usize::from(position.rest) >> ((level.order - level.depth) % 16);
        let index = (slot - self.slots_of(level, coset).start) << (level.rest_bits % 16) | rest;
        let leaf = level.start(coset) + (index >> (level.leaf_bits % 16));
        let old = level.minima[kind as usize].leaf(leaf);
        let own = || level.key(window.counts.of_block(offset, level.order));
        let own = if is_free { own() } else { EMPTY };
        if !was_free || own <= old {
            return Some((leaf, own.min(old)));
        }
        // Nothing in the leaf is below `old`, except blocks that are still to be ranked.
        let mut least = EMPTY;
        for spot in self.leaf_blocks(level, kind, coset, leaf) {
            least = least.min(level.key(spot.wear));
            if least <= old {
                break;
            }
        }
        Some((leaf, least))
    }

    #[inline]
    fn slots_of(&self, level: &Level, coset: usize) -> Range<usize> {
        let high = coset << (level.depth % 16) >> (self.layout.depth(self.max_order) % 16);
        let start = |high: usize| self.slot_starts.get(high).copied().unwrap_or(0);
        start(high)..start(high + 1)
    }

    /// The block at this offset of a slot, if it is wholly free.
    #[inline]
    fn free_block(&self, kind: Kind, order: usize, slot: usize, offset: usize) -> Option<Spot> {
        let ((words, mask), window) = (bits_of(offset, order), self.slots.get(slot)?);
        let words = self.free[kind as usize].get(slot * self.words..)?.get(words)?;
        let spot =
            || Spot { frame: window.first | offset, wear: window.counts.of_block(offset, order) };
        words.iter().all(|word| word & mask == mask).then(spot)
    }

    /// The free blocks of one leaf of a coset.
    #[inline]
    fn leaf_blocks<'b>(
        &'b self,
        level: &'b Level,
        kind: Kind,
        coset: usize,
        leaf: usize,
    ) -> impl Iterator<Item = Spot> + 'b {
        let (slots, rest_bits) = (self.slots_of(level, coset), level.rest_bits % 16);
        let first = leaf.wrapping_sub(level.start(coset)) << (level.leaf_bits % 16);
        let end = (first + (1 << (level.leaf_bits % 16))).min(slots.len() << rest_bits);
        let (class, class_shift) = (coset << (level.depth % 16), self.layout.rest_bits(0) % 16);
        let (rest_shift, aligned) = ((level.order - level.depth) % 16, !0 << (level.order % 16));
        (first..end).filter_map(move |index| {
            let slot = slots.start + (index >> rest_bits);
            let class = class ^ usize::from(self.slots.get(slot)?.class);
            let rest = (index & !(!0 << rest_bits)) << rest_shift;
            let offset = self.layout.offset(class << class_shift | rest) & aligned;
            self.free_block(kind, level.order, slot, offset)
        })
    }

    /// The first block of a level among the cosets in `runs`.
    fn search(
        &self,
        level: &Level,
        kind: Kind,
        runs: impl Iterator<Item = Range<usize>>,
    ) -> Option<Spot> {
        let (minima, mut best) = (&level.minima[kind as usize], None::<Node>);
        for cosets in runs {
            let bound = best.map_or(EMPTY, |node| node.value);
            if bound == minima.root() {
                break;
            }
            best = minima.least(level.start(cosets.start)..level.start(cosets.end), bound).or(best);
        }
        let leaf = minima.descend(best?)?;
        let coset = level.starts.partition_point(|&start| start as usize <= leaf).checked_sub(1)?;
        // The second search is for a count that a driver has raised and is about to report.
        let blocks = || self.leaf_blocks(level, kind, coset, leaf);
        let first = blocks().find(|spot| level.key(spot.wear) <= minima.leaf(leaf));
        first.or_else(|| blocks().min_by_key(|spot| level.key(spot.wear)))
    }

    /// The runs of a level's cosets that have an acceptable part of order `want`.
    fn runs<'b>(
        &self,
        level: &Level,
        want: usize,
        filter: Filter<'b>,
    ) -> impl Iterator<Item = Range<usize>> + 'b {
        let (inner, outer) = (self.layout.depth(want), level.depth);
        let (count, mut end) = (self.layout.class_count() >> (outer % 16), 0);
        let next = move |from: usize, flip: u64| {
            let in_word = |word: usize| {
                let skipped = if word == from / 64 { from % 64 } else { 0 };
                let bits = (filter.word(inner, outer, word) ^ flip) & !0 << skipped;
                Some(word * 64 + ones(bits).next()?)
            };
            (from / 64..count.div_ceil(64)).find_map(in_word).map_or(count, |at| at.min(count))
        };
        core::iter::from_fn(move || {
            let start = next(end, 0);
            end = next(start, !0);
            (start < count).then_some(start..end)
        })
    }

    fn level(&self, order: usize) -> Option<&Level> {
        self.levels.get(order).filter(|level| !level.reversed)
    }

    /// The least wear of any free block of this order.
    pub fn floor(&self, kind: Kind, order: usize) -> Option<u32> {
        Some(self.level(order)?.minima[kind as usize].root()).filter(|&key| key != EMPTY)
    }

    /// The least-worn free block of this order that has an acceptable part of order `want`.
    pub fn least(&self, kind: Kind, order: usize, want: usize, filter: Filter<'_>) -> Option<Spot> {
        let level = self.level(order)?;
        self.search(level, kind, self.runs(level, want, filter))
    }

    /// The least-worn free block of this order that has `class` in it.
    pub fn least_of_class(&self, kind: Kind, order: usize, class: Class) -> Option<Spot> {
        let level = self.level(order)?;
        let coset = class.coset(level.depth);
        self.search(level, kind, core::iter::once(coset..coset + 1))
    }

    /// The most worn free movable frame that is acceptable.
    pub fn most(&self, filter: Filter<'_>) -> Option<Spot> {
        let level = self.levels.last()?;
        self.search(level, Kind::Movable, self.runs(level, 0, filter))
    }

    /// The acceptable free blocks of order `want` in the block of this order around `from`. They
    /// start at `from` and wrap round, and with `class` they are only those that have it in them.
    pub fn parts<'b>(
        &'b self,
        kind: Kind,
        (from, order): (Pfn, usize),
        want: usize,
        (filter, class): (Filter<'b>, Option<Class>),
    ) -> impl Iterator<Item = Spot> + 'b {
        let (slot, from) = self.locate(from).unwrap_or((usize::MAX, 0));
        let (within, depth) = (!(!0 << (order % 16)), self.layout.depth(want));
        let window = self.slots.get(slot).map(|window| window.class);
        let count = if window.is_some() { 1usize << (order % 16) >> (want % 16) } else { 0 };
        (0..count).filter_map(move |step| {
            let offset =
                (from & !within | (from + (step << (want % 16))) & within) & !0 << (want % 16);
            let coset = Class(window? ^ self.layout.position(offset).class).coset(depth);
            let accepted = match class {
                Some(class) => class.coset(depth) == coset,
                None => filter.word(depth, depth, coset / 64) >> (coset % 64) & 1 != 0,
            };
            accepted.then(|| self.free_block(kind, want, slot, offset))?
        })
    }

    /// Compares the tree with the free lists, which `blocks` walks, and with the counts.
    pub fn validate<I: Iterator<Item = Pfn>>(
        &mut self,
        blocks: impl Fn(Kind, usize) -> I,
    ) -> Result<(), Flaw> {
        self.settle();
        for kind in Kind::ALL {
            let mut pages = 0;
            for order in 0..=self.max_order {
                for pfn in blocks(kind, order) {
                    let free = |(slot, offset)| self.free_block(kind, order, slot, offset);
                    self.locate(pfn).and_then(free).ok_or(Flaw::Missing(kind, order, pfn))?;
                    pages += 1 << order;
                }
            }
            let bits: usize =
                self.free[kind as usize].iter().map(|w| w.count_ones() as usize).sum();
            if pages != bits || pages != self.free_pages(kind) {
                return Err(Flaw::Pages(kind));
            }
            for level in self.levels.iter().filter(|level| level.ranks(kind)) {
                let minima = &level.minima[kind as usize];
                let is_right = |coset: usize, leaf: usize| {
                    let blocks = self.leaf_blocks(level, kind, coset, leaf);
                    blocks.map(|spot| level.key(spot.wear)).min().unwrap_or(EMPTY)
                        == minima.leaf(leaf)
                };
                let leaves = |coset: usize| level.start(coset)..level.start(coset + 1);
                let mut cosets = 0..level.starts.len() - 1;
                if !minima.is_consistent()
                    || !cosets.all(|c| leaves(c).all(|leaf| is_right(c, leaf)))
                {
                    return Err(Flaw::Minimum(kind, level.order));
                }
            }
        }
        Ok(())
    }
}
