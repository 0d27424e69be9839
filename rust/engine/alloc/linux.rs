// SPDX-License-Identifier: GPL-2.0-only
//! Leaves a request to Linux, which keeps it out of withheld frames.

use pagewright_core::pick::{pick, Search, ZoneRequest};
use pagewright_core::{Filter, Order};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::request::{AllocRequest, Effort, Pages, Watermark};
use pagewright_sys::zone::{LockableZone, ZoneLock};

use super::plan::USER_PAGE;
use super::scattered;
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
    let can_serve = |zone: LockableZone| {
        withheld::common_part(zone.id()).map_or(true, |common| common.fits(order))
    };
    if !withheld::filters(order) || request.zones().iter().any(can_serve) {
        return slow_path(request);
    }
    // No reclaim can make a common block in these zones. Whoever tries one node quietly goes on to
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
    request
        .pick(Watermark::None, anywhere)
        .or_else(|| request.slow_path())
}

/// Linux's slow path, with the compaction that placed pages make necessary.
fn slow_path(request: &AllocRequest<'_>) -> Option<Pages> {
    let (order, gfp) = (request.order(), request.gfp());
    if order == Order::PAGE || request.in_reclaim() {
        return request.slow_path();
    }
    let says_how_hard = gfp.has(Gfp::NORETRY) || gfp.has(Gfp::MAYFAIL) || gfp.has(Gfp::NOFAIL);
    if order <= COSTLY && gfp.has(Gfp::BLOCK) && !says_how_hard {
        // A full group can have a page in every block of this order, with nowhere to move it to. Linux
        // would kill for such a block, whoever holds the memory.
        return (request.slow_path_without_kill())
            .or_else(|| request.compact(Effort::LastResort))
            .or_else(|| request.slow_path());
    }
    // A fault can sleep, even where its flags ask for no reclaim.
    let is_fault = request.own_fault().is_some() && gfp.has(USER_PAGE);
    let may_gather = gfp.has(Gfp::IO) && (is_fault || gfp.has(Gfp::BLOCK) && order > COSTLY);
    (may_gather.then(|| scattered::gather(request)).flatten()).or_else(|| request.slow_path())
}

/// Slab and the network try a larger block first, and do as well with single pages. Such a try is
/// refused if the block would have withheld frames in it.
pub(super) fn ask_unless_optional(request: &AllocRequest<'_>) -> Option<Pages> {
    let (order, quiet) = (request.order(), Gfp::NORETRY.and(Gfp::NOWARN));
    if withheld::is_active()
        && !withheld::filters(order)
        && order <= COSTLY
        && request.gfp().has(quiet)
    {
        return None;
    }
    ask(request)
}
