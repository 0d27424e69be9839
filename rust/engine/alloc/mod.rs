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
use record::{record, Fit};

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
    let (ranker, subject) = (ranker::active(), plan.subject());
    let role = ranker.map_or(Role::Ignore, |ranker| ranker.role(subject));
    let listed = match plan.listed_for() {
        Some(group) if role == Role::Ignore && order == Order::PAGE => lists::take(request, group),
        _ => None,
    };
    match listed {
        Some(page) => Some(record(plan, page, order, Fit::Allowed, ranker)),
        None => search_on(request, plan, role),
    }
}

#[inline(never)]
fn search_on(request: &AllocRequest<'_>, plan: Plan, role: Role) -> Option<Pages> {
    let (pages, fit) = search::search(request, plan, role)?;
    Some(record(plan, pages, request.order(), fit, ranker::active()))
}
