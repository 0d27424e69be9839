// SPDX-License-Identifier: GPL-2.0-only
//! The frames that a request may have, and the order in which it goes round them.

use crate::bitmap::Bitmap;
use crate::rota::Rota;
use crate::{
    Census, Class, Dimension, Layout, OutOfMemory, Pair, Pfn, Run, Set, Shared, Spread, Table,
};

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

/// [`Frames`], prepared for searching.
pub struct Placement {
    layout: Shared<Layout>,
    frames: Frames,
    spread: Spread,
    /// For each pair of depths `inner <= outer`: the cosets at `outer` that contain a coset at
    /// `inner` whose classes are all allowed.
    holders: Table<Bitmap>,
    allowed_classes: usize,
    narrow: bool,
    rota: Rota,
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
        let classes =
            Table::collect(census.classes().filter(|&c| frames.allows(layout.values(c))))?;
        let mut holders: Table<Bitmap> = Table::new();
        for outer in 0..=layout.depth(layout.geometry().max_order) {
            for inner in 0..=outer {
                let mut cosets = Bitmap::charged(layout.class_count() >> outer)?;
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
        let is_whole = |order: &usize| {
            let depth = layout.depth(*order);
            classes.iter().all(|class| holders[holder_slot(depth, depth)].get(class.coset(depth)))
        };
        let whole = (1..=layout.geometry().max_order).take_while(is_whole).count();
        let (allowed_classes, rota) = (classes.len(), Rota::new(layout, &classes, spread, whole)?);
        let narrow = allowed_classes * 8 <= census.classes().count();
        Ok(Placement {
            layout: layout.clone(),
            frames,
            spread,
            holders,
            allowed_classes,
            narrow,
            rota,
        })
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

    /// Whether it has an eighth of the machine's classes or less.
    pub fn is_narrow(&self) -> bool {
        self.narrow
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
        self.rota.class_at(turn)
    }

    /// The run that starts at this turn. The block around a frame of the turn's class serves it.
    #[inline]
    pub fn run_at(&self, turn: usize) -> Run {
        self.rota.run_at(turn)
    }

    /// The allowed frames of the window that starts at `window`, lowest first.
    pub fn frames_in(&self, window: Pfn) -> impl Iterator<Item = Pfn> + '_ {
        let (base, order) = (self.layout.class_of(window), self.layout.geometry().max_order);
        let len = if self.holds(0, self.layout.depth(order), base) { 1 << order } else { 0 };
        let class = move |pfn: Pfn| Class(base.0 ^ self.layout.position(pfn).class);
        (window..window + len).filter(move |&pfn| self.holds(0, 0, class(pfn)))
    }
}
