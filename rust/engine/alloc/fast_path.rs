// SPDX-License-Identifier: GPL-2.0-only
//! A short cut for the commonest request: one page, for a task's fault in its own open mapping.

use pagewright_core::Order;
use pagewright_sys::request::{AllocRequest, Pages};

use super::classify::USER_PAGE;
use super::{linux, lists, place};
use crate::fault_inject::Hook;
use crate::group::{Counter, Group, Mode, Standing};
use crate::owner::{self, Owner};
use crate::withheld;

#[inline(always)]
pub(crate) fn serve(request: &AllocRequest<'_>) -> Option<Pages> {
    let applies = request.order() == Order::PAGE
        && request.gfp().has(USER_PAGE)
        && request.is_own_open_fault()
        && Hook::Allocate.is_in();
    let Some(group) = applies.then(|| Group::get(request.task_group())).flatten() else {
        return place::serve(request);
    };
    let page = if !group.has(Mode::Open) {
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
