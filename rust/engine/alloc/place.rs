// SPDX-License-Identifier: GPL-2.0-only
//! The general path of an allocation, and what becomes of one whose frames are full.

use core::iter::successors;

use pagewright_core::pick::{pick, Search, ZoneRequest};
use pagewright_core::{Filter, GroupId, Order};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::request::{AllocRequest, Pages, Watermark};
use pagewright_sys::zone::ZoneLock;

use super::classify::AllocKind;
use super::user::{MoveReason, UserAlloc};
use crate::group::{Counter, Group, Mode};
use crate::indexes;
use crate::owner::{self, Owner};
use crate::reclaim::{Purpose, Reclaim, Step};

#[inline(never)]
pub(super) fn serve(request: &AllocRequest<'_>) -> Option<Pages> {
    let (pages, owner) = match AllocKind::of(request) {
        AllocKind::User(alloc) if alloc.is_constrained() => (place(request, &alloc)?, alloc.owner),
        AllocKind::User(alloc) => (request.ask_linux()?, alloc.owner),
        AllocKind::Kernel(group) if group.has(Mode::Open) => return kernel_page(request, group),
        AllocKind::Kernel(_) => return request.ask_linux(),
        // Some of these become user pages, and must not pass for their frames' last owner's.
        AllocKind::Exempt => (request.ask_linux()?, Owner::UNKNOWN),
        AllocKind::Unwanted => return None,
    };
    owner::set(pages.pfn().block(request.order()), owner);
    Some(pages)
}

#[inline(never)]
fn kernel_page(request: &AllocRequest<'_>, group: Group) -> Option<Pages> {
    if let Some(page) = pick_kernel_page(request, group) {
        group.count(Counter::KernelPlaced, 1);
        return Some(page);
    }
    let page = request.ask_linux()?;
    let inside = Owner::open(group.id()).accepts(page.pfn(), Order::PAGE);
    group.count(
        if inside {
            Counter::KernelPlaced
        } else {
            Counter::KernelOutside
        },
        1,
    );
    Some(page)
}

/// Takes a kernel page from the group's frames, if that costs no huge page that it need not.
///
/// A preference is not worth a mixed pageblock. It is worth converting a free one, but a narrow
/// placement can use little of each, so that stops once an eighth of the zone lies idle in them.
fn pick_kernel_page(request: &AllocRequest<'_>, group: Group) -> Option<Pages> {
    request.pick(
        Watermark::Low,
        |zone: &ZoneLock<'_>, in_zone: &ZoneRequest| {
            let filter = Filter::within(group.placement(zone.rcu(), Mode::Open)?);
            let index = indexes::for_filter(zone, filter)?;
            let may_claim = index.free_pages(in_zone.migratetype) < in_zone.managed / 8;
            let request = ZoneRequest {
                may_claim,
                may_steal: false,
                ..*in_zone
            };
            pick(
                index,
                &Search {
                    request,
                    filter,
                    wanted: None,
                },
            )
        },
    )
}

#[inline(always)]
fn place(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Option<Pages> {
    match alloc.pick(request, Watermark::Low) {
        Some(pages) => Some(count_placed(request, alloc, pages)),
        None => place_slowly(request, alloc),
    }
}

#[inline(always)]
pub(super) fn count_placed(request: &AllocRequest<'_>, alloc: &UserAlloc, pages: Pages) -> Pages {
    if alloc.moving.is_none() {
        let restricted = alloc.mode == Mode::Restricted;
        let counter = if restricted {
            Counter::RestrictedPlaced
        } else {
            Counter::Placed
        };
        alloc.group.count(counter, request.order().pages());
    }
    pages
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
    let (gfp, large) = (request.gfp(), request.order() > Order::PAGE);
    // Whoever asks for a large folio without a warning has smaller ones to fall back on.
    if large && gfp.has(Gfp::NOWARN) {
        alloc.group.count(Counter::LargeRefused, 1);
        return None;
    }
    if alloc.mode != Mode::Open {
        return spill_hint(request, alloc);
    }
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
    let above = |group: &Group| {
        group
            .domain()
            .parent()
            .filter(|parent| parent.has(Mode::Open))
    };
    for group in successors(above(&alloc.group), above).take(GroupId::LIMIT) {
        let wider = alloc.within(group);
        match wider
            .pick(request, Watermark::Low)
            .map_or_else(|| persist(request, &wider), Ok)
        {
            Ok(pages) => return Some(pages),
            Err(Shortage::Machine) => return None,
            Err(_) => {}
        }
    }
    request.ask_linux()
}

fn refuse(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Option<Pages> {
    if let Some(scope) = request.scope().filter(|_| alloc.moving.is_some()) {
        alloc.group.count(Counter::MoveRefused, 1);
        scope.refuse_move();
    }
    None
}

/// A page that cannot follow a hint goes anywhere in its group's frames.
fn spill_hint(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Option<Pages> {
    let wide = alloc.widened();
    if matches!(alloc.moving, Some((from, MoveReason::Gathered)) if wide.accepts(from, Order::PAGE))
    {
        return refuse(request, alloc);
    }
    let pages = if wide.is_constrained() {
        place(request, &wide)
    } else {
        request.ask_linux()
    }?;
    if alloc.mode == Mode::Restricted && !alloc.accepts(pages.pfn(), request.order()) {
        alloc
            .group
            .announce(Counter::RestrictedSpilled, request.order().pages());
    }
    Some(pages)
}

/// Tries until there is a page, or no way left to make room for one.
fn persist(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Result<Pages, Shortage> {
    if !alloc.can_fit(request.order()) {
        return Err(Shortage::Frames);
    }
    let retry = || alloc.pick(request, Watermark::Reserve);
    let purpose = if alloc.moving.is_some() {
        Purpose::Move
    } else {
        Purpose::NewPage
    };
    let mut reclaim = Reclaim::new(request, alloc.group, alloc.mode, purpose);
    loop {
        // Linux first gets the chance to find that the whole machine is short, and to deal with it.
        let ticket = request.ask_linux().ok_or(Shortage::Machine)?;
        if alloc.accepts(ticket.pfn(), request.order()) {
            return Ok(ticket);
        }
        drop(ticket);
        match retry().map_or_else(|| reclaim.round(&retry), Step::Found) {
            Step::Found(pages) => return Ok(pages),
            Step::Again => {}
            Step::Fail => return Err(Shortage::Frames),
            Step::Spill => return Err(Shortage::Deadlock),
        }
    }
}
