// SPDX-License-Identifier: GPL-2.0-only
//! Leaves a new plain page to Linux, unless the restricted colours have had more than their
//! [`Share`] of such pages.

use pagewright_core::share::Share;
use pagewright_sys::rcu;
use pagewright_sys::request::{AllocRequest, Pages, Watermark};
use pagewright_sys::zone::pageblock_order;

use super::linux;
use super::user::UserAlloc;
use crate::group::{Group, Mode};

#[inline(always)]
pub(super) fn ask(request: &AllocRequest<'_>, group: Group) -> Option<Pages> {
    if group.has(Mode::Spread) && request.order() < pageblock_order() {
        balanced(request, group)
    } else {
        linux::ask(request)
    }
}

#[inline(never)]
fn balanced(request: &AllocRequest<'_>, group: Group) -> Option<Pages> {
    let share = rcu::read(|rcu| {
        Some(Share {
            restricted: group.placement(rcu, Mode::Restricted)?.lanes(),
            colors: group.placement(rcu, Mode::Released)?.lanes(),
        })
    });
    let Some(share) = share else {
        return linux::ask(request);
    };
    let is_overdrawn = share.is_overdrawn(group.add_debt(0));
    let elsewhere = is_overdrawn.then(|| unrestricted(request, group)).flatten();
    let pages = elsewhere.or_else(|| linux::ask(request))?;
    let restricted = rcu::read(|rcu| {
        let placement = group.placement(rcu, Mode::Restricted)?;
        Some(placement.pages_in(placement.layout().class_of(pages.pfn()), request.order()))
    });
    group.add_debt(share.charge(request.order().pages(), restricted.unwrap_or(0)));
    Some(pages)
}

#[inline(never)]
fn unrestricted(request: &AllocRequest<'_>, group: Group) -> Option<Pages> {
    let alloc = UserAlloc {
        mode: Mode::Spread,
        ..UserAlloc::plain(group.id())?
    };
    alloc.pick_quietly(request, Watermark::Low)
}
