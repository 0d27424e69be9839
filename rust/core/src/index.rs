// SPDX-License-Identifier: GPL-2.0-only
//! One zone's free blocks, sorted by the classes in them.
//!
//! The index mirrors the buddy lists and owns no memory. Except for [`Index::new`] and
//! [`Index::validate`], everything here runs under the zone's lock: it neither allocates nor
//! panics, and no loop depends on the size of the zone.

use crate::bitmap::{ones, Bitmap, SummaryBitmap};
use crate::{
    Bits, Class, Layout, MigrateType, Order, Orders, OutOfMemory, Pfn, PfnRange, Placement, Shared,
    Table,
};

/// Which frames a search accepts.
#[derive(Clone, Copy, Default)]
pub struct Filter<'a> {
    /// Only these, if given.
    pub within: Option<&'a Placement>,
    /// None of these, if given.
    pub avoid: Option<&'a Placement>,
}

impl<'a> Filter<'a> {
    /// Only the frames of `placement`.
    #[inline]
    pub fn within(placement: &'a Placement) -> Filter<'a> {
        Filter {
            within: Some(placement),
            avoid: None,
        }
    }

    /// Whether the block of this order around `pfn` is acceptable.
    pub fn accepts(&self, pfn: Pfn, order: Order) -> bool {
        self.within
            .map_or(true, |within| within.contains(pfn, order))
            && !self.avoid.is_some_and(|avoid| avoid.touches(pfn, order))
    }

    /// One word of the cosets at depth `outer` that may contain an acceptable one at `inner`.
    /// The answer is exact when the depths are equal, or when nothing is avoided.
    #[inline]
    pub fn word(&self, inner: Bits, outer: Bits, word: usize) -> u64 {
        let spoilt = if inner == outer { Bits(0) } else { outer };
        self.within
            .map_or(!0, |within| within.holders(inner, outer, word))
            & !self
                .avoid
                .map_or(0, |avoid| avoid.holders(spoilt, outer, word))
    }

    /// The first acceptable coset at depth `inner` inside `coset` at depth `outer`.
    fn descend(&self, inner: Bits, outer: Bits, coset: usize) -> Option<Class> {
        let levels = (inner <= outer).then(|| outer - inner)?;
        let (first, count) = (coset << levels, levels.values());
        let mask = if count < 64 {
            ((1 << count) - 1) << (first % 64)
        } else {
            !0
        };
        (first / 64..first / 64 + count.div_ceil(64)).find_map(|word| {
            let bit = ones(self.word(inner, inner, word) & mask).next()?;
            Some(Class(((word * 64 + bit) << inner) as u16))
        })
    }
}

/// A part of a free block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    /// The free block's first frame.
    pub block: Pfn,
    /// The free block's order.
    pub order: Order,
    /// The first frame of the part.
    pub frame: Pfn,
}

/// How an index differs from the free lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// This free block is not in the index.
    Missing(MigrateType, Order, Pfn),
    /// The index has other blocks of this migratetype and order too, or has miscounted them.
    Count(MigrateType, Order),
    /// The total of free pages of this migratetype is wrong.
    Pages(MigrateType),
    /// The count of withheld pages, or of open blocks, is wrong.
    Withheld,
}

/// A search gives up on an order after this many cosets, which bounds the time under the lock.
const CANDIDATES: usize = 64;
const NONE: Pfn = Pfn::MAX;
const LISTS: usize = Order::COUNT * MigrateType::ALL.len();

#[derive(Clone, Copy)]
struct Window {
    class: u16,
    online: bool,
    /// The window's place in [`Index::slots`].
    slot: u32,
}

const NO_MEMORY: Window = Window {
    class: 1 << 15,
    online: false,
    slot: u32::MAX,
};

/// An end of memory.
#[derive(Clone, Copy)]
enum End {
    Lowest,
    Highest,
}

/// The free blocks of one migratetype, order and coset.
#[derive(Clone, Copy)]
struct Cell {
    /// One of them, or [`NONE`]. It is quicker to reach than the bitmap.
    hot: Pfn,
    /// How many more are in [`List::others`].
    others: usize,
}

/// The free blocks of one migratetype and order.
struct List {
    depth: Bits,
    rest_bits: Bits,
    cells: Table<Cell>,
    /// The cosets that have a block.
    occupied: Bitmap,
    /// A bit per block, at `(coset within the window * slots + slot) << rest_bits | rest`.
    /// Slots are sorted by the rest of the coset, so that each coset is one range.
    others: SummaryBitmap,
}

