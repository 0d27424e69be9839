// SPDX-License-Identifier: GPL-2.0-only
//! Which free frames a levelled request gets. All of this runs under the zone's lock.

use pagewright_core::pick::{Choice, Cma, Search, ZoneRequest};
use pagewright_core::{Filter, Found, MigrateType, Order, Pfn};

use super::{Spot, Tree};

/// What a tree does not know: how the free frames are grouped into blocks.
pub trait FreeLists {
    /// The frames that the request would get from this list if wear did not count.
    fn first(&self, migratetype: MigrateType, order: Order) -> Option<Pfn>;
    /// The order of the free block that starts at this frame.
    fn order_at(&self, pfn: Pfn) -> Option<Order>;
}

/// Chooses acceptable frames whose wear is within `slack` of the least, and returns that wear too.
///
/// It never steals. Among those frames it prefers the wanted class, then a small free block, then the pageblock that served
/// the last request, so that large blocks stay whole. A free pageblock of another migratetype is claimed
/// if it is younger by more than `slack` than all that the request's own migratetype has.
pub fn choose(
    tree: &mut Tree<'_>,
    lists: &impl FreeLists,
    search: &Search<'_>,
    slack: u32,
) -> Option<(Choice, u32)> {
    choose_up_to(tree, lists, search, slack).map(|(choice, wear, _)| (choice, wear))
}

/// The same for a single page, and the order of the largest block around it, up to `longest`, that
/// is free, acceptable and no more worn than that page might have been.
pub fn choose_run(
    tree: &mut Tree<'_>,
    lists: &impl FreeLists,
    search: &Search<'_>,
    slack: u32,
    longest: Order,
) -> Option<(Choice, Order)> {
    let (choice, _, limit) = choose_up_to(tree, lists, search, slack)?;
    let frame = choice.found.frame;
    let will_do = |&order: &Order| {
        search.filter.accepts(frame, order)
            && tree.wear_of(frame, order).is_some_and(|wear| wear <= limit)
    };
    let order = Order(1)
        .through(longest.min(choice.found.order))
        .rev()
        .find(will_do);
    Some((choice, order.unwrap_or(Order::PAGE)))
}

/// [`choose`], with the most wear that would have done.
fn choose_up_to(
    tree: &mut Tree<'_>,
    lists: &impl FreeLists,
    search: &Search<'_>,
    slack: u32,
) -> Option<(Choice, u32, u32)> {
    tree.settle();
    let Search {
        request, filter, ..
    } = *search;
    let least = |migratetype: MigrateType| {
        Some((
            migratetype,
            tree.least(migratetype, request.order, request.order, filter)?,
        ))
    };
    let own = match request.cma() {
        Cma::No => least(request.migratetype),
        Cma::First => least(MigrateType::Cma).or_else(|| least(request.migratetype)),
        Cma::Second => {
            let cost = |&(migratetype, spot): &(MigrateType, Spot)| {
                spot.wear
                    .saturating_add(if migratetype == MigrateType::Cma {
                        slack
                    } else {
                        0
                    })
            };
            [request.migratetype, MigrateType::Cma]
                .into_iter()
                .filter_map(least)
                .min_by_key(cost)
        }
    };
    let claimed = to_claim(
        tree,
        search,
        own.map(|(_, spot)| spot.wear.saturating_sub(slack)),
    );
    let (migratetype, spot) = claimed
        .map(|spot| (request.migratetype, spot))
        .or_else(|| {
            let (migratetype, best) = own?;
            Some((
                migratetype,
                thrifty(
                    tree,
                    lists,
                    search,
                    migratetype,
                    best.wear.saturating_add(slack),
                )
                .unwrap_or(best),
            ))
        })?;
    let least_order = if claimed.is_some() {
        request.pageblock_order
    } else {
        Order::PAGE
    };
    let found = block_around(tree, lists, spot.frame, request.order.max(least_order))?;
    // Filling a hole elsewhere is no reason to leave a pageblock that has just been broken up.
    let pageblock = |pfn: Pfn| pfn.block_number(request.pageblock_order);
    let is_nearby = pageblock(tree.last[migratetype as usize]) == pageblock(spot.frame);
    if is_nearby || found.order >= request.pageblock_order || own == Some((migratetype, spot)) {
        tree.last[migratetype as usize] = spot.frame;
    }
    Some((
        Choice {
            found,
            claim: claimed.is_some(),
        },
        spot.wear,
        claimed
            .or(own.map(|(_, best)| best))?
            .wear
            .saturating_add(slack),
    ))
}

/// Chooses the most worn free movable frame that is acceptable, and returns its wear too.
pub fn most_worn(
    tree: &mut Tree<'_>,
    lists: &impl FreeLists,
    filter: Filter<'_>,
) -> Option<(Choice, u32)> {
    tree.settle();
    let spot = tree.most(filter)?;
    Some((
        Choice {
            found: block_around(tree, lists, spot.frame, Order::PAGE)?,
            claim: false,
        },
        spot.wear,
    ))
}

/// The best part of the youngest free pageblock of another migratetype, if that is younger than `below`.
fn to_claim(tree: &Tree<'_>, search: &Search<'_>, below: Option<u32>) -> Option<Spot> {
    let Search {
        request, filter, ..
    } = *search;
    let order = request.order.max(request.pageblock_order);
    let young = |wear: u32| below.map_or(true, |below| wear < below);
    let (migratetype, block) = request
        .migratetype
        .fallbacks()
        .into_iter()
        .filter(|&migratetype| {
            request.may_claim && tree.floor(migratetype, order).is_some_and(young)
        })
        .filter_map(|migratetype| {
            Some((
                migratetype,
                tree.least(migratetype, order, request.order, filter)?,
            ))
        })
        .min_by_key(|(_, block)| block.wear)
        .filter(|(_, block)| young(block.wear))?;
    tree.parts(
        migratetype,
        (block.frame, order),
        request.order,
        (filter, None),
    )
    .min_by_key(|part| part.wear)
}

/// Frames of no more wear than `limit` that spare the large blocks, or keep the classes in turn.
fn thrifty(
    tree: &Tree<'_>,
    lists: &impl FreeLists,
    search: &Search<'_>,
    migratetype: MigrateType,
    limit: u32,
) -> Option<Spot> {
    let Search {
        request:
            ZoneRequest {
                order: want,
                pageblock_order,
                ..
            },
        filter,
        wanted,
    } = *search;
    let young = |spot: &Spot| spot.wear <= limit;
    let in_block = |from, order| {
        tree.parts(migratetype, (from, order), want, (filter, wanted))
            .find(young)
    };
    want.until(pageblock_order.max(Order(want.0 + 1)))
        .find_map(|order| in_block(lists.first(migratetype, order)?, want))
        .or_else(|| in_block(tree.last[migratetype as usize], pageblock_order))
        .or_else(|| {
            tree.least_of_class(migratetype, want, wanted?)
                .filter(young)
        })
}

/// The free block, of this order or more, that has `frame` in it.
fn block_around(
    tree: &Tree<'_>,
    lists: &impl FreeLists,
    frame: Pfn,
    least_order: Order,
) -> Option<Found> {
    least_order
        .through(tree.layout().geometry().max_order)
        .find_map(|order| {
            let block = frame.align_down(order);
            (lists.order_at(block) == Some(order)).then_some(Found {
                block,
                order,
                frame,
            })
        })
}
