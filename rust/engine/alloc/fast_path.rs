// SPDX-License-Identifier: GPL-2.0-only
//! A short cut for the commonest request: one page, for a task's fault in a mapping of its own
//! that keeps to no colours.

use pagewright_core::Order;
use pagewright_sys::request::{AllocRequest, Pages};

use super::classify::USER_PAGE;
use super::{linux, lists, place};
use crate::fault_inject::Hook;
use crate::group::{Counter, Group, Standing};
use crate::owner::{self, Coloring, Owner};
use crate::withheld;

/// The task's group, if the request is of that sort.
#[inline(always)]
pub(super) fn group_of(request: &AllocRequest<'_>) -> Option<Group> {
    let applies =
        request.order() == Order::PAGE && request.gfp().has(USER_PAGE) && Hook::Allocate.is_in();
    let kind = applies.then(|| request.own_fault())??;
    Group::get(request.task_group())
        .filter(|&group| Coloring::of(kind, Order::PAGE, group) == Coloring::Plain)
}

#[inline(always)]
pub(crate) fn serve(request: &AllocRequest<'_>) -> Option<Pages> {
    match group_of(request) {
        Some(group) => serve_for(group, request),
        None => place::serve(request),
    }
}

/// The same, once [`group_of`] has given this group.
#[inline(always)]
pub(super) fn serve_for(group: Group, request: &AllocRequest<'_>) -> Option<Pages> {
    let page = if !group.is_confined() {
        linux::ask(request)?
    } else {
        let page = match group.standing() {
            Standing::Rest => Some(linux::ask(request)?)
                .filter(|page| !withheld::touches(page.pfn(), Order::PAGE)),
            _ => lists::take(request, group),
        };
        let Some(page) = page else {
            return place::serve(request);
        };
        group.count(Counter::Placed, 1);
        page
    };
    owner::set_one(page.pfn(), Owner::open(group.id()));
    Some(page)
}