/// One zone's free blocks, sorted by the classes in them. The crate's description has an example.
pub struct Index {
    layout: Shared<Layout>,
    max_order: Order,
    first_window: usize,
    windows: Table<Window>,
    /// What each position in a window XORs into its class: the layout's table, closer at hand.
    classes: Table<u16>,
    window_mask: usize,
    /// The first frames of the windows that have memory, by coset and then by address.
    slots: Table<Pfn>,
    /// Where each window-sized coset starts in `slots`, and at last the number of slots.
    slot_starts: Table<usize>,
    /// How many windows of each such coset are online.
    online: Table<usize>,
    lists: Table<List>,
    /// For each list, the block that came last, or [`NONE`]. It is filed in the list only when the
    /// next one comes, because most blocks are split or merged before that.
    newest: [Pfn; LISTS],
    /// The pages of each migratetype that are filed.
    filed_pages: [usize; 4],
    /// For each migratetype, a bit for each order whose list may have a block. The search that finds
    /// a list empty clears its bit, so that taking a block out costs nothing more.
    stocked: [core::cell::Cell<u16>; 4],
}

fn list_slot(migratetype: MigrateType, order: Order) -> usize {
    (order.index() * MigrateType::ALL.len()) | migratetype as usize
}

impl Index {
    /// An empty index for those windows in `span` that have memory. It ignores all other blocks.
    #[inline(never)]
    pub fn new(
        layout: &Shared<Layout>,
        span: PfnRange,
        has_memory: impl Fn(Pfn) -> bool,
    ) -> Result<Index, OutOfMemory> {
        let max_order = layout.geometry().max_order;
        let (first_window, top) = (span.start.block_number(max_order), layout.depth(max_order));
        let window = |pfn: Pfn| match has_memory(pfn) {
            true => Window {
                class: layout.class_of(pfn).0,
                online: true,
                slot: 0,
            },
            false => NO_MEMORY,
        };
        let mut windows = Table::collect(layout.windows(span).map(window))?;
        let number = |pfn: Pfn| pfn.block_number(max_order) - first_window;
        let coset = |pfn: Pfn| Class(windows[number(pfn)].class).coset(top);

        let mut slots = Table::collect(
            layout
                .windows(span)
                .filter(|&pfn| windows[number(pfn)].slot == 0),
        )?;
        crate::sort_by(&mut slots, |&pfn| (coset(pfn), pfn));
        let start = |first: usize| slots.partition_point(|&pfn| coset(pfn) < first);
        let slot_starts = Table::build((layout.class_count() >> top) + 1, start)?;
        let online = Table::collect(slot_starts.windows(2).map(|pair| pair[1] - pair[0]))?;
        for (slot, &pfn) in slots.iter().enumerate() {
            windows[number(pfn)].slot = slot as u32;
        }

        let mut lists = Table::new();
        for order in Order::PAGE
            .through(max_order)
            .flat_map(|order| MigrateType::ALL.map(|_| order))
        {
            let depth = layout.depth(order);
            let cosets = layout.class_count() >> depth;
            lists.push(List {
                depth,
                rest_bits: layout.rest_bits(order),
                cells: Table::build(cosets, |_| Cell {
                    hot: NONE,
                    others: 0,
                })?,
                occupied: Bitmap::new(cosets)?,
                others: SummaryBitmap::new(slots.len() << (max_order.bits() - order.bits()))?,
            })?;
        }
        let classes = Table::build(max_order.pages(), |offset| {
            layout.position(Pfn(offset)).class
        })?;
        let (layout, newest, filed_pages) = (layout.clone(), [NONE; LISTS], [0; 4]);
        Ok(Index {
            layout,
            max_order,
            first_window,
            windows,
            window_mask: classes.len() - 1,
            classes,
            slots,
            slot_starts,
            online,
            lists,
            newest,
            filed_pages,
            stocked: Default::default(),
        })
    }

    /// The layout that the index sorts by.
    #[inline]
    pub fn layout(&self) -> &Shared<Layout> {
        &self.layout
    }

