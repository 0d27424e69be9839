// SPDX-License-Identifier: GPL-2.0-only
//! The index for maps that are tables, which follows free frames rather than blocks.
//!
//! Under a table, a block can hold any mix of classes. So a block that comes or goes only flips bits,
//! one for each frame. A split or a merge is many such blocks, and their flips cancel but for the
//! frames that were taken or given back. Only those are then [filed](Filed) by class.

mod filed;
mod search;
mod validate;

use core::cell::RefCell;
use core::ops::Range;

use crate::bitmap::{bits_of, ones, Bitmap, WORD};
use crate::{
    scale, Bits, Class, Filter, Layout, MigrateType, Order, OutOfMemory, Pfn, PfnRange, Placement,
    Shared, Table,
};

use filed::Filed;

/// The zone's frames, and which of them are free. A frame's *place* is its number once the windows
/// without memory are left out.
struct Frames {
    layout: Shared<Layout>,
    window: Order,
    pageblock: Order,
    first_window: usize,
    /// Each window's position in `slots`, or `u32::MAX`.
    windows: Table<u32>,
    /// The first frames of the windows that have memory, lowest first.
    slots: Table<Pfn>,
    /// For every 64 places and each migratetype, a bit for each that is free.
    free: Table<[u64; 4]>,
}

impl Frames {
    #[inline(always)]
    fn place_of(&self, pfn: Pfn) -> Option<usize> {
        let number = (pfn.block_number(self.window)).wrapping_sub(self.first_window);
        let slot = *self.windows.get(number).filter(|&&slot| slot != u32::MAX)?;
        Some((slot as usize) << self.window.bits() | pfn.offset_in(self.window))
    }

    #[inline(always)]
    fn at(&self, place: usize) -> Pfn {
        let window = self.slots.get(place >> self.window.bits());
        window.map_or(Pfn::MAX, |&first| {
            first + (place & self.window.bits().mask())
        })
    }

    /// The number of places.
    #[inline(always)]
    fn len(&self) -> usize {
        self.free.len() << WORD.bits()
    }

    #[inline(always)]
    fn free_word(&self, migratetype: MigrateType, word: usize) -> u64 {
        (self.free.get(word)).map_or(0, |words| words[migratetype as usize])
    }

    #[inline(always)]
    fn is_free(&self, migratetype: MigrateType, place: usize) -> bool {
        self.free_word(migratetype, place / 64) >> (place % 64) & 1 != 0
    }

    /// The free bits of a word whose frames have this class.
    #[inline(always)]
    fn free_of(&self, migratetype: MigrateType, word: usize, class: Class) -> u64 {
        match self.free_word(migratetype, word) {
            0 => 0,
            free => free & self.layout.word_of(self.at(word << WORD.bits()), class),
        }
    }

    /// The words of one pageblock.
    #[inline(always)]
    fn words_of(&self, pageblock: usize) -> Range<usize> {
        bits_of(pageblock << self.pageblock.bits(), self.pageblock).0
    }

    /// The pageblock of one word.
    #[inline(always)]
    fn pageblock_of(&self, word: usize) -> usize {
        word >> (self.pageblock.bits() - WORD.bits())
    }
}

/// See the module's description.
pub(crate) struct FrameIndex {
    frames: Frames,
    /// A bit for each free block: see [`FrameIndex::head`].
    heads: Bitmap,
    pages: [usize; 4],
    /// A bit for each slot that is online.
    online: Bitmap,
    /// How many frames of each class those have.
    capacities: Table<usize>,
    /// A search first brings this up to date.
    filed: RefCell<Filed>,
}

impl FrameIndex {
    pub(crate) fn new(
        layout: &Shared<Layout>,
        span: PfnRange,
        pageblock: Order,
        has_memory: impl Fn(Pfn) -> bool,
    ) -> Result<FrameIndex, OutOfMemory> {
        let window = layout.geometry().max_order;
        let slots = Table::collect(layout.windows(span).filter(|&pfn| has_memory(pfn)))?;
        let slot = |pfn: Pfn| slots.binary_search(&pfn).map_or(u32::MAX, |it| it as u32);
        let frames = Frames {
            layout: layout.clone(),
            window,
            pageblock: pageblock.max(WORD).min(window),
            first_window: span.start.block_number(window),
            windows: Table::collect(layout.windows(span).map(slot))?,
            free: Table::build(slots.len() << (window.bits() - WORD.bits()), |_| [0; 4])?,
            slots,
        };
        let mut index = FrameIndex {
            heads: Bitmap::new(2 * frames.len())?,
            pages: [0; 4],
            online: Bitmap::new(frames.slots.len())?,
            capacities: Table::build(layout.class_count(), |_| 0)?,
            filed: RefCell::new(Filed::new(&frames)?),
            frames,
        };
        (layout.windows(span)).for_each(|pfn| index.set_online(pfn, true));
        Ok(index)
    }

