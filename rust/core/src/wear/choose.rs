// SPDX-License-Identifier: GPL-2.0-only
//! Which free frames a levelled request gets. All of this runs under the zone's lock.

use super::{Spot, Tree};
use crate::pick::{fallbacks, Choice, Cma, Terms};
use crate::{Class, Filter, Found, Kind, Pfn};

/// What a tree does not know: how the free frames are grouped into blocks.
pub trait FreeLists {
    /// The frames that the request would get from this list if wear did not count.
    fn first(&self, kind: Kind, order: usize) -> Option<Pfn>;
    /// The order of the free block that starts at this frame.
    fn order_at(&self, pfn: Pfn) -> Option<usize>;
}

/// A levelled request.
#[derive(Clone, Copy)]
pub struct Wish<'a> {
    /// What the allocator lets it take. It never steals.
    pub terms: Terms,
    /// Which frames will do.
    pub filter: Filter<'a>,
    /// The class whose turn it is, which the filter accepts.
    pub wanted: Option<Class>,
}

/// Chooses acceptable frames whose wear is within `slack` of the least, and returns that wear too.
///
/// Among those it prefers the wanted class, then a small free block, then the pageblock that served
/// the last request, so that large blocks stay whole. A free pageblock of another kind is claimed
/// if it is younger by more than `slack` than all that the request's own kind has.
pub fn choose(
    tree: &mut Tree<'_>,
    lists: &impl FreeLists,
    wish: &Wish<'_>,
    slack: u32,
) -> Option<(Choice, u32)> {
    tree.settle();
    let Wish { terms, filter, .. } = *wish;
    let least = |kind: Kind| Some((kind, tree.least(kind, terms.order, terms.order, filter)?));
    let own = match terms.cma {
        Cma::No => least(terms.kind),
        Cma::First => least(Kind::Cma).or_else(|| least(terms.kind)),
        Cma::Second => {
            let cost = |&(kind, spot): &(Kind, Spot)| {
                spot.wear.saturating_add(if kind == Kind::Cma { slack } else { 0 })
            };
            [terms.kind, Kind::Cma].into_iter().filter_map(least).min_by_key(cost)
        }
    };
    let claimed = to_claim(tree, wish, own.map(|(_, spot)| spot.wear.saturating_sub(slack)));
    let (kind, spot) = claimed.map(|spot| (terms.kind, spot)).or_else(|| {
        let (kind, best) = own?;
        Some((
            kind,
            thrifty(tree, lists, wish, kind, best.wear.saturating_add(slack)).unwrap_or(best),
        ))
    })?;
    let least_order = if claimed.is_some() { terms.pageblock_order } else { 0 };
    let found = block_around(tree, lists, spot.frame, terms.order.max(least_order))?;
    // Filling a hole elsewhere is no reason to leave a pageblock that has just been broken up.
    let is_nearby = (tree.last[kind as usize] ^ spot.frame) >> (terms.pageblock_order % 16) == 0;
    if is_nearby || found.order >= terms.pageblock_order || own == Some((kind, spot)) {
        tree.last[kind as usize] = spot.frame;
    }
    Some((Choice { found, claim: claimed.is_some() }, spot.wear))
}

/// Chooses the most worn free movable frame that is acceptable, and returns its wear too.
pub fn most_worn(
    tree: &mut Tree<'_>,
    lists: &impl FreeLists,
    filter: Filter<'_>,
) -> Option<(Choice, u32)> {
    tree.settle();
    let spot = tree.most(filter)?;
    Some((Choice { found: block_around(tree, lists, spot.frame, 0)?, claim: false }, spot.wear))
}

/// The best part of the youngest free pageblock of another kind, if that is younger than `below`.
fn to_claim(tree: &Tree<'_>, wish: &Wish<'_>, below: Option<u32>) -> Option<Spot> {
    let Wish { terms, filter, .. } = *wish;
    let order = terms.order.max(terms.pageblock_order);
    let young = |wear: u32| below.map_or(true, |below| wear < below);
    let (kind, block) = fallbacks(terms.kind)
        .into_iter()
        .filter(|&kind| terms.may_claim && tree.floor(kind, order).is_some_and(young))
        .filter_map(|kind| Some((kind, tree.least(kind, order, terms.order, filter)?)))
        .min_by_key(|(_, block)| block.wear)
        .filter(|(_, block)| young(block.wear))?;
    tree.parts(kind, (block.frame, order), terms.order, (filter, None)).min_by_key(|part| part.wear)
}

/// Frames of no more wear than `limit` that spare the large blocks, or keep the classes in turn.
fn thrifty(
    tree: &Tree<'_>,
    lists: &impl FreeLists,
    wish: &Wish<'_>,
    kind: Kind,
    limit: u32,
) -> Option<Spot> {
    let Wish { terms: Terms { order: want, pageblock_order, .. }, filter, wanted } = *wish;
    let young = |spot: &Spot| spot.wear <= limit;
    let in_block =
        |from, order| tree.parts(kind, (from, order), want, (filter, wanted)).find(young);
    (want..pageblock_order.max(want + 1))
        .find_map(|order| in_block(lists.first(kind, order)?, want))
        .or_else(|| in_block(tree.last[kind as usize], pageblock_order))
        .or_else(|| tree.least_of_class(kind, want, wanted?).filter(young))
}

/// The free block, of this order or more, that has `frame` in it.
fn block_around(
    tree: &Tree<'_>,
    lists: &impl FreeLists,
    frame: Pfn,
    least_order: usize,
) -> Option<Found> {
    (least_order..=tree.layout().geometry().max_order).find_map(|order| {
        let block = frame & !0 << (order % 16);
        (lists.order_at(block) == Some(order)).then_some(Found { block, order, frame })
    })
}