    /// Notes whether the window at `pfn` has its memory now. All have at first. One that has not
    /// keeps its room in the index, but is no part of any capacity.
    pub fn set_online(&mut self, pfn: Pfn, online: bool) {
        let number = pfn
            .block_number(self.max_order)
            .wrapping_sub(self.first_window);
        let Some(window) = self.windows.get_mut(number) else {
            return;
        };
        let coset = Class(window.class).coset(self.layout.window_depth());
        if let Some(count) = self
            .online
            .get_mut(coset)
            .filter(|_| window.online != online)
        {
            *count = count.wrapping_add_signed(if online { 1 } else { -1 });
            window.online = online;
        }
    }

    /// How many free pages of this migratetype there are.
    #[inline]
    pub fn free_pages(&self, migratetype: MigrateType) -> usize {
        let has_newest = |order: &Order| self.newest[list_slot(migratetype, *order)] != NONE;
        let unfiled = Orders::ALL
            .filter(has_newest)
            .fold(0, |pages, order| pages | order.pages());
        self.filed_pages[migratetype as usize].wrapping_add(unfiled)
    }

    #[inline(always)]
    fn window(&self, pfn: Pfn) -> Option<&Window> {
        self.windows.get(
            pfn.block_number(self.max_order)
                .wrapping_sub(self.first_window),
        )
    }

    /// A frame's class, which is past every coset if its window has no memory.
    #[inline(always)]
    fn class(&self, pfn: Pfn) -> Option<Class> {
        Some(Class(
            self.window(pfn)?.class ^ self.classes.get(pfn.0 & self.window_mask)?,
        ))
    }

    /// The class of a frame whose window has memory.
    #[inline(always)]
    pub(crate) fn class_of(&self, pfn: Pfn) -> Option<Class> {
        self.class(pfn).filter(|class| class.0 < NO_MEMORY.class)
    }

