// SPDX-License-Identifier: GPL-2.0-only
//! The frames that a request may have, and the order in which it goes round them.

use core::num::NonZeroUsize;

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
    allowed_classes: usize,
    /// The class of each turn, unless pages are packed. It repeats.
    rota: Table<Class>,
}

fn holder_slot(inner: usize, outer: usize) -> usize {
    (outer % 16) * (outer % 16 + 1) / 2 + inner % 16
}

/// Deals `classes` out in rounds. Each round has one for every bin or colour that `spread` goes
/// round, and successive rounds take that bin's or colour's classes in order.
fn rota(layout: &Layout, classes: &[Class], spread: Spread) -> Result<Table<Class>, OutOfMemory> {
    /// Enough turns for the rounds' starting points to look random.
    const TURNS: usize = 512;
    let dimension = match spread {
        Spread::Packed => return Ok(Table::new()),
        Spread::Even(dimension) => dimension,
        Spread::InTurn => Dimension::Color,
    };
    let mut sorted = Table::collect(classes.iter().map(|&c| (layout.values(c)[dimension], c)))?;
    sorted.sort_by(|&(value, class)| (value, class.0));
    let lanes = Table::collect(sorted.chunk_by(|a, b| a.0 == b.0))?;
    let Some(count) = NonZeroUsize::new(lanes.len()) else { return Ok(Table::new()) };
    let cycle = lanes.len() * lanes.iter().map(|lane| lane.len()).max().unwrap_or(0);
    Table::build(TURNS.checked_next_multiple_of(cycle).unwrap_or(0), |turn| {
        let round = turn / count;
        let phase = (round as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
        let lane =
            lanes[(turn + if spread == Spread::InTurn { 0 } else { phase as usize }) % count];
        lane[round.checked_rem(lane.len()).unwrap_or(0)].1
    })
}

impl Placement {
    /// Prepares the classes of `frames` that have memory.
    pub fn new(
        layout: &Shared<Layout>,
        census: &Census,
        frames: Frames,
        spread: Spread,
    ) -> Result<Placement, OutOfMemory> {
        let classes =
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
        let (allowed_classes, rota) = (classes.len(), rota(layout, &classes, spread)?);
        Ok(Placement { layout: layout.clone(), frames, spread, holders, allowed_classes, rota })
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
        frames.saturating_mul(self.allowed_classes) / self.layout.class_count()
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
        self.rota.get(turn.checked_rem(self.rota.len())?).copied()
    }

    /// The allowed frames of the window that starts at `window`, lowest first.
    pub fn frames_in(&self, window: Pfn) -> impl Iterator<Item = Pfn> + '_ {
        let (base, order) = (self.layout.class_of(window), self.layout.geometry().max_order);
        let len = if self.holds(0, self.layout.depth(order), base) { 1 << order } else { 0 };
        let class = move |pfn: Pfn| Class(base.0 ^ self.layout.position(pfn).class);
        (window..window + len).filter(move |&pfn| self.holds(0, 0, class(pfn)))
    }
}
