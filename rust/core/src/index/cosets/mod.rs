// SPDX-License-Identifier: GPL-2.0-only
//! The index for maps that are functions, which files each free block under its coset.

mod count;
mod search;
mod validate;

use crate::bitmap::{ones, Bitmap, SummaryBitmap};
use crate::{
    Bits, Class, Filter, Layout, MigrateType, Order, Orders, OutOfMemory, Pfn, PfnRange, Shared,
    Table,
};

const NONE: Pfn = Pfn::MAX;
const LISTS: usize = Order::COUNT * MigrateType::ALL.len();

#[derive(Clone, Copy)]
struct Window {
    class: u16,
    online: bool,
    /// The window's place in [`CosetIndex::slots`].
    slot: u32,
}

const NO_MEMORY: Window = Window {
    class: 1 << 15,
    online: false,
    slot: u32::MAX,
};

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

/// See the module's description.
pub(crate) struct CosetIndex {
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

impl CosetIndex {
    #[inline(never)]
    pub(crate) fn new(
        layout: &Shared<Layout>,
        span: PfnRange,
        has_memory: impl Fn(Pfn) -> bool,
    ) -> Result<CosetIndex, OutOfMemory> {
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
        Ok(CosetIndex {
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

    #[inline]
    pub(crate) fn layout(&self) -> &Shared<Layout> {
        &self.layout
    }

    pub(crate) fn set_online(&mut self, pfn: Pfn, online: bool) {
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

    #[inline]
    pub(crate) fn free_pages(&self, migratetype: MigrateType) -> usize {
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

    #[inline(always)]
    pub(crate) fn update<const FREE: bool>(
        &mut self,
        migratetype: MigrateType,
        order: Order,
        pfn: Pfn,
    ) {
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

    pub(crate) fn contains(&self, migratetype: MigrateType, order: Order, pfn: Pfn) -> bool {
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
}
