// SPDX-License-Identifier: GPL-2.0-only
//! Which free list serves a request. The order is `__rmqueue()`'s, so migratetypes keep their
//! meaning. All of this runs under the zone's lock.

use core::ops::Range;

use crate::{Class, Filter, Found, Index, Kind, Pfn};

/// When a request may borrow from CMA areas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cma {
    /// Never.
    No,
    /// After its own migratetype.
    Second,
    /// Before it, since CMA holds most of the free memory.
    First,
}

/// What the allocator lets a request take from one zone.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// The request's order.
    pub order: usize,
    /// The request's migratetype.
    pub kind: Kind,
    /// See [`Cma`].
    pub cma: Cma,
    /// Whether it may convert a wholly free pageblock to its own migratetype.
    pub may_claim: bool,
    /// Whether it may take a page out of another migratetype's pageblock.
    pub may_steal: bool,
    /// The order of a pageblock.
    pub pageblock_order: usize,
}

/// The frames that a request gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    /// Where they are.
    pub found: Found,
    /// Whether the whole free block changes to the request's migratetype.
    pub claim: bool,
}

pub(crate) fn fallbacks(kind: Kind) -> [Kind; 2] {
    match kind {
        Kind::Unmovable => [Kind::Reclaimable, Kind::Movable],
        Kind::Movable | Kind::Cma => [Kind::Reclaimable, Kind::Unmovable],
        Kind::Reclaimable => [Kind::Unmovable, Kind::Movable],
    }
}

/// Tries the lists that leave no pageblock mixed.
#[inline(always)]
fn without_stealing(
    terms: &Terms,
    end: usize,
    find: impl Fn(Kind, Range<usize>) -> Option<Found>,
) -> Option<Choice> {
    let take =
        |kind: Kind| find(kind, terms.order..end).map(|found| Choice { found, claim: false });
    let borrow = |when: Cma| (terms.cma == when).then(|| take(Kind::Cma)).flatten();
    let claim = || {
        let whole = |kind: Kind| find(kind, terms.order.max(terms.pageblock_order)..end);
        let found =
            fallbacks(terms.kind).into_iter().filter(|_| terms.may_claim).find_map(whole)?;
        Some(Choice { found, claim: true })
    };
    borrow(Cma::First).or_else(|| take(terms.kind)).or_else(|| borrow(Cma::Second)).or_else(claim)
}

/// Chooses frames that `filter` accepts: of class `wanted` if that mixes no pageblock.
/// The filter must accept that class.
#[inline]
pub fn pick(
    index: &Index,
    terms: &Terms,
    filter: Filter<'_>,
    wanted: Option<Class>,
) -> Option<Choice> {
    let end = index.layout().geometry().max_order.wrapping_add(1);
    let exact = wanted.and_then(|class| {
        without_stealing(terms, end, |kind, orders| {
            index.find_class(kind, orders, terms.order, class)
        })
    });
    exact.or_else(|| pick_any(index, terms, filter, end))
}

fn pick_any(index: &Index, terms: &Terms, filter: Filter<'_>, end: usize) -> Option<Choice> {
    let find = |kind: Kind, orders: Range<usize>| index.find_any(kind, orders, terms.order, filter);
    without_stealing(terms, end, find).or_else(|| {
        let victims = fallbacks(terms.kind).into_iter().filter(|_| terms.may_steal);
        let found =
            victims.filter_map(|kind| find(kind, terms.order..end)).min_by_key(|f| f.order)?;
        Some(Choice { found, claim: false })
    })
}

/// Chooses where compaction moves the block at `source`: into a later, partly used, movable
/// pageblock, as Linux's free scanner does, and into the same class if it can. The block's order
/// is the first of `orders`, and only free blocks of those orders are broken up.
pub fn compaction_target(
    index: &Index,
    source: Pfn,
    orders: Range<usize>,
    pageblock_order: usize,
    filter: Filter<'_>,
) -> Option<Found> {
    let pageblock = |pfn: Pfn| pfn >> (pageblock_order % 64);
    let (order, end) = (orders.start, orders.end.min(pageblock_order));
    let search = |class: Option<Class>| {
        let found = index.find_highest(Kind::Movable, order..end, order, class, filter);
        found.filter(|found| pageblock(found.frame) > pageblock(source))
    };
    let same = filter.accepts(source, order).then(|| index.layout().class_of(source));
    same.and_then(|class| search(Some(class))).or_else(|| search(None))
}
