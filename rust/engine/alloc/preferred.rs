// SPDX-License-Identifier: GPL-2.0-only
//! Takes frames that a page prefers, if that costs nobody more than a plain page would.

use pagewright_core::Order;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::rcu;
use pagewright_sys::request::{AllocRequest, Pages, Watermark};

use super::user::{MoveReason, UserAlloc};
use crate::idle_cache::IdleCache;
use crate::preference::Preference;
use crate::withheld;

/// So many pages of cache are dropped at once.
const PAGES: usize = 32;

#[inline(always)]
pub(super) fn take(
    request: &AllocRequest<'_>,
    alloc: &UserAlloc,
    preference: Preference,
) -> Option<Pages> {
    if alloc.upsets_turns(request.order()) {
        return None;
    }
    alloc
        .pick(request, alloc.group.watermark())
        .or_else(|| take_slowly(request, alloc, preference))
}

#[cold]
#[inline(never)]
fn take_slowly(
    request: &AllocRequest<'_>,
    alloc: &UserAlloc,
    preference: Preference,
) -> Option<Pages> {
    let watermark = match alloc.group.watermark() {
        Watermark::Low => Watermark::Min,
        other => other,
    };
    let may_drop = request.gfp().has(Gfp::BLOCK)
        && !request.in_reclaim()
        && request.order() == Order::PAGE
        && preference != Preference::Released
        && matches!(alloc.moving, None | Some((_, MoveReason::Gathered)));
    alloc.pick(request, watermark).or_else(|| {
        let preferred = || rcu::read(|rcu| alloc.group.preferred(rcu, preference).cloned());
        let frames = may_drop.then(preferred)??;
        let cache = IdleCache {
            group: alloc.group,
            frames: &frames,
            hand: alloc.group.cache_hand(),
            pages: PAGES,
            takes_overhang: withheld::spare_pages() == 0,
        };
        (cache.drop_for(request) > 0).then(|| alloc.pick(request, watermark))?
    })
}
