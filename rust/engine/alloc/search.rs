// SPDX-License-Identifier: GPL-2.0-only
//! Looks in the zones for frames that suit a plan, and has room made if none is free.

use pagewright_core::lists::Batch;
use pagewright_core::pick::{pick, Search, ZoneRequest};
use pagewright_core::{Filter, Order, Run};
use pagewright_sys::request::{AllocRequest, Pages};

use super::plan::Plan;
use super::record::Fit;
use super::user::{MoveReason, UserPlan};
use super::{linux, lists, preferred, ranking, room};
use crate::group::Group;
use crate::ranker::{self, Role};

#[inline(always)]
pub(super) fn search(request: &AllocRequest<'_>, plan: Plan, role: Role) -> Option<(Pages, Fit)> {
    if let Some(ranker) = ranker::active().filter(|_| role != Role::Ignore) {
        if let Some(pages) = ranking::take(ranker, request, &plan, role) {
            let prefers = matches!(plan, Plan::User(user) if user.preference.is_some());
            return Some((
                pages,
                if prefers {
                    Fit::Preferred
                } else {
                    Fit::Allowed
                },
            ));
        }
        if role == Role::Decide {
            request.scope()?.refuse_move();
            return None;
        }
    }
    let pages = match &plan {
        Plan::User(user) => return for_user(request, user),
        Plan::Kernel(group) if group.has_own_frames() => {
            for_kernel(request, *group).or_else(|| linux::ask(request))
        }
        Plan::Kernel(_) => linux::ask(request),
        Plan::Exempt => linux::ask_unless_optional(request),
    };
    Some((pages?, Fit::Allowed))
}

/// A page that cannot have what it prefers goes anywhere in its group's frames.
#[inline(always)]
fn for_user(request: &AllocRequest<'_>, plan: &UserPlan) -> Option<(Pages, Fit)> {
    let Some(preference) = plan.preference else {
        return allowed(request, plan);
    };
    if let Some(pages) = preferred::take(request, plan, preference) {
        return Some((pages, Fit::Preferred));
    }
    let wide = plan.widened();
    let is_pointless = match plan.moving {
        Some((from, MoveReason::Gathered)) => wide.accepts(from, request.order()),
        Some(_) => false,
        None => room::can_be_smaller(request),
    };
    if is_pointless {
        room::refuse(request, plan);
        return None;
    }
    allowed(request, &wide)
}

#[inline(always)]
fn allowed(request: &AllocRequest<'_>, plan: &UserPlan) -> Option<(Pages, Fit)> {
    let order = request.order();
    let found = match plan.takes_any_common_frame() {
        _ if !plan.is_constrained() => Some(linux::ask(request)?),
        true if order > Order::PAGE && !plan.can_fit(order) => None,
        // Just after a change of settings, Linux's lists can still have a page that is now withheld.
        true => Some(linux::ask(request)?).filter(|pages| plan.accepts(pages.pfn(), order)),
        false => plan.pick(request, plan.group.watermark()),
    };
    match found {
        Some(pages) => Some((pages, Fit::Allowed)),
        None => room::make(request, plan),
    }
}

/// Takes a page from the group's frames, if that costs no huge page that it need not.
///
/// A preference is not worth a mixed pageblock. It is worth converting a free one, but a narrow
/// placement can use little of each, so that stops once an eighth of the zone lies idle in them.
fn for_kernel(request: &AllocRequest<'_>, group: Group) -> Option<Pages> {
    lists::refill(
        request,
        group,
        group.watermark(),
        |index, placement, in_zone, batch| {
            if batch.taken >= Batch::FEW_SEARCHES {
                return None;
            }
            let may_claim =
                batch.taken == 0 && index.free_pages(in_zone.migratetype) < in_zone.managed / 8;
            let request = ZoneRequest {
                may_claim,
                may_steal: false,
                ..*in_zone
            };
            let choice = pick(
                index,
                &Search {
                    request,
                    filter: Filter::within(placement),
                    wanted: None,
                },
            )?;
            Some((choice, Run::default()))
        },
    )
}
