// SPDX-License-Identifier: GPL-2.0-only
//! The frames that a request may have, and the order in which it goes round them.

use core::ops::Range;

use crate::bitmap::Bitmap;
use crate::{Census, Class, Dimension, Layout, OutOfMemory, Pair, Pfn, Set, Shared, Table};

/// The frames whose bin and colour are both in these sets.
pub type Frames = Pair<Set>;

impl Frames {
    /// Every frame.
    pub fn all(layout: &Layout) -> Frames {
        Pair::build(|d| Set::below(layout.maps()[d].count()))
    }

    /// Whether a frame with this bin and colour is among them.
    pub fn allows(&self, values: Pair<usize>) -> bool {
        Dimension::BOTH.iter().all(|&d| self[d].contains(values[d]))
    }

    /// Whether every one of them is among `other`.
    pub fn within(&self, other: &Frames) -> bool {
        Dimension::BOTH.iter().all(|&d| (self[d] - other[d]).is_empty())
    }

    /// Whether they have a bin and a colour in common with `other`.
    pub fn overlaps(&self, other: &Frames) -> bool {
        Dimension::BOTH.iter().all(|&d| !(self[d] & other[d]).is_empty())
    }
}

/// How successive pages are dealt out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    /// Not at all: the smallest free block is used up first.
    Packed,
    /// One to each bin or colour in every round. Each round starts somewhere else, so that buffers
    /// that are touched in step do not end up in one bin each.
    Even(Dimension),
    /// One to each colour, in ascending order.
    InTurn,
}

/// [`Frames`], prepared for searching.
pub struct Placement {
    layout: Shared<Layout>,
    frames: Frames,
    spread: Spread,
    /// For each pair of depths `inner <= outer`: the cosets at `outer` that contain a coset at
    /// `inner` whose classes are all allowed.
    holders: Table<Bitmap>,
    /// The allowed classes, sorted by the bin or colour that `spread` goes round.
    classes: Table<Class>,
    /// The part of `classes` for each such bin or colour.
    lanes: Table<Range<usize>>,
}

fn holder_slot(inner: usize, outer: usize) -> usize {
    (outer % 16) * (outer % 16 + 1) / 2 + inner % 16
}

impl Placement {
    /// Prepares the classes of `frames` that have memory.
    pub fn new(
        layout: &Shared<Layout>,
        census: &Census,
        frames: Frames,
        spread: Spread,
    ) -> Result<Placement, OutOfMemory> {
        let mut classes =
            Table::collect(census.classes().filter(|&c| frames.allows(layout.values(c))))?;
        let mut holders: Table<Bitmap> = Table::new();
        for outer in 0..=layout.depth(layout.geometry().max_order) {
            for inner in 0..=outer {
                let mut cosets = Bitmap::new(layout.class_count() >> outer)?;
                if outer == 0 {
                    classes.iter().for_each(|class| _ = cosets.put(class.coset(0), true));
                } else {
                    let halves = &holders[holder_slot(inner.min(outer - 1), outer - 1)];
                    for half in halves.iter().filter(|half| inner < outer || halves.get(half ^ 1)) {
                        cosets.put(half / 2, true);
                    }
                }
                holders.push(cosets)?;
            }
        }
        let mut lanes = Table::new();
        let around = match spread {
            Spread::Packed => None,
            Spread::Even(dimension) => Some(dimension),
            Spread::InTurn => Some(Dimension::Color),
        };
        if let Some(dimension) = around {
            let value = |class: &Class| layout.values(*class)[dimension];
            classes.sort_unstable_by_key(|class| (value(class), class.0));
            let mut start = 0;
            for lane in classes.chunk_by(|a, b| value(a) == value(b)) {
                lanes.push(start..start + lane.len())?;
                start += lane.len();
            }
        }
        Ok(Placement { layout: layout.clone(), frames, spread, holders, classes, lanes })
    }

    /// The layout that the classes belong to.
    #[inline]
    pub fn layout(&self) -> &Shared<Layout> {
        &self.layout
    }

    /// The allowed bins and colours.
    pub fn frames(&self) -> &Frames {
        &self.frames
    }

    /// How pages are dealt out.
    pub fn spread(&self) -> Spread {
        self.spread
    }

    /// About how many of this many frames are allowed.
    pub fn share_of(&self, frames: usize) -> usize {
        frames.saturating_mul(self.classes.len()) / self.layout.class_count()
    }

    /// One word of the cosets at depth `outer` that contain a wholly allowed one at `inner`.
    #[inline]
    pub(crate) fn holders(&self, inner: usize, outer: usize, word: usize) -> u64 {
        self.holders.get(holder_slot(inner, outer)).map_or(0, |cosets| cosets.word(word))
    }

    #[inline]
    fn holds(&self, inner: usize, outer: usize, class: Class) -> bool {
        self.holders.get(holder_slot(inner, outer)).is_some_and(|set| set.get(class.coset(outer)))
    }

    /// Whether a block of this order, with a frame of this class in it, is wholly allowed.
    #[inline]
    pub fn allows(&self, class: Class, order: usize) -> bool {
        let depth = self.layout.depth(order);
        self.holds(depth, depth, class)
    }

    /// Whether the block of this order around `pfn` is wholly allowed.
    pub fn contains(&self, pfn: Pfn, order: usize) -> bool {
        self.allows(self.layout.class_of(pfn), order)
    }

    /// Whether the block of this order around `pfn` has an allowed frame.
    pub fn touches(&self, pfn: Pfn, order: usize) -> bool {
        self.holds(0, self.layout.depth(order), self.layout.class_of(pfn))
    }

    /// Whether any block of this order is wholly allowed.
    pub fn fits(&self, order: usize) -> bool {
        let top = self.layout.depth(self.layout.geometry().max_order);
        let cosets = self.holders.get(holder_slot(self.layout.depth(order), top));
        cosets.is_some_and(|cosets| cosets.words().iter().any(|&word| word != 0))
    }

    /// The class whose turn it is, unless pages are packed.
    #[inline]
    pub fn class_at(&self, turn: usize) -> Option<Class> {
        let round = turn.checked_div(self.lanes.len())?;
        let phase = match self.spread {
            Spread::InTurn => 0,
            _ => (round as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40,
        };
        let seat = turn.wrapping_add(phase as usize).checked_rem(self.lanes.len())?;
        let lane = self.classes.get(self.lanes.get(seat)?.clone())?;
        lane.get(round.checked_rem(lane.len())?).copied()
    }

    /// The allowed frames of the window that starts at `window`, lowest first.
    pub fn frames_in(&self, window: Pfn) -> impl Iterator<Item = Pfn> + '_ {
        let (base, order) = (self.layout.class_of(window), self.layout.geometry().max_order);
        let len = if self.holds(0, self.layout.depth(order), base) { 1 << order } else { 0 };
        let class = move |pfn: Pfn| Class(base.0 ^ self.layout.position(pfn).class);
        (window..window + len).filter(move |&pfn| self.holds(0, 0, class(pfn)))
    }
}
