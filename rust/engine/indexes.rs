// SPDX-License-Identifier: GPL-2.0-only
//! Each zone's index of free blocks.

use kernel::prelude::*;
use pagewright_core::{Filter, Index, Layout, ListType, Mismatch, Order, Pfn, PfnRange, Shared};
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::zone::{LockableZone, ZoneLock};

use crate::mirror::{Mirror, Mirrors};

pub(crate) static INDEXES: Mirrors<Index> = Mirrors::new();

impl Mirror for Index {
    /// While the layout changes, a zone has an index for the old one and for the new, so that every
    /// published placement finds its own.
    const KEEPS_OUTGOING: bool = true;

    #[inline(always)]
    fn block_added(&mut self, list: ListType, order: Order, pfn: Pfn) {
        if let Some(migratetype) = list.usable() {
            self.update::<true>(migratetype, order, pfn);
        }
    }

    #[inline(always)]
    fn block_removed(&mut self, list: ListType, order: Order, pfn: Pfn) {
        if let Some(migratetype) = list.usable() {
            self.update::<false>(migratetype, order, pfn);
        }
    }

    fn adopt(indexes: &Mirrors<Index>, zone: LockableZone, frames: PfnRange) {
        indexes.adopt_free_blocks(zone, frames, |index, migratetype, order, pfn| {
            if !index.contains(migratetype, order, pfn) {
                index.insert(migratetype, order, pfn);
            }
        });
    }
}

/// The locked zone's index for `layout`.
#[inline(always)]
pub fn get<'a>(zone: &'a ZoneLock<'_>, layout: &Layout) -> Option<&'a Index> {
    let matches = |index: &&Index| core::ptr::eq(&**index.layout(), layout);
    INDEXES
        .get(zone)
        .filter(matches)
        .or_else(|| INDEXES.outgoing(zone).filter(matches))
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

/// Gives every zone an index for `layout`, of the windows that have memory.
pub(crate) fn rebuild(
    cpus: CpusLocked<'_>,
    layout: &Shared<Layout>,
    has_memory: &dyn Fn(Pfn) -> bool,
) -> Result {
    INDEXES.replace(cpus, |zone| {
        Ok(Some(Index::new(layout, zone.span(), has_memory)?))
    })
}

/// Recounts every index from the free lists: see [`Mirrors::validate`].
pub fn validate() -> Result<usize, Mismatch> {
    INDEXES.validate(|index, zone| {
        index.validate(|migratetype, order| zone.free_list(migratetype, order))
    })
}
