// SPDX-License-Identifier: GPL-2.0-only
//! The general path of an allocation, and what becomes of one whose frames are full.

use pagewright_core::Order;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::request::{AllocRequest, Pages, Watermark};

use super::classify::AllocKind;
use super::user::{MoveReason, UserAlloc};
use super::{kernel_page, linux, preferred};
use crate::group::{Counter, Standing};
use crate::owner;
use crate::preference::Preference;
use crate::reclaim::{Purpose, Step, Waiter};

#[inline(never)]
pub(super) fn serve(request: &AllocRequest<'_>) -> Option<Pages> {
    let alloc = match AllocKind::of(request) {
        AllocKind::User(alloc) => alloc,
        AllocKind::Kernel(group) if group.is_confined() => {
            return kernel_page::serve(request, group)
        }
        AllocKind::Kernel(_) => return linux::ask(request),
        AllocKind::Exempt => return linux::exempt(request),
        AllocKind::Unwanted => return None,
    };
    let pages = match alloc.preference {
        Some(preference) => as_preferred(request, &alloc, preference),
        None => as_guaranteed(request, &alloc),
    }?;
    owner::set(pages.pfn().block(request.order()), alloc.owner);
    Some(pages)
}

/// A page that cannot have what it prefers goes anywhere in its group's frames.
#[inline(always)]
fn as_preferred(
    request: &AllocRequest<'_>,
    alloc: &UserAlloc,
    preference: Preference,
) -> Option<Pages> {
    if let Some(pages) = preferred::take(request, alloc, preference) {
        return Some(count_placed(request, alloc, pages));
    }
    let (wide, order) = (alloc.widened(), request.order());
    match alloc.moving {
        Some((from, MoveReason::Gathered)) if wide.accepts(from, order) => refuse(request, alloc),
        Some(_) => as_guaranteed(request, &wide),
        None if can_be_smaller(request) => refuse(request, alloc),
        None => as_guaranteed(request, &wide).inspect(|pages| {
            if !alloc.accepts(pages.pfn(), order) {
                alloc.group.count_spill(preference, order.pages());
            }
        }),
    }
}

#[inline(always)]
fn as_guaranteed(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Option<Pages> {
    let order = request.order();
    let found = match alloc.takes_any_open_frame() {
        _ if !alloc.is_constrained() => return linux::ask(request),
        true if order > Order::PAGE && !alloc.can_fit(order) => None,
        // Just after a change of settings, Linux's lists can still have a page that is now withheld.
        true => Some(linux::ask(request)?).filter(|pages| alloc.accepts(pages.pfn(), order)),
        false => alloc.pick(request, alloc.group.watermark()),
    };
    match found {
        Some(pages) => Some(count_placed(request, alloc, pages)),
        None => place_slowly(request, alloc),
    }
}

#[inline(always)]
pub(super) fn count_placed(request: &AllocRequest<'_>, alloc: &UserAlloc, pages: Pages) -> Pages {
    if alloc.moving.is_none() {
        let counter = match alloc.preference {
            None | Some(Preference::Released) => Counter::Placed,
            Some(Preference::Restricted) => Counter::RestrictedPlaced,
            Some(Preference::Spread | Preference::Ordered) => Counter::OpenPlaced,
        };
        alloc.group.count(counter, request.order().pages());
    }
    pages
}

/// Whoever asks for a large folio without a warning has smaller ones to fall back on.
fn can_be_smaller(request: &AllocRequest<'_>) -> bool {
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

#[cold]
#[inline(never)]
fn place_slowly(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Option<Pages> {
    let shortage = match persist(request, alloc) {
        Ok(pages) => return Some(count_placed(request, alloc, pages)),
        Err(Shortage::Machine) => return None,
        Err(shortage) => shortage,
    };
    if can_be_smaller(request) {
        return refuse(request, alloc);
    }
    let (gfp, large) = (request.gfp(), request.order() > Order::PAGE);
    let forced = matches!(alloc.moving, Some((_, MoveReason::Forced)));
    if large || forced || gfp.has(Gfp::NOFAIL) || matches!(shortage, Shortage::Deadlock) {
        let pages = overflow(request, alloc)?;
        if !alloc.accepts(pages.pfn(), request.order()) {
            alloc
                .group
                .announce(Counter::Outside, request.order().pages());
        }
        return Some(pages);
    }
    refuse(request, alloc)
}

/// A page that has to leave its group's frames goes to those of the nearest ancestor that can make
/// room. A delegate can bring this about at will, and must not get past what it was given.
fn overflow(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Option<Pages> {
    for group in alloc.group.wider_ones() {
        let wider = alloc.within(group);
        match persist(request, &wider) {
            Ok(pages) => return Some(pages),
            Err(Shortage::Machine) => return None,
            Err(_) => {}
        }
    }
    linux::ask(request)
}

fn refuse(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Option<Pages> {
    if request.order() > Order::PAGE {
        alloc.group.count(Counter::LargeRefused, 1);
    } else if let Some(scope) = request.scope().filter(|_| alloc.moving.is_some()) {
        alloc.group.count(Counter::MoveRefused, 1);
        scope.refuse_move();
    }
    None
}

/// Tries until there is a page, or no way left to make room for one.
fn persist(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Result<Pages, Shortage> {
    if !alloc.can_fit(request.order()) {
        return Err(Shortage::Frames);
    }
    let purpose = match alloc.moving {
        None => Purpose::NewPage,
        Some((_, MoveReason::Evicted(_))) => Purpose::Eviction,
        Some(_) => Purpose::Move,
    };
    let mut waiter = Waiter::new(request, alloc.group, purpose);
    loop {
        let watermark = if alloc.group.standing() == Standing::Withheld {
            Watermark::None
        } else {
            if let Some(pages) = alloc.pick(request, Watermark::Min) {
                return Ok(pages);
            }
            // Linux gets the chance to find that the whole machine is short, and to deal with it.
            let ticket = linux::ask(request).ok_or(Shortage::Machine)?;
            if alloc.accepts(ticket.pfn(), request.order()) {
                return Ok(ticket);
            }
            waiter.spare_reserve();
            Watermark::Reserve
        };
        let retry = || alloc.pick(request, watermark);
        match retry().map_or_else(|| waiter.round(&retry), Step::Found) {
            Step::Found(pages) => return Ok(pages),
            Step::Again => {}
            Step::Fail => return Err(Shortage::Frames),
            Step::Spill => return Err(Shortage::Deadlock),
        }
    }
}