    #[inline(always)]
    pub(crate) fn layout(&self) -> &Shared<Layout> {
        &self.frames.layout
    }

    #[inline(always)]
    pub(crate) fn has_memory(&self, pfn: Pfn) -> bool {
        self.frames.place_of(pfn).is_some()
    }

    pub(crate) fn set_online(&mut self, pfn: Pfn, online: bool) {
        let Frames { layout, window, .. } = &self.frames;
        let slot = self
            .frames
            .place_of(pfn)
            .map(|place| place >> window.bits());
        let Some(slot) = slot.filter(|&slot| self.online.get(slot) != online) else {
            return;
        };
        self.online.put(slot, online);
        for pfn in pfn.align_down(*window).block(*window).iter() {
            if let Some(pages) = self.capacities.get_mut(usize::from(layout.class_of(pfn).0)) {
                *pages = pages.wrapping_add_signed(if online { 1 } else { -1 });
            }
        }
    }

    /// The bit in `heads` of the block of this order around a place. The single pages have the upper
    /// half, the pairs the quarter below that, and so on.
    #[inline(always)]
    fn head(&self, place: usize, order: Order) -> usize {
        self.frames.len().wrapping_add(place) >> order.bits()
    }

    #[inline(never)]
    pub(crate) fn update<const FREE: bool>(
        &mut self,
        migratetype: MigrateType,
        order: Order,
        pfn: Pfn,
    ) {
        let Some(place) = self.frames.place_of(pfn) else {
            return;
        };
        let head = self.head(place, order);
        if self.frames.is_free(migratetype, place) == FREE || self.heads.get(head) == FREE {
            return;
        }
        self.heads.put(head, FREE);
        let (pages, size) = (&mut self.pages[migratetype as usize], order.pages());
        *pages = if FREE {
            pages.wrapping_add(size)
        } else {
            pages.wrapping_sub(size)
        };
        let (words, mask) = bits_of(place, order);
        (self.filed.get_mut()).will_flip(&self.frames, migratetype, words.clone(), mask);
        for word in self.frames.free.get_mut(words).unwrap_or_default() {
            word[migratetype as usize] ^= mask;
        }
    }

    pub(crate) fn contains(&self, migratetype: MigrateType, order: Order, pfn: Pfn) -> bool {
        self.frames.place_of(pfn).is_some_and(|place| {
            self.frames.is_free(migratetype, place) && self.heads.get(self.head(place, order))
        })
    }

    #[inline]
    pub(crate) fn free_pages(&self, migratetype: MigrateType) -> usize {
        self.pages[migratetype as usize]
    }

    /// Runs `body` on what is filed, once that is up to date.
    #[inline(always)]
    fn with_filed<R>(&self, body: impl FnOnce(&mut Filed) -> Option<R>) -> Option<R> {
        let mut filed = self.filed.try_borrow_mut().ok()?;
        filed.settle(&self.frames);
        body(&mut filed)
    }

    /// Those of `classes` that `filter` accepts, lowest first.
    #[inline(always)]
    fn classes<'a>(
        &self,
        filter: Filter<'a>,
        classes: Range<usize>,
    ) -> impl Iterator<Item = Class> + 'a {
        let Range { mut start, end } = classes;
        core::iter::from_fn(move || {
            while start < end {
                let word = filter.word(Bits(0), Bits(0), start / 64) >> (start % 64);
                let Some(skipped) = ones(word).next() else {
                    start = (start | 63).wrapping_add(1);
                    continue;
                };
                let class = start.wrapping_add(skipped);
                start = class.wrapping_add(1);
                return (class < end).then_some(Class(class as u16));
            }
            None
        })
    }

    pub(crate) fn free_in(&self, placement: &Placement, types: &[MigrateType]) -> usize {
        let count = |filed: &mut Filed| {
            let of_class = |class: Class| types.iter().map(move |&it| (it, class));
            let lists = self
                .classes(Filter::within(placement), 0..self.capacities.len())
                .flat_map(of_class);
            Some(lists.fold(0usize, |sum, (it, class)| {
                sum.wrapping_add(filed.pages(it, class))
            }))
        };
        self.with_filed(count).unwrap_or(0)
    }

    /// The frames that are online and that `filter` accepts.
    fn frames_in(&self, filter: Filter<'_>) -> usize {
        let counts = self
            .classes(filter, 0..self.capacities.len())
            .filter_map(|class| self.capacities.get(usize::from(class.0)));
        counts.fold(0, |sum, &pages| sum.wrapping_add(pages))
    }

    pub(crate) fn capacity(&self, placement: &Placement, managed: usize) -> usize {
        let [allowed, all] =
            [Filter::within(placement), Filter::default()].map(|it| self.frames_in(it));
        scale(managed, allowed, all)
    }

    pub(crate) fn largest(&self, placement: &Placement) -> Option<Order> {
        (self.frames_in(Filter::within(placement)) > 0).then_some(Order::PAGE)
    }
}
