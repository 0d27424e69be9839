// SPDX-License-Identifier: GPL-2.0-only
//! Leaves a request to Linux, which keeps it out of withheld frames.

use pagewright_core::pick::{pick, Search, ZoneRequest};
use pagewright_core::{Filter, Order};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::request::{AllocRequest, Pages, Watermark};
use pagewright_sys::zone::{LockableZone, ZoneLock};

use crate::owner::{self, Owner};
use crate::{indexes, withheld};

/// Linux's `PAGE_ALLOC_COSTLY_ORDER`.
const COSTLY: Order = Order(3);

#[inline(always)]
pub(super) fn ask(request: &AllocRequest<'_>) -> Option<Pages> {
    request.first_attempt().or_else(|| ask_again(request))
}

#[cold]
#[inline(never)]
fn ask_again(request: &AllocRequest<'_>) -> Option<Pages> {
    let order = request.order();
    let can_serve =
        |zone: LockableZone| withheld::open_part(zone.id()).map_or(true, |open| open.fits(order));
    if !withheld::filters(order) || request.zones().iter().any(can_serve) {
        return request.slow_path();
    }
    // No reclaim can make an open block in these zones. Whoever tries one node quietly goes on to
    // the others, and anyone else must not be left without memory.
    if request.gfp().has(Gfp::THISNODE.and(Gfp::NOWARN)) {
        return None;
    }
    let anywhere = |zone: &ZoneLock<'_>, in_zone: &ZoneRequest| {
        pick(
            indexes::newest(zone)?,
            &Search {
                request: *in_zone,
                filter: Filter::default(),
                wanted: None,
            },
        )
    };
    let pages = request
        .pick(Watermark::None, anywhere)
        .or_else(|| request.slow_path())?;
    record_exempt(request, &pages);
    Some(pages)
}

/// Serves a request that is for no group.
pub(super) fn exempt(request: &AllocRequest<'_>) -> Option<Pages> {
    // Slab and the network try a larger block first, and do as well with single pages.
    let (order, quiet) = (request.order(), Gfp::NORETRY.and(Gfp::NOWARN));
    if withheld::is_active()
        && !withheld::filters(order)
        && order <= COSTLY
        && request.gfp().has(quiet)
    {
        return None;
    }
    ask(request).inspect(|pages| record_exempt(request, pages))
}

/// Some of these become user pages, and must not pass for their frames' last owner's.
pub(super) fn record_exempt(request: &AllocRequest<'_>, pages: &Pages) {
    let intrudes = withheld::is_active() && withheld::touches(pages.pfn(), request.order());
    owner::set(
        pages.pfn().block(request.order()),
        if intrudes {
            Owner::INTRUDER
        } else {
            Owner::UNKNOWN
        },
    );
}