    /// The zone's windows that are online: a class that each group of like ones has, and how many
    /// they are.
    pub(crate) fn windows(&self) -> impl Iterator<Item = (Class, usize)> + '_ {
        let depth = self.layout.window_depth();
        self.online
            .iter()
            .copied()
            .enumerate()
            .filter(|&(_, count)| count > 0)
            .map(move |(coset, count)| (Class((coset << depth) as u16), count))
    }

    /// The same for the blocks of one free list, without those of which `filter` accepts nothing.
    pub(crate) fn blocks<'a>(
        &'a self,
        migratetype: MigrateType,
        order: Order,
        filter: Filter<'a>,
    ) -> impl Iterator<Item = (Class, usize)> + 'a {
        let slot = list_slot(migratetype, order);
        let filed = self.lists.get(slot).into_iter().flat_map(move |list| {
            let words = list.occupied.words().iter().enumerate();
            let words = words.filter(|(_, &word)| word != 0);
            words
                .flat_map(move |(i, word)| {
                    ones(word & filter.word(Bits(0), list.depth, i)).map(move |bit| i * 64 + bit)
                })
                .filter_map(move |coset| {
                    let Cell { hot, others } = *list.cells.get(coset)?;
                    Some((
                        Class((coset << list.depth) as u16),
                        others.wrapping_add(usize::from(hot != NONE)),
                    ))
                })
        });
        let newest = self.class_of(self.newest[slot % LISTS]);
        newest.map(|class| (class, 1)).into_iter().chain(filed)
    }

    /// A frame's class and its window's slot.
    #[inline(always)]
    fn locate(&self, pfn: Pfn) -> Option<(Class, usize)> {
        let slot = self.window(pfn)?.slot;
        Some((
            self.class(pfn).filter(|_| slot != NO_MEMORY.slot)?,
            slot as usize,
        ))
    }

    /// Where the bits of one window's blocks of one coset start in [`List::others`].
    #[inline(always)]
    fn key(&self, list: &List, coset: usize, slot: usize) -> usize {
        let low = coset & (self.layout.window_depth() - list.depth).mask();
        low.wrapping_mul(self.slots.len()).wrapping_add(slot) << list.rest_bits
    }

    /// A block's bit in [`List::others`].
    #[inline(always)]
    fn bit(&self, list: &List, order: Order, pfn: Pfn, coset: usize, slot: usize) -> usize {
        let rest = usize::from(self.layout.position(pfn).rest);
        self.key(list, coset, slot) | rest >> (order.bits() - list.depth)
    }

    /// Records a block that has become free. It must not be in the index yet.
    #[inline]
    pub fn insert(&mut self, migratetype: MigrateType, order: Order, pfn: Pfn) {
        self.update::<true>(migratetype, order, pfn);
    }

    /// Forgets a block, if the index has it.
    #[inline]
    pub fn remove(&mut self, migratetype: MigrateType, order: Order, pfn: Pfn) {
        self.update::<false>(migratetype, order, pfn);
    }

    /// [`Index::insert`] if `FREE`, and otherwise [`Index::remove`].
    #[inline(always)]
    pub fn update<const FREE: bool>(&mut self, migratetype: MigrateType, order: Order, pfn: Pfn) {
        let newest = &mut self.newest[list_slot(migratetype, order)];
        if FREE {
            *self.stocked[migratetype as usize].get_mut() |= 1 << order.index();
            match core::mem::replace(newest, pfn) {
                NONE => {}
                older => self.file::<true>(migratetype, order, older),
            }
        } else if *newest == pfn {
            *newest = NONE;
        } else {
            self.file::<false>(migratetype, order, pfn);
        }
    }

    /// The newest block of a list, if it is in the same coset as `class`.
    #[inline(always)]
    fn newest(&self, slot: usize, list: &List, class: Class) -> Option<Pfn> {
        let block = self.newest[slot % LISTS];
        (block != NONE && Class(self.class(block)?.0 ^ class.0).coset(list.depth) == 0)
            .then_some(block)
    }

    #[inline(never)]
    fn file<const FREE: bool>(&mut self, migratetype: MigrateType, order: Order, pfn: Pfn) {
        let Some(class) = self.class(pfn) else { return };
        let Some(list) = self.lists.get_mut(list_slot(migratetype, order)) else {
            return;
        };
        let coset = class.coset(list.depth);
        let Some(cell) = list.cells.get_mut(coset) else {
            return;
        };
        if cell.hot != if FREE { NONE } else { pfn } {
            return self.file_other::<FREE>(migratetype, order, pfn);
        }
        cell.hot = if FREE { pfn } else { NONE };
        if cell.others == 0 {
            list.occupied.put(coset, FREE);
        }
        self.account::<FREE>(migratetype, order);
    }

    #[inline(never)]
    fn file_other<const FREE: bool>(&mut self, migratetype: MigrateType, order: Order, pfn: Pfn) {
        let Some((class, slot)) = self.locate(pfn) else {
            return;
        };
        let Some(list) = self.lists.get(list_slot(migratetype, order)) else {
            return;
        };
        let coset = class.coset(list.depth);
        let bit = self.bit(list, order, pfn, coset, slot);
        let Some(list) = self.lists.get_mut(list_slot(migratetype, order)) else {
            return;
        };
        let Some(cell) = list
            .cells
            .get_mut(coset)
            .filter(|_| list.others.get(bit) != FREE)
        else {
            return;
        };
        list.others.put(bit, FREE);
        cell.others = if FREE {
            cell.others.wrapping_add(1)
        } else {
            cell.others.wrapping_sub(1)
        };
        if cell.others == 0 && cell.hot == NONE {
            list.occupied.put(coset, false);
        }
        self.account::<FREE>(migratetype, order);
    }

    #[inline(always)]
    fn account<const FREE: bool>(&mut self, migratetype: MigrateType, order: Order) {
        let (pages, size) = (&mut self.filed_pages[migratetype as usize], order.pages());
        *pages = if FREE {
            pages.wrapping_add(size)
        } else {
            pages.wrapping_sub(size)
        };
    }

    /// Whether the index has this block.
    pub fn contains(&self, migratetype: MigrateType, order: Order, pfn: Pfn) -> bool {
        let Some((class, slot)) = self.locate(pfn) else {
            return false;
        };
        let Some(list) = self.lists.get(list_slot(migratetype, order)) else {
            return false;
        };
        let coset = class.coset(list.depth);
        self.newest[list_slot(migratetype, order)] == pfn
            || list.cells.get(coset).is_some_and(|cell| cell.hot == pfn)
            || list.others.get(self.bit(list, order, pfn, coset, slot))
    }

    /// The block of this coset in [`List::others`] that is in the lowest or the highest window.
    #[inline(never)]
    fn other(&self, list: &List, order: Order, coset: usize, end: End) -> Option<Pfn> {
        let class = coset << list.depth;
        let high = class >> self.layout.window_depth();
        let (first, past) = (
            *self.slot_starts.get(high)?,
            *self.slot_starts.get(high + 1)?,
        );
        let keys = self.key(list, coset, first)..self.key(list, coset, past);
        let key = match end {
            End::Highest => list.others.at_or_below(keys.end.checked_sub(1)?),
            End::Lowest => list.others.at_or_above(keys.start),
        };
        let key = key.filter(|key| keys.contains(key))? - keys.start;
        let rest_bits = list.rest_bits;
        let window = *self.slots.get(first.wrapping_add(key >> rest_bits))?;
        let rest = (key & rest_bits.mask()) << (order.bits() - list.depth);
        let class = class ^ usize::from(self.locate(window)?.0 .0);
        let offset = self
            .layout
            .offset(class << self.layout.rest_bits(Order::PAGE) | rest);
        Some((window + offset).align_down(order))
    }

    /// The part of order `want` that has `class` in it, in a free block of order `order`.
    #[inline]
    fn part(&self, block: Pfn, order: Order, want: Order, class: Class) -> Option<Found> {
        let mut frame = block;
        if order > want {
            let difference = usize::from(class.0 ^ self.class(block)?.0);
            let offset = self
                .layout
                .offset(difference << self.lists.first()?.rest_bits);
            frame = (block + offset).align_down(want);
        }
        Some(Found {
            block,
            order,
            frame,
        })
    }

    /// The smallest block in `orders` that has `class` in it, and there its part of order `want`.
    #[inline(always)]
    pub fn find_class(
        &self,
        migratetype: MigrateType,
        orders: Orders,
        want: Order,
        class: Class,
    ) -> Option<Found> {
        for order in self.stocked(migratetype, orders) {
            let list = self.lists.get(list_slot(migratetype, order))?;
            if let Some(block) = self.newest(list_slot(migratetype, order), list, class) {
                return self.part(block, order, want, class);
            }
            let coset = class.coset(list.depth);
            let block = match *list.cells.get(coset)? {
                Cell {
                    hot: NONE,
                    others: 0,
                } => continue,
                Cell { hot: NONE, .. } => self.other(list, order, coset, End::Lowest)?,
                Cell { hot, .. } => hot,
            };
            return self.part(block, order, want, class);
        }
        None
    }

    /// For each coset that has a free block of this order with an acceptable part of order `want`,
    /// a class in that part.
    fn candidates<'a>(
        &'a self,
        slot: usize,
        list: &'a List,
        want: Order,
        filter: Filter<'a>,
    ) -> impl Iterator<Item = Class> + 'a {
        let inner = self.layout.depth(want);
        let words = list
            .occupied
            .words()
            .iter()
            .enumerate()
            .filter(|(_, &word)| word != 0);
        let filed = words.flat_map(move |(i, word)| {
            ones(word & filter.word(inner, list.depth, i)).map(move |bit| i * 64 + bit)
        });
        self.class_of(self.newest[slot % LISTS])
            .map(|class| class.coset(list.depth))
            .into_iter()
            .chain(filed.take(CANDIDATES))
            .filter_map(move |coset| filter.descend(inner, list.depth, coset))
    }

    /// The smallest block in `orders` that has an acceptable part of order `want`.
    pub fn find_any(
        &self,
        migratetype: MigrateType,
        orders: Orders,
        want: Order,
        filter: Filter<'_>,
    ) -> Option<Found> {
        let inner = self.layout.depth(want);
        self.stocked(migratetype, orders)
            .filter(|&order| self.may_serve(migratetype, order, inner, filter))
            .find_map(|order| self.find_in(migratetype, order, want, filter))
    }

    /// Those of `orders` whose lists may have a block, the smallest first.
    #[inline(always)]
    pub(crate) fn stocked(
        &self,
        migratetype: MigrateType,
        orders: Orders,
    ) -> impl Iterator<Item = Order> {
        let bits = u64::from(self.stocked[migratetype as usize].get()) & orders.bits();
        ones(bits).map(|order| Order(order as u32))
    }

    /// Whether a list may have a block with an acceptable coset of depth `inner` in it. Most lists of
    /// a full zone have none, so this is quicker than a search.
    #[inline(always)]
    pub(crate) fn may_serve(
        &self,
        migratetype: MigrateType,
        order: Order,
        inner: Bits,
        filter: Filter<'_>,
    ) -> bool {
        let slot = list_slot(migratetype, order);
        let Some(list) = self.lists.get(slot) else {
            return false;
        };
        let (newest, words) = (self.newest[slot % LISTS], list.occupied.words());
        if newest == NONE && words.iter().all(|&word| word == 0) {
            let stocked = &self.stocked[migratetype as usize];
            stocked.set(stocked.get() & !(1 << order.index()));
            return false;
        }
        let serves =
            |i: usize, word: u64| word != 0 && word & filter.word(inner, list.depth, i) != 0;
        let coset = self.class_of(newest).map(|class| class.coset(list.depth));
        coset.is_some_and(|coset| serves(coset / 64, 1 << (coset % 64)))
            || words.iter().enumerate().any(|(i, &word)| serves(i, word))
    }

    #[inline(never)]
    fn find_in(
        &self,
        migratetype: MigrateType,
        order: Order,
        want: Order,
        filter: Filter<'_>,
    ) -> Option<Found> {
        let slot = list_slot(migratetype, order);
        let mut classes = self.candidates(slot, self.lists.get(slot)?, want, filter);
        self.find_class(migratetype, order.through(order), want, classes.next()?)
    }

    /// The same for a single frame, and the order of the largest part around that frame, up to
    /// `longest`, which `placement` wholly allows.
    pub fn find_run(
        &self,
        migratetype: MigrateType,
        placement: &Placement,
        longest: Order,
    ) -> Option<(Found, Order)> {
        let found = self.find_any(
            migratetype,
            Orders::ALL,
            Order::PAGE,
            Filter::within(placement),
        )?;
        let class = self.class(found.frame)?;
        let mut orders = Order(1).through(found.order.min(longest)).rev();
        let order = orders.find(|&order| placement.allows(class, order));
        Some((found, order.unwrap_or(Order::PAGE)))
    }

    /// A part of order `want` in the highest window that has one in a block in `orders`. It has
    /// `class` in it if that is given, and is otherwise one that `filter` accepts.
    pub fn find_highest(
        &self,
        migratetype: MigrateType,
        orders: Orders,
        want: Order,
        class: Option<Class>,
        filter: Filter<'_>,
    ) -> Option<Found> {
        let highest = |list: &List, order: Order, class: Class| {
            let coset = class.coset(list.depth);
            let hot = Some(list.cells.get(coset)?.hot).filter(|&hot| hot != NONE);
            let newest = self.newest(list_slot(migratetype, order), list, class);
            self.part(
                newest
                    .max(hot)
                    .max(self.other(list, order, coset, End::Highest))?,
                order,
                want,
                class,
            )
        };
        let per_order = orders.filter_map(|order| {
            let list = self.lists.get(list_slot(migratetype, order))?;
            let Some(class) = class else {
                let all = self.candidates(list_slot(migratetype, order), list, want, filter);
                return all
                    .filter_map(|class| highest(list, order, class))
                    .max_by_key(|f| f.frame);
            };
            highest(list, order, class)
        });
        per_order.max_by_key(|found| found.frame)
    }

    /// Compares the index with the free lists, which `blocks` walks for a migratetype and an order.
    pub fn validate<I: Iterator<Item = Pfn>>(
        &self,
        blocks: impl Fn(MigrateType, Order) -> I,
    ) -> Result<(), Mismatch> {
        for migratetype in MigrateType::ALL {
            let mut pages = 0;
            for order in Order::PAGE.through(self.max_order) {
                let mut free = 0;
                for pfn in blocks(migratetype, order) {
                    let is_stocked = self.stocked(migratetype, Orders::ALL).any(|it| it == order);
                    if !is_stocked || !self.contains(migratetype, order, pfn) {
                        return Err(Mismatch::Missing(migratetype, order, pfn));
                    }
                    free += 1;
                }
                pages += free << order.bits();
                let list = &self.lists[list_slot(migratetype, order)];
                let size = |cell: &Cell| cell.others + usize::from(cell.hot != NONE);
                let next = |&bit: &usize| list.others.at_or_above(bit + 1);
                let bits = core::iter::successors(list.others.at_or_above(0), next).count();
                let mut cells = list.cells.iter().enumerate();
                let unfiled = usize::from(self.newest[list_slot(migratetype, order)] != NONE);
                if list.cells.iter().map(size).sum::<usize>() + unfiled != free
                    || list.cells.iter().map(|cell| cell.others).sum::<usize>() != bits
                    || cells.any(|(coset, cell)| list.occupied.get(coset) != (size(cell) > 0))
                {
                    return Err(Mismatch::Count(migratetype, order));
                }
            }
            if pages != self.free_pages(migratetype) {
                return Err(Mismatch::Pages(migratetype));
            }
        }
        Ok(())
    }
}
