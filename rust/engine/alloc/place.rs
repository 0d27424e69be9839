// SPDX-License-Identifier: GPL-2.0-only
//! The general path of an allocation, and what becomes of one whose frames are full.

use core::iter::successors;

use pagewright_core::{GroupId, Order};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::request::{AllocRequest, Pages, Watermark};

use super::classify::AllocKind;
use super::user::{MoveReason, UserAlloc};
use super::{balance, kernel_page, linux};
use crate::group::{Counter, Group, Mode, Standing};
use crate::owner;
use crate::reclaim::{Purpose, Step, Waiter};

#[inline(never)]
pub(super) fn serve(request: &AllocRequest<'_>) -> Option<Pages> {
    let alloc = match AllocKind::of(request) {
        AllocKind::User(alloc) => alloc,
        AllocKind::Kernel(group) if group.has(Mode::Open) => {
            return kernel_page::serve(request, group)
        }
        AllocKind::Kernel(_) => return linux::ask(request),
        AllocKind::Exempt => return linux::exempt(request),
        AllocKind::Unwanted => return None,
    };
    let pages = match alloc.is_constrained() {
        true if alloc.takes_any_open_frame() => return in_open_frames(request, &alloc),
        true if alloc.upsets_turns(request.order()) => place_slowly(request, &alloc)?,
        true => place(request, &alloc)?,
        false => ask_linux(request, &alloc)?,
    };
    owner::set(pages.pfn().block(request.order()), alloc.owner);
    Some(pages)
}

#[inline(always)]
fn ask_linux(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Option<Pages> {
    match alloc.moving {
        None => balance::ask(request, alloc.group),
        Some(_) => linux::ask(request),
    }
}

/// Linux serves these from its per-CPU lists. Just after a change of settings, those can still have
/// a page that is now withheld.
#[inline(never)]
fn in_open_frames(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Option<Pages> {
    let order = request.order();
    let fits = order == Order::PAGE || alloc.can_fit(order);
    let given = if fits {
        Some(ask_linux(request, alloc)?)
    } else {
        None
    };
    let pages = match given.filter(|pages| alloc.accepts(pages.pfn(), order)) {
        Some(pages) => count_placed(request, alloc, pages),
        None => place_slowly(request, alloc)?,
    };
    owner::set(pages.pfn().block(order), alloc.owner);
    Some(pages)
}

#[inline(always)]
fn place(request: &AllocRequest<'_>, alloc: &UserAlloc) -> Option<Pages> {
    match alloc.pick(request, alloc.group.watermark()) {
        Some(pages) => Some(count_placed(request, alloc, pages)),
        None => place_slowly(request, alloc),
    }
}

#[inline(always)]
pub(super) fn count_placed(request: &AllocRequest<'_>, alloc: &UserAlloc, pages: Pages) -> Pages {
    if alloc.moving.is_none() {
        let counter = match alloc.mode {
            Mode::Open | Mode::Released => Counter::Placed,
            Mode::Restricted => Counter::RestrictedPlaced,
            Mode::Spread | Mode::Ordered => Counter::OpenPlaced,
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
        match persist(request, &wider) {
            Ok(pages) => return Some(pages),
            Err(Shortage::Machine) => return None,
            Err(_) => {}
        }
    }
    linux::ask(request)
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
        linux::ask(request)
    }?;
    let counter = match alloc.mode {
        Mode::Restricted => Counter::RestrictedSpilled,
        _ => Counter::OpenSpilled,
    };
    if alloc.mode != Mode::Released && !alloc.accepts(pages.pfn(), request.order()) {
        alloc.group.announce(counter, request.order().pages());
    }
    Some(pages)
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
    let mut waiter = Waiter::new(request, alloc.group, alloc.mode, purpose);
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
