// SPDX-License-Identifier: GPL-2.0-only
//! The last step of an allocation, and the only one that records its owner and counts its pages.

use pagewright_core::{Order, Pfn};
use pagewright_sys::request::Pages;

use super::plan::Plan;
use super::user::UserPlan;
use crate::group::Counter;
use crate::owner::{Owner, Record};
use crate::preference::Preference;
use crate::ranker::Ranker;
use crate::withheld;

/// Among which frames the pages were looked for when they were found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    /// Those that the plan prefers.
    Preferred,
    /// Those that it allows.
    Allowed,
    /// More than those.
    Overflow,
}

#[inline(always)]
pub(super) fn record(
    plan: Plan,
    pages: Pages,
    order: Order,
    fit: Fit,
    ranker: Option<&dyn Ranker>,
) -> Pages {
    let (pfn, is_move) = (pages.pfn(), plan.is_move());
    let owner = match plan {
        Plan::User(user) => {
            count_user_pages(user, pfn, order, fit);
            Some(user.owner)
        }
        Plan::Kernel(group) if !group.is_confined() => None,
        Plan::Kernel(group) if Owner::plain(group.id()).accepts(pfn, order) => {
            group.count(Counter::KernelPlaced, 1);
            group.has_own_frames().then_some(Owner::plain(group.id()))
        }
        Plan::Kernel(group) => {
            group.count(Counter::KernelOutside, 1);
            Some(nobody(pfn, order))
        }
        // Some of these become user pages, and must not pass for their frames' last owner's.
        Plan::Exempt => Some(nobody(pfn, order)),
    };
    if let Some(owner) = owner {
        Record::of(pfn).set(order, owner);
    }
    if let Some(ranker) = ranker.filter(|_| !is_move) {
        ranker.allocated(pfn.block(order));
    }
    pages
}

fn nobody(pfn: Pfn, order: Order) -> Owner {
    if withheld::is_active() && withheld::touches(pfn, order) {
        Owner::INTRUDER
    } else {
        Owner::UNKNOWN
    }
}

/// A move is counted when it is made, in [`crate::migrate`].
#[inline(always)]
fn count_user_pages(plan: UserPlan, pfn: Pfn, order: Order, fit: Fit) {
    let counter = match (fit, plan.preference) {
        (Fit::Preferred, Some(Preference::Restricted)) => Some(Counter::RestrictedPlaced),
        (Fit::Preferred, _) => Some(Counter::InTurnPlaced),
        (Fit::Allowed, _) => plan.group.is_confined().then_some(Counter::Placed),
        (Fit::Overflow, _) => None,
    };
    if let Some(counter) = counter.filter(|_| plan.moving.is_none()) {
        plan.group.count(counter, order.pages());
    }
    if fit == Fit::Overflow || fit == Fit::Allowed && plan.preference.is_some() {
        count_strays(plan, pfn, order, fit);
    }
}

#[cold]
#[inline(never)]
fn count_strays(plan: UserPlan, pfn: Pfn, order: Order, fit: Fit) {
    if fit == Fit::Overflow && !plan.widened().accepts(pfn, order) {
        plan.group.count_outside(order.pages());
    }
    let is_spilled = |_: &Preference| plan.moving.is_none() && !plan.accepts(pfn, order);
    if let Some(preference) = plan.preference.filter(is_spilled) {
        plan.group.count_spill(preference, order.pages());
    }
}
