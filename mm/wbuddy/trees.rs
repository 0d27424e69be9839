// SPDX-License-Identifier: GPL-2.0-only
//! Each zone's tree of free frames: building it, keeping it current and asking it.

use core::cell::RefCell;

use kernel::prelude::*;
use pagewright::indexes;
use pagewright::ranking::Ask;
use pagewright_core::pick::Choice;
use pagewright_core::wear::{self, Flaw, FreeLists, Tree, Wish};
use pagewright_core::{Filter, Kind, Layout, Pfn, Shared, Table};
use pagewright_sys::machine::yield_cpu;
use pagewright_sys::zone::{frame_is_online, Blank, LockableZone, PerZone, Zone, ZoneLock};

use crate::ledger::{self, WINDOW};

/// A picker has only a shared proof of the lock, and a search has to settle the tree first.
struct Place(RefCell<Option<KBox<Tree<'static>>>>);

impl Blank for Place {
    #[allow(clippy::declare_interior_mutable_const)]
    const BLANK: Place = Place(RefCell::new(None));
}

static TREES: PerZone<Place> = PerZone::new();

#[inline]
fn with<R>(zone: &ZoneLock<'_>, body: impl FnOnce(&mut Tree<'static>) -> Option<R>) -> Option<R> {
    body(TREES.get(zone).0.try_borrow_mut().ok()?.as_mut()?)
}

#[inline]
fn change(zone: &ZoneLock<'_>, body: impl FnOnce(&mut Tree<'static>)) {
    with(zone, |tree| {
        body(tree);
        Some(())
    });
}

/// For a moment during a change of map, a placement and the tree disagree on the layout.
fn search<R>(
    zone: &ZoneLock<'_>,
    filter: Filter<'_>,
    body: impl FnOnce(&mut Tree<'static>) -> Option<R>,
) -> Option<R> {
    with(zone, |tree| {
        let mut placements = [filter.within, filter.avoid].into_iter().flatten();
        placements.all(|p| Shared::ptr_eq(p.layout(), tree.layout())).then(|| body(tree))?
    })
}

/// Replaces every zone's tree with one for `layout`, or with none.
pub(crate) fn rebuild(layout: Option<&Shared<Layout>>, has_memory: &dyn Fn(Pfn) -> bool) -> Result {
    let swap = |zone: LockableZone, mut tree: Option<KBox<Tree<'static>>>| {
        zone.lock(|lock| core::mem::swap(TREES.get_mut(lock).0.get_mut(), &mut tree));
    };
    let Some(layout) = layout else {
        Zone::all().for_each(|zone| swap(zone, None));
        return Ok(());
    };
    let mut staged = Table::new();
    for zone in Zone::all().filter(|zone| !zone.span().is_empty()) {
        layout.windows(zone.span()).filter(|&pfn| has_memory(pfn)).try_for_each(ledger::cover)?;
        let counts = |pfn: Pfn| ledger::window(pfn).filter(|_| has_memory(pfn));
        staged
            .push((zone, Some(KBox::new(Tree::new(layout, zone.span(), counts)?, GFP_KERNEL)?)))?;
    }
    for (zone, tree) in staged.iter_mut() {
        swap(*zone, tree.take());
        // From here the hooks report changes, so the lock is needed for only a window at a time.
        for window in layout.windows(zone.span()).filter(|&pfn| frame_is_online(pfn)) {
            zone.lock(|lock| adopt(lock, window));
            yield_cpu();
        }
    }
    Ok(())
}

fn adopt(lock: &ZoneLock<'_>, window: Pfn) {
    let mut pfn = window;
    while pfn < window + WINDOW {
        let (order, kind) = lock.free_block_at(pfn).unwrap_or((0, None));
        kind.inspect(|&kind| mark(lock, kind, order, pfn, true));
        pfn += 1 << (order % 16);
    }
}

#[inline]
pub(crate) fn mark(zone: &ZoneLock<'_>, kind: Kind, order: usize, pfn: Pfn, free: bool) {
    change(zone, |tree| tree.mark(kind, order, pfn, free));
}

/// Follows up counts that have risen, in the window around `pfn`, for frames that may be free.
pub(crate) fn refresh(pfn: Pfn) {
    let window = pfn / WINDOW * WINDOW;
    for zone in Zone::all().filter(|z| z.span().start < window + WINDOW && window < z.span().end) {
        zone.lock(|lock| change(lock, |tree| tree.refresh(pfn)));
    }
}

struct Lists<'a>(&'a ZoneLock<'a>, &'a Wish<'a>);

impl FreeLists for Lists<'_> {
    fn first(&self, kind: Kind, order: usize) -> Option<Pfn> {
        let Lists(zone, Wish { terms, filter, wanted }) = *self;
        let Some(placement) = filter.within.or(filter.avoid) else {
            return zone.free_list(kind, order).next();
        };
        let (index, orders) = (indexes::get(zone, placement.layout())?, order..order + 1);
        let found = match *wanted {
            Some(class) => index.find_class(kind, orders, terms.order, class),
            None => index.find_any(kind, orders, terms.order, *filter),
        };
        Some(found?.frame)
    }

    fn order_at(&self, pfn: Pfn) -> Option<usize> {
        Some(self.0.free_block_at(pfn)?.0)
    }
}

/// See [`wear::choose`].
///
/// Kernel pages are never moved, and spoil the pageblock that they are in for huge pages. So they
/// claim no more pageblocks while an eighth of the zone lies idle in those that they have.
pub(crate) fn least_worn(zone: &ZoneLock<'_>, ask: &Ask<'_>, slack: u32) -> Option<(Choice, u32)> {
    search(zone, ask.wish.filter, |tree| {
        tree.settle();
        let (mut wish, kind) = (ask.wish, ask.wish.terms.kind);
        wish.terms.may_claim &= kind == Kind::Movable || tree.free_pages(kind) < ask.managed / 8;
        wear::choose(tree, &Lists(zone, &wish), &wish, slack)
    })
}

/// See [`wear::most_worn`].
pub(crate) fn most_worn(zone: &ZoneLock<'_>, ask: &Ask<'_>) -> Option<(Choice, u32)> {
    let filter = ask.wish.filter;
    search(zone, filter, |tree| wear::most_worn(tree, &Lists(zone, &ask.wish), filter))
}

/// The wear of the youngest and of the most worn free movable frame that `filter` accepts.
pub(crate) fn extremes(zone: &ZoneLock<'_>, filter: Filter<'_>) -> Option<(u32, u32)> {
    search(zone, filter, |tree| {
        tree.settle();
        Some((tree.least(Kind::Movable, 0, 0, filter)?.wear, tree.most(filter)?.wear))
    })
}

/// Recounts every tree from the free lists and the counts, and returns how many there are. This
/// holds each zone's lock for as long as that takes, so it is for tests.
pub fn validate() -> Result<usize, Flaw> {
    let check = |lock: &mut ZoneLock<'_>| {
        with(lock, |tree| Some(tree.validate(|kind, order| lock.free_list(kind, order))))
    };
    Zone::all()
        .filter_map(|zone| zone.lock(check))
        .try_fold(0, |count, one| one.map(|()| count + 1))
}
