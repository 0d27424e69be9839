// SPDX-License-Identifier: GPL-2.0-only
//! The free pages that preferences have left in pageblocks which were wholly free.
//!
//! A mapping in an eighth of the colours breaks up eight times as many huge pages as a plain one. By
//! default a fault does not compact for a huge page, and Linux's compaction soon gives up, so a
//! neighbour would go without. It therefore compacts in earnest, for as many pages as are counted here.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pagewright_core::pick::ZoneRequest;
use pagewright_core::Order;
use pagewright_sys::request::{AllocRequest, Effort, Pages};
use pagewright_sys::zone::ZoneId;

static PAGES: [AtomicUsize; ZoneId::COUNT] = [const { AtomicUsize::new(0) }; ZoneId::COUNT];

/// A preference takes part of a free block of this order, under the zone's lock.
#[inline(always)]
pub(super) fn note(zone: ZoneId, request: &ZoneRequest, block: Order) {
    let Some(pages) = PAGES.get(zone.index()) else {
        return;
    };
    let broken = if block >= request.pageblock_order {
        request.pageblock_order.pages()
    } else {
        0
    };
    let left = pages
        .load(Relaxed)
        .saturating_add(broken)
        .saturating_sub(request.order.pages());
    pages.store(left.min(request.free), Relaxed);
}

/// Serves a request for a large block by compaction, if any pages are counted. This sleeps.
pub(super) fn gather(request: &AllocRequest<'_>) -> Option<Pages> {
    let zones = request.zones();
    let counts = || zones.iter().filter_map(|zone| PAGES.get(zone.id().index()));
    let take = |left: usize| (left > 0).then(|| left.saturating_sub(request.order().pages()));
    counts().find(|pages| pages.fetch_update(Relaxed, Relaxed, take).is_ok())?;
    let pages = (request.compact(Effort::Usual)).or_else(|| request.compact(Effort::Thorough));
    if pages.is_none() {
        // Others have filled the holes meanwhile.
        counts().for_each(|pages| pages.store(0, Relaxed));
    }
    pages
}
