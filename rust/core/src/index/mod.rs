// SPDX-License-Identifier: GPL-2.0-only
//! One zone's free blocks, sorted by the classes in them.
//!
//! The index mirrors the buddy lists and owns no memory. Except for [`Index::new`] and
//! [`Index::validate`], everything here runs under the zone's lock: it neither allocates nor
//! panics, and no loop depends on the size of the zone.

mod cosets;
mod filter;
mod frames;

use crate::{
    Class, Layout, MigrateType, Order, Orders, OutOfMemory, Pfn, PfnRange, Placement, Shared,
};

pub(crate) use cosets::CosetIndex;
pub use filter::Filter;
pub(crate) use frames::FrameIndex;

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

/// An end of memory.
#[derive(Clone, Copy)]
enum End {
    Lowest,
    Highest,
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
    /// The count of withheld pages, or of common blocks, is wrong.
    Withheld,
}

/// One zone's free blocks, sorted by the classes in them. The crate's description has an example.
///
/// Where a search promises the smallest block, an index for a table promises only a pageblock that
/// is partly in use before a free one. It may also overlook anything but a single page.
pub struct Index(pub(crate) Kind);

// A zone has one or two, and a box would cost every search a load.
#[allow(clippy::large_enum_variant)]
pub(crate) enum Kind {
    Cosets(CosetIndex),
    Frames(FrameIndex),
}

/// The same call on either kind.
macro_rules! either {
    ($kind:expr, $($call:tt)*) => {
        match $kind {
            Kind::Cosets(index) => index.$($call)*,
            Kind::Frames(index) => index.$($call)*,
        }
    };
}

impl Index {
    /// An empty index for those windows in `span` that have memory. It ignores all other blocks.
    #[inline(never)]
    pub fn new(
        layout: &Shared<Layout>,
        span: PfnRange,
        pageblock: Order,
        has_memory: impl Fn(Pfn) -> bool,
    ) -> Result<Index, OutOfMemory> {
        Ok(Index(match layout.has_table() {
            true => Kind::Frames(FrameIndex::new(layout, span, pageblock, has_memory)?),
            false => Kind::Cosets(CosetIndex::new(layout, span, has_memory)?),
        }))
    }

    /// The layout that the index sorts by.
    #[inline(always)]
    pub fn layout(&self) -> &Shared<Layout> {
        either!(&self.0, layout())
    }

    /// Notes whether the window at `pfn` has its memory now. All have at first. One that has not
    /// keeps its room in the index, but is no part of any capacity.
    pub fn set_online(&mut self, pfn: Pfn, online: bool) {
        either!(&mut self.0, set_online(pfn, online))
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
        either!(&mut self.0, update::<FREE>(migratetype, order, pfn))
    }

    /// Whether the index has this block.
    pub fn contains(&self, migratetype: MigrateType, order: Order, pfn: Pfn) -> bool {
        either!(&self.0, contains(migratetype, order, pfn))
    }

    /// How many free pages of this migratetype there are.
    #[inline]
    pub fn free_pages(&self, migratetype: MigrateType) -> usize {
        either!(&self.0, free_pages(migratetype))
    }

    /// The free pages of these migratetypes that `placement` allows. The count may stop once it has
    /// reached `enough`.
    pub fn free_in(&self, placement: &Placement, types: &[MigrateType], enough: usize) -> usize {
        match &self.0 {
            Kind::Cosets(index) => index.free_in(placement, types, enough),
            Kind::Frames(index) => index.free_in(placement, types),
        }
    }

    /// About how many of the zone's `managed` pages `placement` allows. What Linux keeps for itself
    /// from boot is taken to lie evenly in all classes.
    pub fn capacity(&self, placement: &Placement, managed: usize) -> usize {
        either!(&self.0, capacity(placement, managed))
    }

    /// The order of the largest block in the zone, free or not, that `placement` can be given.
    pub fn largest(&self, placement: &Placement) -> Option<Order> {
        either!(&self.0, largest(placement))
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
        either!(&self.0, find_class(migratetype, orders, want, class))
    }

    /// The smallest block in `orders` that has an acceptable part of order `want`.
    #[inline(always)]
    pub fn find_any(
        &self,
        migratetype: MigrateType,
        orders: Orders,
        want: Order,
        filter: Filter<'_>,
    ) -> Option<Found> {
        either!(&self.0, find_any(migratetype, orders, want, filter))
    }

    /// The same for a single frame, and the order of the largest part around that frame, up to
    /// `longest`, which `placement` wholly allows.
    #[inline(always)]
    pub fn find_run(
        &self,
        migratetype: MigrateType,
        placement: &Placement,
        longest: Order,
    ) -> Option<(Found, Order)> {
        either!(&self.0, find_run(migratetype, placement, longest))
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
        either!(
            &self.0,
            find_highest(migratetype, orders, want, class, filter)
        )
    }

    /// Compares the index with the free lists, which `blocks` walks for a migratetype and an order.
    pub fn validate<I: Iterator<Item = Pfn>>(
        &self,
        blocks: impl Fn(MigrateType, Order) -> I,
    ) -> Result<(), Mismatch> {
        either!(&self.0, validate(blocks))
    }
}
