// SPDX-License-Identifier: GPL-2.0-only
//! Each zone's index of free blocks: building it, keeping it current and checking it.

use core::ops::Range;

use kernel::prelude::*;
use pagewright_core::{Index, Kind, Layout, Mismatch, Pfn, Shared, Table};
use pagewright_sys::machine::{yield_cpu, GEOMETRY};
use pagewright_sys::zone::{frame_is_online, Blank, LockableZone, PerZone, Zone, ZoneLock};

/// While the layout changes, a zone has an index for the old one and for the new, so that every
/// published placement finds its own.
struct Indexes {
    current: Option<KBox<Index>>,
    next: Option<KBox<Index>>,
}

impl Blank for Indexes {
    const BLANK: Indexes = Indexes { current: None, next: None };
}

static INDEXES: PerZone<Indexes> = PerZone::new();

/// Reports that a block has become free, or has ceased to be.
#[inline(always)]
pub(crate) fn update<const FREE: bool>(
    zone: &mut ZoneLock<'_>,
    kind: Kind,
    order: usize,
    pfn: Pfn,
) {
    #[cold]
    #[inline(never)]
    fn update_both<const FREE: bool>(indexes: &mut Indexes, kind: Kind, order: usize, pfn: Pfn) {
        for index in [&mut indexes.current, &mut indexes.next].into_iter().flatten() {
            index.update::<FREE>(kind, order, pfn);
        }
    }

    match INDEXES.get_mut(zone) {
        Indexes { current: Some(index), next: None } => index.update::<FREE>(kind, order, pfn),
        Indexes { current: None, next: None } => {}
        indexes => update_both::<FREE>(indexes, kind, order, pfn),
    }
}

/// The locked zone's index for `layout`.
#[inline(always)]
pub fn get<'a>(zone: &'a ZoneLock<'_>, layout: &Layout) -> Option<&'a Index> {
    let indexes = INDEXES.get(zone);
    let matching = |index: &'a Option<KBox<Index>>| {
        index.as_deref().filter(|index| core::ptr::eq(&**index.layout(), layout))
    };
    matching(&indexes.current).or_else(|| matching(&indexes.next))
}

/// Whether the window at `pfn` has memory, or will have once `incoming` is online.
pub(crate) fn has_memory(pfn: Pfn, incoming: &Range<Pfn>) -> bool {
    incoming.contains(&pfn) || frame_is_online(pfn)
}

/// Gives every zone a complete next index. Nothing is changed on failure.
pub(crate) fn stage(layout: &Shared<Layout>, incoming: &Range<Pfn>) -> Result {
    let mut staged: Table<(LockableZone, Option<KBox<Index>>)> = Table::new();
    for zone in Zone::all().filter(|zone| !zone.span().is_empty()) {
        let index = Index::new(layout, zone.span(), |pfn| has_memory(pfn, incoming))?;
        staged.push((zone, Some(KBox::new(index, GFP_KERNEL)?)))?;
    }
    for (zone, index) in staged.iter_mut() {
        zone.lock(|lock| core::mem::swap(&mut INDEXES.get_mut(lock).next, index));
        // From here the hooks report changes, so the lock is needed for only a window at a time.
        for window in layout.windows(zone.span()).filter(|&pfn| frame_is_online(pfn)) {
            zone.lock(|lock| adopt(lock, window));
            yield_cpu();
        }
    }
    Ok(())
}

/// Enters a window's free blocks, unless the hooks have done so.
fn adopt(lock: &mut ZoneLock<'_>, window: Pfn) {
    let mut pfn = window;
    while pfn.wrapping_sub(window) < 1 << GEOMETRY.max_order {
        let (order, kind) = lock.free_block_at(pfn).unwrap_or((0, None));
        if let Some((index, kind)) = INDEXES.get_mut(lock).next.as_mut().zip(kind) {
            if !index.contains(kind, order, pfn) {
                index.insert(kind, order, pfn);
            }
        }
        pfn = pfn.wrapping_add(1 << (order % 16));
    }
}

/// Drops the current indexes in favour of the staged ones, or of none.
pub(crate) fn advance() {
    for zone in Zone::all() {
        drop(zone.lock(|lock| {
            let indexes = INDEXES.get_mut(lock);
            core::mem::replace(&mut indexes.current, indexes.next.take())
        }));
    }
}

/// Recounts every index from the free lists, and returns how many there are. This holds each
/// zone's lock for as long as that takes, so it is for tests.
pub fn validate() -> Result<usize, Mismatch> {
    let check = |lock: &mut ZoneLock<'_>| {
        let index = INDEXES.get(lock).current.as_ref()?;
        Some(index.validate(|kind, order| lock.free_list(kind, order)))
    };
    Zone::all()
        .filter_map(|zone| zone.lock(check))
        .try_fold(0, |count, one| one.map(|()| count + 1))
}
