// SPDX-License-Identifier: GPL-2.0-only
//! The one way through an allocation.
//!
//! ```text
//! request → plan → per-CPU list → search → make room → record
//! ```
//!
//! The [`plan`] says whose the page is, and so which frames it may have and which it prefers. Each
//! later step is a function of the plan. [`balance`] is no part of this: it chooses what fills
//! Linux's own per-CPU lists.

pub(crate) mod balance;
mod linux;
pub(crate) mod lists;
mod plan;
mod preferred;
mod ranking;
mod record;
mod room;
mod scattered;
mod search;
mod user;

use pagewright_core::Order;
use pagewright_sys::request::{AllocRequest, Pages};

use crate::ranker::{self, Role};
use plan::Plan;
use record::Fit;

/// Serves a call of the page allocator.
#[inline(always)]
pub(crate) fn serve(request: &AllocRequest<'_>) -> Option<Pages> {
    #[inline(never)]
    fn serve_any(request: &AllocRequest<'_>) -> Option<Pages> {
        follow(request, request.order(), Plan::of(request)?)
    }
    // Most of the commonest plan is constant, so the compiler leaves little of its steps.
    match Plan::of_plain_fault(request) {
        Some(plan) => follow(request, Order::PAGE, plan),
        None => serve_any(request),
    }
}

#[inline(always)]
fn follow(request: &AllocRequest<'_>, order: Order, plan: Plan) -> Option<Pages> {
    let ranker = ranker::active();
    let role = ranker.map_or(Role::Ignore, |ranker| ranker.role(plan.subject()));
    let is_listed = role == Role::Ignore && order == Order::PAGE;
    let listed = is_listed.then(|| lists::take(request, plan.listed_for()?));
    let (pages, fit) = match listed.flatten() {
        Some(page) => (page, Fit::Allowed),
        None => search::search(request, plan, role)?,
    };
    record::record(&plan, pages.pfn(), order, fit, ranker);
    Some(pages)
}
