// SPDX-License-Identifier: GPL-2.0-only
//! Each zone's index of free blocks.

use kernel::prelude::*;
use pagewright_core::withheld::{Partition, Tally};
use pagewright_core::{
    Filter, Index, Layout, ListType, MigrateType, Mismatch, Order, Pfn, PfnRange, Placement, Shared,
};
use pagewright_sys::machine::{CpusLocked, GEOMETRY};
use pagewright_sys::zone::{pageblock_order, LockableZone, ZoneLock};
use pagewright_sys::zone_set::ZoneSet;

use crate::common_zones::CommonZone;
use crate::mirror::{Mirror, Mirrors};

/// What is kept for one zone.
pub(crate) struct Indexed {
    /// While frames are withheld: the count of them, and where it is published.
    tally: Option<(Tally, &'static CommonZone)>,
    index: Index,
}

pub(crate) static INDEXES: Mirrors<Indexed> = Mirrors::new();

impl Indexed {
    #[inline(always)]
    fn update<const FREE: bool>(&mut self, list: ListType, order: Order, pfn: Pfn) {
        match list.usable() {
            Some(migratetype) if self.tally.is_some() => {
                self.update_both::<FREE>(migratetype, order, pfn)
            }
            Some(migratetype) => self.index.update::<FREE>(migratetype, order, pfn),
            None => {}
        }
    }

    #[inline(never)]
    fn update_both<const FREE: bool>(&mut self, migratetype: MigrateType, order: Order, pfn: Pfn) {
        self.index.update::<FREE>(migratetype, order, pfn);
        if let Some((tally, common)) = &mut self.tally {
            tally.update::<FREE>(&self.index, migratetype, order, pfn);
            if tally.is_complete() {
                common.set_stocks(tally.stocks());
            }
        }
    }
}

impl Mirror for Indexed {
    /// While the layout changes, a zone has an index for the old one and for the new, so that every
    /// published placement finds its own.
    const KEEPS_OUTGOING: bool = true;

    #[inline(always)]
    fn block_added(&mut self, list: ListType, order: Order, pfn: Pfn) {
        self.update::<true>(list, order, pfn);
    }

    #[inline(always)]
    fn block_removed(&mut self, list: ListType, order: Order, pfn: Pfn) {
        self.update::<false>(list, order, pfn);
    }

    fn adopt(indexes: &Mirrors<Indexed>, zone: LockableZone, frames: PfnRange) {
        indexes.adopt_free_blocks(
            zone,
            frames,
            |Indexed { index, .. }, migratetype, order, pfn| {
                if !index.contains(migratetype, order, pfn) {
                    index.insert(migratetype, order, pfn);
                }
            },
        );
    }
}

/// The locked zone's newest index, for a search that accepts any frame.
pub(crate) fn newest<'a>(zone: &'a ZoneLock<'_>) -> Option<&'a Index> {
    INDEXES.get(zone).map(|indexed| &indexed.index)
}

/// The locked zone's index for `layout`.
#[inline(always)]
pub fn get<'a>(zone: &'a ZoneLock<'_>, layout: &Layout) -> Option<&'a Index> {
    let matches = |index: &&Index| core::ptr::eq(&**index.layout(), layout);
    let outgoing = || INDEXES.outgoing(zone).map(|indexed| &indexed.index);
    newest(zone)
        .filter(matches)
        .or_else(|| outgoing().filter(matches))
}

/// The locked zone's index for the placements of `filter`. For a moment during a change of map, two
/// placements can disagree on the layout, and then there is none.
#[inline(always)]
pub(crate) fn for_filter<'a>(zone: &'a ZoneLock<'_>, filter: Filter<'_>) -> Option<&'a Index> {
    let layout = &**filter.within.or(filter.avoid)?.layout();
    let agreed = filter
        .avoid
        .map_or(true, |avoid| core::ptr::eq(&**avoid.layout(), layout));
    get(zone, layout).filter(|_| agreed)
}

/// About how many of the pages in `zones` the placement allows, unless it has been replaced.
pub(crate) fn capacity(placement: &Placement, zones: &ZoneSet) -> usize {
    let of_zone = |zone: LockableZone| {
        let managed = zone.pages().managed;
        zone.lock(|lock| Some(get(lock, placement.layout())?.capacity(placement, managed)))
    };
    zones.iter().filter_map(of_zone).sum()
}

/// Gives every zone an index for `layout`. The `incoming` frames count as online.
#[inline(never)]
pub(crate) fn rebuild(cpus: CpusLocked<'_>, layout: &Shared<Layout>, incoming: PfnRange) -> Result {
    INDEXES.replace(cpus, |zone, coverage| {
        let mut index = Index::new(layout, coverage.span(), pageblock_order(), |pfn| {
            coverage.has(pfn)
        })?;
        let incoming = incoming.intersection(zone.span());
        for pfn in layout.windows(coverage.span()) {
            index.set_online(pfn, coverage.is_online(pfn) || incoming.contains(pfn));
        }
        Ok(Some(Indexed { tally: None, index }))
    })
}

/// See [`Index::set_online`].
pub(crate) fn set_online(zone: LockableZone, frames: PfnRange, online: bool) {
    for pfn in frames.blocks(GEOMETRY.max_order) {
        zone.lock(|lock| {
            INDEXES
                .get_mut(lock)
                .map(|it| it.index.set_online(pfn, online))
        });
    }
}

/// Starts to count a zone's withheld frames, with its lock held for one order at a time.
pub(crate) fn start_tally(
    zone: LockableZone,
    partition: &Shared<Partition>,
    common: &'static CommonZone,
) {
    replace_tally(zone, Some((Tally::new(partition), common)));
    let count_more = |Indexed { tally, index }: &mut Indexed| {
        let (tally, common) = tally.as_mut()?;
        tally.count_more(index);
        if tally.is_complete() {
            common.set_stocks(tally.stocks());
        }
        (!tally.is_complete()).then_some(())
    };
    while zone
        .lock(|lock| INDEXES.get_mut(lock).and_then(count_more))
        .is_some()
    {}
}

pub(crate) fn stop_tally(zone: LockableZone) {
    replace_tally(zone, None);
}

fn replace_tally(zone: LockableZone, mut tally: Option<(Tally, &'static CommonZone)>) {
    // The old one is freed once the lock is dropped.
    zone.lock(|lock| {
        INDEXES
            .get_mut(lock)
            .map(|indexed| core::mem::swap(&mut indexed.tally, &mut tally))
    });
}

/// Recounts every index from the free lists: see [`Mirrors::validate`].
pub fn validate() -> Result<usize, Mismatch> {
    INDEXES.validate(|Indexed { tally, index }, zone| {
        index.validate(|migratetype, order| zone.free_list(migratetype, order))?;
        let agrees = tally
            .as_ref()
            .map_or(true, |(tally, _)| tally.validate(index));
        agrees.then_some(()).ok_or(Mismatch::Withheld)
    })
}
