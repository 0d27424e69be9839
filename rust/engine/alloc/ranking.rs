// SPDX-License-Identifier: GPL-2.0-only
//! The path of an allocation while the [`Ranker`] is on.

use pagewright_core::pick::{Search, ZoneRequest};
use pagewright_core::{Filter, Pfn};
use pagewright_sys::request::{AllocRequest, Pages, Watermark};
use pagewright_sys::zone::ZoneLock;

use super::classify::AllocKind;
use super::user::UserAlloc;
use super::{fast_path, place};
use crate::group::{Counter, Group, Mode};
use crate::owner::{self, Owner};
use crate::ranker::{Ranker, Role, Subject};

/// Serves a request while the ranker is on.
#[inline(never)]
pub(crate) fn serve(ranker: &dyn Ranker, request: &AllocRequest<'_>) -> Option<Pages> {
    let kind = AllocKind::of(request);
    let subject = match &kind {
        AllocKind::User(alloc) if alloc.moving.is_some() => Subject::Moving(alloc.group),
        AllocKind::User(alloc) => Subject::User(alloc.group),
        AllocKind::Kernel(group) => Subject::Kernel(Some(*group)),
        AllocKind::Exempt => Subject::Kernel(None),
        AllocKind::Unwanted => return None,
    };
    let role = ranker.role(subject);
    let ranked = match &kind {
        _ if role == Role::Ignore => None,
        AllocKind::User(alloc) => user_page(ranker, request, alloc, role),
        AllocKind::Kernel(group) => kernel_page(ranker, request, Some(*group)),
        _ => kernel_page(ranker, request, None),
    };
    let pages = match (ranked, &kind) {
        (Some(pages), _) => pages,
        (None, AllocKind::User(_)) if role == Role::Decide => {
            request.scope()?.refuse_move();
            return None;
        }
        (None, _) => fast_path::serve(request)?,
    };
    if !matches!(subject, Subject::Moving(_)) {
        ranker.allocated(pages.pfn().block(request.order()));
    }
    Some(pages)
}

/// Where the ranker is asked.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Zones {
    /// A preference is no reason to go to another zone or node while Linux could still serve the
    /// request from this one.
    First,
    All,
}

fn pick(
    ranker: &dyn Ranker,
    request: &AllocRequest<'_>,
    zones: Zones,
    moving: Option<Pfn>,
    search: impl for<'z> Fn(&'z ZoneLock<'_>, &ZoneRequest) -> Search<'z>,
) -> Option<Pages> {
    let mut first = true;
    request.pick(
        Watermark::Low,
        |zone: &ZoneLock<'_>, in_zone: &ZoneRequest| {
            let wanted = core::mem::take(&mut first) || zones == Zones::All;
            wanted.then(|| ranker.pick(zone, &search(zone, in_zone), moving))?
        },
    )
}

fn user_page(
    ranker: &dyn Ranker,
    request: &AllocRequest<'_>,
    alloc: &UserAlloc,
    role: Role,
) -> Option<Pages> {
    let (turn, constrained) = (alloc.turn(request), alloc.is_constrained());
    let zones = if constrained || role == Role::Decide {
        Zones::All
    } else {
        Zones::First
    };
    let moving = alloc.moving.map(|(from, _)| from);
    let pages = pick(ranker, request, zones, moving, |zone, in_zone| {
        alloc.search(zone, in_zone, turn)
    })?;
    owner::set(pages.pfn().block(request.order()), alloc.owner);
    Some(if constrained {
        place::count_placed(request, alloc, pages)
    } else {
        pages
    })
}

fn kernel_page(
    ranker: &dyn Ranker,
    request: &AllocRequest<'_>,
    group: Option<Group>,
) -> Option<Pages> {
    let placed = group.filter(|group| group.has(Mode::Open));
    let zones = if placed.is_some() {
        Zones::All
    } else {
        Zones::First
    };
    let pages = pick(ranker, request, zones, None, |zone, in_zone| {
        let within = placed.and_then(|group| group.placement(zone.rcu(), Mode::Open));
        let filter = Filter {
            within: within.map(|placement| &**placement),
            avoid: None,
        };
        Search {
            request: *in_zone,
            filter,
            wanted: None,
        }
    })?;
    if group.is_none() {
        owner::set(pages.pfn().block(request.order()), Owner::UNKNOWN);
    }
    placed.inspect(|group| group.count(Counter::KernelPlaced, 1));
    Some(pages)
}
