// SPDX-License-Identifier: GPL-2.0-only
//! Which free list serves a request. The order is `__rmqueue()`'s, so migratetypes keep their
//! meaning. All of this runs under the zone's lock.

use crate::{Class, Filter, Found, Index, MigrateType, Order, Orders, Pfn, Spread};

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

/// A request as it stands in one zone: what the allocator lets it take there.
#[derive(Clone, Copy, Debug)]
pub struct ZoneRequest {
    /// The request's order.
    pub order: Order,
    /// The request's migratetype.
    pub migratetype: MigrateType,
    /// Whether it may convert a wholly free pageblock to its own migratetype.
    pub may_claim: bool,
    /// Whether it may take a page out of another migratetype's pageblock.
    pub may_steal: bool,
    /// The order of a pageblock.
    pub pageblock_order: Order,
    /// The pages that the zone manages.
    pub managed: usize,
    /// Its free pages.
    pub free: usize,
    /// Those of them in CMA areas, or 0 if the request may not use these.
    pub free_cma: usize,
}

impl ZoneRequest {
    /// When it may borrow from CMA areas.
    #[inline(always)]
    pub fn cma(&self) -> Cma {
        match self.free_cma {
            pages if pages > self.free / 2 => Cma::First,
            0 => Cma::No,
            _ => Cma::Second,
        }
    }
}

/// What to look for in one zone.
#[derive(Clone, Copy)]
pub struct Search<'a> {
    /// What the allocator lets it take.
    pub request: ZoneRequest,
    /// Which frames will do.
    pub filter: Filter<'a>,
    /// The class whose turn it is, which the filter accepts.
    pub wanted: Option<Class>,
}

/// The frames that a request gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    /// Where they are.
    pub found: Found,
    /// Whether the whole free block changes to the request's migratetype.
    pub claim: bool,
}

/// Tries the lists that leave no pageblock mixed.
#[inline(always)]
fn without_stealing(
    request: &ZoneRequest,
    largest: Order,
    find: impl Fn(MigrateType, Orders) -> Option<Found>,
) -> Option<Choice> {
    let take = |from: MigrateType| {
        find(from, request.order.through(largest)).map(|found| Choice {
            found,
            claim: false,
        })
    };
    let borrow = |when: Cma| {
        (request.cma() == when)
            .then(|| take(MigrateType::Cma))
            .flatten()
    };
    let claim = || {
        let least = request.order.max(request.pageblock_order);
        let others = request.migratetype.fallbacks().into_iter();
        let found = others
            .filter(|_| request.may_claim)
            .find_map(|from| find(from, least.through(largest)))?;
        Some(Choice { found, claim: true })
    };
    borrow(Cma::First)
        .or_else(|| take(request.migratetype))
        .or_else(|| borrow(Cma::Second))
        .or_else(claim)
}

/// Chooses frames that the filter accepts: of the wanted class if that mixes no pageblock.
#[inline]
pub fn pick(index: &Index, search: &Search<'_>) -> Option<Choice> {
    let Search {
        request,
        filter,
        wanted,
    } = search;
    let largest = index.layout().geometry().max_order;
    let exact = wanted.and_then(|class| {
        without_stealing(request, largest, |from, orders| {
            index.find_class(from, orders, request.order, class)
        })
    });
    exact.or_else(|| pick_any(index, request, *filter, largest))
}

fn pick_any(
    index: &Index,
    request: &ZoneRequest,
    filter: Filter<'_>,
    largest: Order,
) -> Option<Choice> {
    let find =
        |from: MigrateType, orders: Orders| index.find_any(from, orders, request.order, filter);
    without_stealing(request, largest, find).or_else(|| {
        let victims = request
            .migratetype
            .fallbacks()
            .into_iter()
            .filter(|_| request.may_steal);
        let found = victims
            .filter_map(|from| find(from, request.order.through(largest)))
            .min_by_key(|found| found.order)?;
        Some(Choice {
            found,
            claim: false,
        })
    })
}

/// Chooses where compaction moves the block at `source`: into a later, partly used, movable
/// pageblock, as Linux's free scanner does, and into the same class if it can. A page that has its
/// turn must. A free block that already has the order of the compaction's `goal` is not broken up.
pub fn compaction_target(
    index: &Index,
    source: Pfn,
    order: Order,
    pageblock_order: Order,
    goal: Option<Order>,
    filter: Filter<'_>,
) -> Option<Found> {
    let pageblock = |pfn: Pfn| pfn.block_number(pageblock_order);
    let end = goal
        .filter(|&goal| goal > Order::PAGE)
        .map_or(pageblock_order, |goal| goal.min(pageblock_order));
    let search = |class: Option<Class>| {
        let found =
            index.find_highest(MigrateType::Movable, order.until(end), order, class, filter);
        found.filter(|found| pageblock(found.frame) > pageblock(source))
    };
    let same = filter
        .accepts(source, order)
        .then(|| index.layout().class_of(source));
    let keeps_turn = same.is_some()
        && filter
            .within
            .is_some_and(|it| it.spread() == Spread::InTurn);
    same.and_then(|class| search(Some(class)))
        .or_else(|| (!keeps_turn).then(|| search(None))?)
}
