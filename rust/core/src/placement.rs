// SPDX-License-Identifier: GPL-2.0-only
//! The frames that a request may have, and the order in which it goes round them.

use crate::bitmap::{ones, Bitmap, WORD};
use crate::lists::ListKey;
use crate::rotation::Rotation;
use crate::{
    Bits, Class, Dimension, Layout, Order, OutOfMemory, Pair, Pfn, PfnRange, PresentClasses, Run,
    Set, Shared, Spread, Table,
};

/// The frames whose bin and colour are both in these sets.
pub type Frames = Pair<Set>;

impl Frames {
    /// Every frame, those that a table does not know included.
    pub fn all(layout: &Layout) -> Frames {
        Pair::build(|d| Set::below(layout.maps()[d].values()))
    }

    /// Whether a frame with this bin and colour is among them.
    pub fn allows(&self, values: Pair<usize>) -> bool {
        Dimension::BOTH.iter().all(|&d| self[d].contains(values[d]))
    }

    /// Whether every one of them is among `other`.
    pub fn within(&self, other: &Frames) -> bool {
        Dimension::BOTH
            .iter()
            .all(|&d| (self[d] - other[d]).is_empty())
    }

    /// Whether they have a bin and a colour in common with `other`.
    pub fn overlaps(&self, other: &Frames) -> bool {
        Dimension::BOTH
            .iter()
            .all(|&d| !(self[d] & other[d]).is_empty())
    }
}

/// [`Frames`], prepared for searching.
///
/// # Examples
///
/// ```
/// use pagewright_core::*;
///
/// let geometry = Geometry { page_shift: 12, max_order: Order(10) };
/// let banks = map_text::parse(b"12; 13; 19; 20", geometry).unwrap();
/// let layout = share(Layout::new(Pair([banks, AddressMap::default()]), geometry).unwrap())?;
/// let present = PresentClasses::new(&layout, layout.windows(Pfn(0).until(Pfn(1 << 18))))?;
///
/// let frames = Pair([Set::below(4), Set::below(1)]);
/// let placement = Placement::new(&layout, &present, frames, Spread::Even(Dimension::Bin))?;
/// assert!(placement.contains(Pfn(3), Order::PAGE) && !placement.contains(Pfn(128), Order::PAGE));
/// // Bins 0-3 come 512 KiB at a time, which rules out huge pages.
/// assert!(placement.fits(Order(7)) && !placement.fits(Order(8)));
/// # Ok::<(), OutOfMemory>(())
/// ```
pub struct Placement {
    layout: Shared<Layout>,
    frames: Frames,
    spread: Spread,
    /// For each pair of depths `inner <= outer`: the cosets at `outer` that contain a coset at
    /// `inner` whose classes are all allowed.
    holders: Table<Bitmap>,
    key: ListKey,
    rotation: Rotation,
}

fn holder_slot(inner: Bits, outer: Bits) -> usize {
    (outer.get().wrapping_mul(outer.get() + 1) / 2).wrapping_add(inner.get())
}

