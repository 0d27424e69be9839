// SPDX-License-Identifier: GPL-2.0-only
//! What becomes of an allocation whose frames are full.

use pagewright_core::Order;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::request::{AllocRequest, Pages, Watermark};

use super::linux;
use super::record::Fit;
use super::user::{MoveReason, UserPlan};
use crate::group::{Counter, Standing};
use crate::reclaim::{Round, Waiter, Want};

/// Whoever asks for a large folio without a warning has smaller ones to fall back on.
pub(super) fn can_be_smaller(request: &AllocRequest<'_>) -> bool {
    request.order() > Order::PAGE && request.gfp().has(Gfp::NOWARN)
}

/// Why an allocation got no page.
enum Shortage {
    /// Linux itself has none to give.
    Machine,
    /// The frames are full, and the caller can be told so.
    Frames,
    /// They are full, and failing would harm more than a page outside them.
    Deadlock,
}

/// Has room made, and takes it. Failing that, the request is refused if it can be.
#[cold]
#[inline(never)]
pub(super) fn make(request: &AllocRequest<'_>, plan: &UserPlan) -> Option<(Pages, Fit)> {
    let must_succeed = match persist(request, plan) {
        Ok(pages) => return Some((pages, Fit::Allowed)),
        Err(Shortage::Machine) => return None,
        Err(Shortage::Deadlock) => true,
        Err(Shortage::Frames) => {
            request.order() > Order::PAGE
                || request.gfp().has(Gfp::NOFAIL)
                || matches!(plan.moving, Some((_, MoveReason::Forced)))
        }
    };
    if must_succeed && !can_be_smaller(request) {
        return Some((overflow(request, plan)?, Fit::Overflow));
    }
    refuse(request, plan);
    None
}

/// A page that has to leave its group's frames goes to those of the nearest ancestor that can make
/// room. A delegate can bring this about at will, and must not get past what it was given.
fn overflow(request: &AllocRequest<'_>, plan: &UserPlan) -> Option<Pages> {
    for group in plan.group.wider_ones() {
        let wider = plan.within(group);
        match persist(request, &wider) {
            Ok(pages) => return Some(pages),
            Err(Shortage::Machine) => return None,
            Err(_) => {}
        }
    }
    linux::ask(request)
}

pub(super) fn refuse(request: &AllocRequest<'_>, plan: &UserPlan) {
    if request.order() > Order::PAGE {
        plan.group.count(Counter::LargeRefused, 1);
    } else if let Some(scope) = request.scope().filter(|_| plan.moving.is_some()) {
        plan.group.count(Counter::MoveRefused, 1);
        scope.refuse_move();
    }
}

/// Tries until there is a page, or no way left to make room for one.
fn persist(request: &AllocRequest<'_>, plan: &UserPlan) -> Result<Pages, Shortage> {
    if !plan.can_fit(request.order()) {
        return Err(Shortage::Frames);
    }
    let want = match plan.moving {
        None => Want::NewPage,
        Some((_, MoveReason::Evicted(_))) => Want::Eviction,
        Some(_) => Want::Move,
    };
    let mut waiter = Waiter::new(request, plan.group, want);
    loop {
        let watermark = if plan.group.standing() == Standing::Withheld {
            Watermark::None
        } else {
            if let Some(pages) = plan.pick(request, Watermark::Min) {
                return Ok(pages);
            }
            // Linux gets the chance to find that the whole machine is short, and to deal with it.
            let ticket = linux::ask(request).ok_or(Shortage::Machine)?;
            if plan.accepts(ticket.pfn(), request.order()) {
                return Ok(ticket);
            }
            waiter.spare_reserve();
            Watermark::Reserve
        };
        let retry = || plan.pick(request, watermark);
        match retry().map_or_else(|| waiter.round(&retry), Round::Found) {
            Round::Found(pages) => return Ok(pages),
            Round::Again => {}
            Round::Fail => return Err(Shortage::Frames),
            Round::Spill => return Err(Shortage::Deadlock),
        }
    }
}
