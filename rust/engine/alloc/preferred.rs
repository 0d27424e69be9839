// SPDX-License-Identifier: GPL-2.0-only
//! Takes frames that a page prefers, if that costs nobody more than a plain page would.

use pagewright_core::Order;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::rcu;
use pagewright_sys::request::{AllocRequest, Pages, Watermark};

use super::user::{MoveReason, UserPlan};
use crate::idle_cache::IdleCache;
use crate::preference::Preference;
use crate::withheld;

/// So many pages of cache are dropped at once.
const PAGES: usize = 32;

#[inline(always)]
pub(super) fn take(
    request: &AllocRequest<'_>,
    plan: &UserPlan,
    preference: Preference,
) -> Option<Pages> {
    if plan.upsets_turns(request.order()) {
        return None;
    }
    plan.pick(request, plan.group.watermark())
        .or_else(|| take_slowly(request, plan, preference))
}

#[cold]
#[inline(never)]
fn take_slowly(
    request: &AllocRequest<'_>,
    plan: &UserPlan,
    preference: Preference,
) -> Option<Pages> {
    let watermark = match plan.group.watermark() {
        Watermark::Low => Watermark::Min,
        other => other,
    };
    let may_drop = request.gfp().has(Gfp::BLOCK)
        && !request.in_reclaim()
        && request.order() == Order::PAGE
        && preference != Preference::Released
        && matches!(plan.moving, None | Some((_, MoveReason::Gathered)));
    plan.pick(request, watermark).or_else(|| {
        let preferred = || rcu::read(|rcu| plan.group.preferred(rcu, preference).cloned());
        let frames = may_drop.then(preferred)??;
        let cache = IdleCache {
            group: plan.group,
            frames: &frames,
            hand: plan.group.cache_hand(),
            pages: PAGES,
            takes_overhang: withheld::spare_pages() == 0,
        };
        (cache.drop_for(request) > 0).then(|| plan.pick(request, watermark))?
    })
}