impl Placement {
    /// Prepares the classes of `frames` that have memory.
    pub fn new(
        layout: &Shared<Layout>,
        present: &PresentClasses,
        frames: Frames,
        spread: Spread,
    ) -> Result<Placement, OutOfMemory> {
        let classes = Table::collect(
            present
                .classes()
                .filter(|&c| frames.allows(layout.values(c))),
        )?;
        let mut holders: Table<Bitmap> = Table::new();
        for outer in (0..=layout.window_depth().0).map(Bits) {
            for inner in (0..=outer.0).map(Bits) {
                let mut cosets = Bitmap::charged(layout.class_count() >> outer)?;
                if outer == Bits(0) {
                    classes
                        .iter()
                        .for_each(|class| _ = cosets.put(class.coset(outer), true));
                } else {
                    let below = outer - Bits(1);
                    let halves = &holders[holder_slot(inner.min(below), below)];
                    for half in halves
                        .iter()
                        .filter(|half| inner < outer || halves.get(half ^ 1))
                    {
                        cosets.put(half / 2, true);
                    }
                }
                holders.push(cosets)?;
            }
        }
        let is_whole = |order: &Order| {
            let depth = layout.depth(*order);
            classes
                .iter()
                .all(|class| holders[holder_slot(depth, depth)].get(class.coset(depth)))
        };
        let whole = Order(1)
            .through(layout.geometry().max_order)
            .take_while(|order| !layout.has_table() && is_whole(order))
            .last()
            .unwrap_or(Order::PAGE);
        let known = Table::collect(classes.iter().copied().filter(|&c| layout.is_known(c)))?;
        let rotation = Rotation::new(layout, &known, spread, whole)?;
        let key = ListKey::new(classes.len(), present.classes().count());
        Ok(Placement {
            layout: layout.clone(),
            frames,
            spread,
            holders,
            key,
            rotation,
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

    /// The name of its per-CPU lists.
    #[inline]
    pub fn key(&self) -> ListKey {
        self.key
    }

    /// How many frames are allowed in the block of this order around `pfn`.
    #[inline]
    pub fn pages_at(&self, pfn: Pfn, order: Order) -> usize {
        match self.layout.has_table() {
            true => self.each_frame(pfn, order).filter(|&it| it).count(),
            false => self.pages_in(self.layout.class_of(pfn), order),
        }
    }

    /// Whether each frame of that block is allowed.
    fn each_frame(&self, pfn: Pfn, order: Order) -> impl Iterator<Item = bool> + '_ {
        let frames = pfn.align_down(order).block(order).iter();
        frames.map(|pfn| self.holds(Bits(0), Bits(0), self.layout.class_of(pfn)))
    }

    /// Whether any frame of that block is allowed, or else whether any is not.
    #[cold]
    fn any_frame(&self, pfn: Pfn, order: Order, allowed: bool) -> bool {
        self.each_frame(pfn, order).any(|it| it == allowed)
    }

    /// How many frames are allowed in a block of this order that has a frame of this class in it.
    pub(crate) fn pages_in(&self, class: Class, order: Order) -> usize {
        let depth = self.layout.depth(order);
        let (first, count) = (class.coset(depth) << depth, depth.values());
        let mask = (!0u64 >> 64usize.saturating_sub(count)) << (first % 64);
        let words = first / 64..(first + count).div_ceil(64);
        let allowed = words.map(|word| (self.holders(Bits(0), Bits(0), word) & mask).count_ones());
        (allowed.sum::<u32>() as usize) << (order.bits() - depth)
    }

    /// The order of the largest wholly allowed part of such a block, if it has one.
    pub(crate) fn largest_in(&self, class: Class, order: Order) -> Option<Order> {
        let outer = self.layout.depth(order);
        let mut parts = Order::PAGE.through(order).rev();
        parts.find(|&part| self.holds(self.layout.depth(part), outer, class))
    }

    /// One word of the cosets at depth `outer` that contain a wholly allowed one at `inner`.
    #[inline]
    pub(crate) fn holders(&self, inner: Bits, outer: Bits, word: usize) -> u64 {
        self.holders
            .get(holder_slot(inner, outer))
            .map_or(0, |cosets| cosets.word(word))
    }

    #[inline]
    fn holds(&self, inner: Bits, outer: Bits, class: Class) -> bool {
        self.holders
            .get(holder_slot(inner, outer))
            .is_some_and(|set| set.get(class.coset(outer)))
    }

    /// Whether every block of this order with a frame of this class in it is wholly allowed.
    #[inline]
    pub fn allows(&self, class: Class, order: Order) -> bool {
        let depth = self.layout.depth(order);
        self.holds(depth, depth, class) && (order == Order::PAGE || !self.layout.has_table())
    }

    /// Whether the block of this order around `pfn` is wholly allowed.
    #[inline(always)]
    pub fn contains(&self, pfn: Pfn, order: Order) -> bool {
        let class = self.layout.class_of(pfn);
        if order == Order::PAGE {
            self.holds(Bits(0), Bits(0), class)
        } else if self.layout.has_table() {
            !self.any_frame(pfn, order, false)
        } else {
            self.allows(class, order)
        }
    }

    /// Whether the block of this order around `pfn` has an allowed frame.
    pub fn touches(&self, pfn: Pfn, order: Order) -> bool {
        match self.layout.has_table() {
            true => self.any_frame(pfn, order, true),
            false => self.holds(Bits(0), self.layout.depth(order), self.layout.class_of(pfn)),
        }
    }

    /// How many bins or colours its pages go round.
    #[inline]
    pub fn lanes(&self) -> usize {
        self.rotation.lanes
    }

    /// Whether any block of this order is wholly allowed. Where pages keep their turns, a large one
    /// also has to hold a whole round. Under a table, frames are found only one at a time.
    pub fn fits(&self, order: Order) -> bool {
        let breaks_turns = self.spread == Spread::InTurn && order.pages() < self.lanes();
        if order > Order::PAGE && (breaks_turns || self.layout.has_table()) {
            return false;
        }
        let top = self.layout.window_depth();
        let cosets = self.holders.get(holder_slot(self.layout.depth(order), top));
        cosets.is_some_and(|cosets| cosets.words().iter().any(|&word| word != 0))
    }

    /// The class whose turn it is, unless pages are packed.
    #[inline]
    pub fn class_at(&self, turn: usize) -> Option<Class> {
        self.rotation.class_at(turn)
    }

    /// The run that starts at this turn. The block around a frame of the turn's class serves it.
    #[inline]
    pub fn run_at(&self, turn: usize) -> Run {
        self.rotation.run_at(turn)
    }

    /// The allowed ones of `frames`, which lie in one window, lowest first.
    pub fn frames_in(&self, frames: PfnRange) -> impl Iterator<Item = Pfn> + '_ {
        frames.blocks(WORD).flat_map(move |first| {
            let bits = self.word_at(first.block(WORD).intersection(frames));
            ones(bits).map(move |bit| first + bit)
        })
    }

    /// A bit for each allowed one of `frames`, by its offset in their block of order [`WORD`].
    #[inline(never)]
    pub(crate) fn word_at(&self, frames: PfnRange) -> u64 {
        if self.layout.has_table() {
            let allowed = frames.iter().filter(|&pfn| self.contains(pfn, Order::PAGE));
            return allowed.fold(0, |bits, pfn| bits | 1 << pfn.offset_in(WORD));
        }
        let (layout, order) = (&*self.layout, WORD.min(self.layout.geometry().max_order));
        let first = frames.start.align_down(order);
        let base = layout.class_of(first);
        if frames.is_empty() || !self.holds(Bits(0), layout.depth(order), base) {
            return 0;
        }
        let is_allowed = |offset: usize| {
            let class = Class(base.0 ^ layout.position(Pfn(offset)).class);
            self.holds(Bits(0), Bits(0), class)
        };
        let bits = match self.allows(base, order) {
            true => !0,
            false => (0..order.pages()).fold(0, |bits, i| bits | u64::from(is_allowed(i)) << i),
        };
        (bits >> (frames.start - first) & !0 >> (64 - frames.len())) << frames.start.offset_in(WORD)
    }
}
