// SPDX-License-Identifier: GPL-2.0-only
//! One allocation, from the request to the record of its owner.

use core::iter::successors;

use pagewright_sys::request::{Gfp, Pages, Request, Watermark};

use crate::errand::{pick_kernel_page, Errand, Motive, Need};
use crate::group::{Counter, Group, Mode, ID_LIMIT};
use crate::owner::{self, Owner};
use crate::room::{Room, Step};

pub(crate) use crate::fault::serve;

#[inline(never)]
pub(crate) fn serve_any(request: &Request<'_>) -> Option<Pages> {
    let (pages, owner) = match Need::of(request) {
        Need::User(errand) if errand.is_constrained() => (place(request, &errand)?, errand.owner),
        Need::User(errand) => (request.ask_linux()?, errand.owner),
        Need::Kernel(group) if group.has(Mode::Open) => return kernel_page(request, group),
        Need::Kernel(_) => return request.ask_linux(),
        // Some of these become user pages, and must not pass for their frames' last owner's.
        Need::Exempt => (request.ask_linux()?, Owner::UNKNOWN),
        Need::Unwanted => return None,
    };
    owner::set(pages.pfn(), 1 << (request.order() % 16), owner);
    Some(pages)
}

#[inline(never)]
fn kernel_page(request: &Request<'_>, group: Group) -> Option<Pages> {
    if let Some(page) = pick_kernel_page(request, group) {
        group.count(Counter::KernelPlaced, 1);
        return Some(page);
    }
    let page = request.ask_linux()?;
    let inside = Owner::new(group.id(), false).accepts(page.pfn(), 0);
    group.count(if inside { Counter::KernelPlaced } else { Counter::KernelOutside }, 1);
    Some(page)
}

#[inline(always)]
fn place(request: &Request<'_>, errand: &Errand) -> Option<Pages> {
    match errand.pick(request, Watermark::Low) {
        Some(pages) => Some(placed(request, errand, pages)),
        None => place_slowly(request, errand),
    }
}

#[inline(always)]
pub(crate) fn placed(request: &Request<'_>, errand: &Errand, pages: Pages) -> Pages {
    if errand.moving.is_none() {
        let restricted = errand.mode == Mode::Restricted;
        let counter = if restricted { Counter::RestrictedPlaced } else { Counter::Placed };
        errand.group.count(counter, 1 << (request.order() % 16));
    }
    pages
}

/// Why an errand got no page.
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
fn place_slowly(request: &Request<'_>, errand: &Errand) -> Option<Pages> {
    let shortage = match persist(request, errand) {
        Ok(pages) => return Some(placed(request, errand, pages)),
        Err(Shortage::Machine) => return None,
        Err(shortage) => shortage,
    };
    let (gfp, large) = (request.gfp(), request.order() > 0);
    // Whoever asks for a large folio without a warning has smaller ones to fall back on.
    if large && gfp.has(Gfp::NOWARN) {
        errand.group.count(Counter::LargeRefused, 1);
        return None;
    }
    if errand.mode != Mode::Open {
        return spill_hint(request, errand);
    }
    let forced = matches!(errand.moving, Some((_, Motive::Forced)));
    if large || forced || gfp.has(Gfp::NOFAIL) || matches!(shortage, Shortage::Deadlock) {
        let pages = overflow(request, errand)?;
        if !errand.accepts(pages.pfn(), request.order()) {
            errand.group.announce(Counter::Outside, 1 << request.order());
        }
        return Some(pages);
    }
    refuse(request, errand)
}

/// A page that has to leave its group's frames goes to those of the nearest ancestor that can make
/// room. A delegate can bring this about at will, and must not get past what it was given.
fn overflow(request: &Request<'_>, errand: &Errand) -> Option<Pages> {
    let above = |group: &Group| group.domain().parent().filter(|parent| parent.has(Mode::Open));
    for group in successors(above(&errand.group), above).take(ID_LIMIT) {
        let wider = errand.within(group);
        match wider.pick(request, Watermark::Low).map_or_else(|| persist(request, &wider), Ok) {
            Ok(pages) => return Some(pages),
            Err(Shortage::Machine) => return None,
            Err(_) => {}
        }
    }
    request.ask_linux()
}

fn refuse(request: &Request<'_>, errand: &Errand) -> Option<Pages> {
    if let Some(scope) = request.scope().filter(|_| errand.moving.is_some()) {
        errand.group.count(Counter::MoveRefused, 1);
        scope.refuse_move();
    }
    None
}

/// A page that cannot follow a hint goes anywhere in its group's frames.
fn spill_hint(request: &Request<'_>, errand: &Errand) -> Option<Pages> {
    let wide = errand.widened();
    if matches!(errand.moving, Some((from, Motive::Gathered)) if wide.accepts(from, 0)) {
        return refuse(request, errand);
    }
    let pages = if wide.is_constrained() { place(request, &wide) } else { request.ask_linux() }?;
    if errand.mode == Mode::Restricted && !errand.accepts(pages.pfn(), request.order()) {
        errand.group.announce(Counter::RestrictedSpilled, 1 << request.order());
    }
    Some(pages)
}

/// Tries until there is a page, or no way left to make room for one.
fn persist(request: &Request<'_>, errand: &Errand) -> Result<Pages, Shortage> {
    if !errand.can_fit(request.order()) {
        return Err(Shortage::Frames);
    }
    let retry = || errand.pick(request, Watermark::Reserve);
    let mut room = Room::new(request, errand);
    loop {
        // Linux first gets the chance to find that the whole machine is short, and to deal with it.
        let ticket = request.ask_linux().ok_or(Shortage::Machine)?;
        if errand.accepts(ticket.pfn(), request.order()) {
            return Ok(ticket);
        }
        drop(ticket);
        match retry().map_or_else(|| room.make(&retry), Step::Found) {
            Step::Found(pages) => return Ok(pages),
            Step::Again => {}
            Step::Fail => return Err(Shortage::Frames),
            Step::Spill => return Err(Shortage::Deadlock),
        }
    }
}
