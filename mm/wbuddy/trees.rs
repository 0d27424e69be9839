// SPDX-License-Identifier: GPL-2.0-only
//! Each zone's tree of free frames: building it, keeping it current and asking it.

use core::cell::RefCell;

use kernel::prelude::*;
use pagewright::indexes;
use pagewright::mirror::{Mirror, Mirrors};
use pagewright_core::pick::{Choice, Search};
use pagewright_core::{Filter, Layout, ListType, MigrateType, Order, Pfn, PfnRange, Shared};
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::ranked;
use pagewright_sys::zone::{LockableZone, Zone, ZoneLock};

use crate::logic::{self, Flaw, FreeLists, Tree};
use crate::records::{self, WINDOW};

/// Only the least-worn frames will do.
pub(crate) const NO_SLACK: u32 = 0;

/// A picker has only a shared proof of the lock, and a search has to settle the tree first.
pub(crate) struct ZoneTree(RefCell<Tree<'static>>);

pub(crate) static TREES: Mirrors<ZoneTree> = Mirrors::new();

impl Mirror for ZoneTree {
    #[inline]
    fn block_added(&mut self, list: ListType, order: Order, pfn: Pfn) {
        if let Some(migratetype) = list.usable() {
            self.0.get_mut().insert(migratetype, order, pfn);
        }
    }

    #[inline]
    fn block_removed(&mut self, list: ListType, order: Order, pfn: Pfn) {
        if let Some(migratetype) = list.usable() {
            self.0.get_mut().remove(migratetype, order, pfn);
        }
    }

    fn adopt(trees: &Mirrors<ZoneTree>, zone: LockableZone, frames: PfnRange) {
        trees.adopt_free_blocks(zone, frames, |tree, migratetype, order, pfn| {
            tree.0.get_mut().insert(migratetype, order, pfn)
        });
    }
}

#[inline]
fn with<R>(zone: &ZoneLock<'_>, body: impl FnOnce(&mut Tree<'static>) -> Option<R>) -> Option<R> {
    body(&mut *TREES.get(zone)?.0.try_borrow_mut().ok()?)
}

/// For a moment during a change of map, a placement and the tree disagree on the layout.
fn with_matching<R>(
    zone: &ZoneLock<'_>,
    filter: Filter<'_>,
    body: impl FnOnce(&mut Tree<'static>) -> Option<R>,
) -> Option<R> {
    with(zone, |tree| {
        let mut placements = [filter.within, filter.avoid].into_iter().flatten();
        placements
            .all(|p| Shared::ptr_eq(p.layout(), tree.layout()))
            .then(|| body(tree))?
    })
}

/// Gives each zone that wears a tree for `layout`, or none.
pub(crate) fn rebuild(cpus: CpusLocked<'_>, layout: Option<&Shared<Layout>>) -> Result {
    let Some(layout) = layout else {
        TREES.clear(cpus);
        return Ok(());
    };
    TREES.replace(cpus, |zone, coverage| {
        if !ranked::has_zone(zone) {
            return Ok(None);
        }
        let span = coverage.span();
        layout
            .windows(span)
            .filter(|&pfn| coverage.has(pfn))
            .try_for_each(records::cover)?;
        let counts = |pfn: Pfn| records::window(pfn).filter(|_| coverage.has(pfn));
        Ok(Some(ZoneTree(RefCell::new(Tree::new(
            layout, span, counts,
        )?))))
    })?;
    Zone::all()
        .filter(|&zone| !ranked::has_zone(zone))
        .for_each(|zone| TREES.remove(zone));
    Ok(())
}

/// Follows up counts that have risen, in the window around `pfn`, for frames that may be free.
pub(crate) fn refresh(pfn: Pfn) {
    let window = pfn.align_down(WINDOW).block(WINDOW);
    for zone in Zone::all().filter(|zone| !zone.span().intersection(window).is_empty()) {
        zone.lock(|lock| {
            TREES
                .get_mut(lock)
                .map(|tree| tree.0.get_mut().refresh(pfn))
        });
    }
}

struct Lists<'a>(&'a ZoneLock<'a>, &'a Search<'a>);

impl FreeLists for Lists<'_> {
    fn first(&self, migratetype: MigrateType, order: Order) -> Option<Pfn> {
        let Lists(
            zone,
            Search {
                request,
                filter,
                wanted,
            },
        ) = *self;
        let Some(placement) = filter.within.or(filter.avoid) else {
            return zone.free_list(migratetype, order).next();
        };
        // An index for a table does not sort the small blocks, so one look at all of them will do.
        let orders = match placement.layout().has_table() {
            true if order > request.order => return None,
            true => order.until(request.pageblock_order),
            false => order.through(order),
        };
        let index = indexes::get(zone, placement.layout())?;
        let found = match *wanted {
            Some(class) => index.find_class(migratetype, orders, request.order, class),
            None => index.find_any(migratetype, orders, request.order, *filter),
        };
        Some(found?.frame)
    }

    fn order_at(&self, pfn: Pfn) -> Option<Order> {
        Some(self.0.free_block_at(pfn)?.0)
    }
}

/// Kernel pages are never moved, and spoil the pageblock that they are in for huge pages. So they
/// claim no more pageblocks while an eighth of the zone lies idle in those that they have.
fn with_search<R>(
    zone: &ZoneLock<'_>,
    search: &Search<'_>,
    body: impl FnOnce(&mut Tree<'static>, &Search<'_>) -> Option<R>,
) -> Option<R> {
    with_matching(zone, search.filter, |tree| {
        tree.settle();
        let (mut search, migratetype) = (*search, search.request.migratetype);
        search.request.may_claim &= migratetype == MigrateType::Movable
            || tree.free_pages(migratetype) < search.request.managed / 8;
        body(tree, &search)
    })
}

/// See [`logic::choose`].
pub(crate) fn least_worn(
    zone: &ZoneLock<'_>,
    search: &Search<'_>,
    slack: u32,
) -> Option<(Choice, u32)> {
    with_search(zone, search, |tree, search| {
        logic::choose(tree, &Lists(zone, search), search, slack)
    })
}

/// See [`logic::choose_run`].
pub(crate) fn least_worn_run(
    zone: &ZoneLock<'_>,
    search: &Search<'_>,
    slack: u32,
    longest: Order,
) -> Option<(Choice, Order)> {
    with_search(zone, search, |tree, search| {
        logic::choose_run(tree, &Lists(zone, search), search, slack, longest)
    })
}

/// See [`logic::most_worn`].
pub(crate) fn most_worn(zone: &ZoneLock<'_>, search: &Search<'_>) -> Option<(Choice, u32)> {
    let filter = search.filter;
    with_matching(zone, filter, |tree| {
        logic::most_worn(tree, &Lists(zone, search), filter)
    })
}

/// The wear of the youngest and of the most worn free movable frame that `filter` accepts.
pub(crate) fn extremes(zone: &ZoneLock<'_>, filter: Filter<'_>) -> Option<(u32, u32)> {
    with_matching(zone, filter, |tree| {
        tree.settle();
        Some((
            tree.least(MigrateType::Movable, Order::PAGE, Order::PAGE, filter)?
                .wear,
            tree.most(filter)?.wear,
        ))
    })
}

/// Recounts every tree from the free lists and the counts: see [`Mirrors::validate`].
pub fn validate() -> Result<usize, Flaw> {
    TREES.validate(|_, zone| {
        with(zone, |tree| {
            Some(tree.validate(|migratetype, order| zone.free_list(migratetype, order)))
        })
        .unwrap_or(Ok(()))
    })
}
