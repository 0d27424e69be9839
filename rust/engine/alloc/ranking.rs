// SPDX-License-Identifier: GPL-2.0-only
//! The path of an allocation while the [`Ranker`] is on.

use pagewright_core::pick::{Search, ZoneRequest};
use pagewright_core::{Filter, Pfn};
use pagewright_sys::request::{AllocRequest, Pages, Watermark};
use pagewright_sys::zone::ZoneLock;

use super::classify::AllocKind;
use super::user::UserAlloc;
use super::{fast_path, kernel_page, linux, place};
use crate::group::{Group, Mode, Standing};
use crate::ranker::{Ranker, Role, Subject};
use crate::{owner, withheld};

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
        AllocKind::Kernel(group) => for_kernel(ranker, request, Some(*group)),
        _ => for_kernel(ranker, request, None),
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
    (zones, watermark): (Zones, Watermark),
    moving: Option<Pfn>,
    search: impl for<'z> Fn(&'z ZoneLock<'_>, &ZoneRequest) -> Search<'z>,
) -> Option<Pages> {
    let mut first = true;
    request.pick(watermark, |zone: &ZoneLock<'_>, in_zone: &ZoneRequest| {
        let wanted = core::mem::take(&mut first) || zones == Zones::All;
        wanted.then(|| ranker.pick(zone, &search(zone, in_zone), moving))?
    })
}

fn user_page(
    ranker: &dyn Ranker,
    request: &AllocRequest<'_>,
    alloc: &UserAlloc,
    role: Role,
) -> Option<Pages> {
    let (turn, constrained) = (alloc.turn(request), alloc.is_constrained());
    let zones = if constrained && !alloc.takes_any_open_frame() || role == Role::Decide {
        Zones::All
    } else {
        Zones::First
    };
    let moving = alloc.moving.map(|(from, _)| from);
    let pages = pick(
        ranker,
        request,
        (zones, alloc.group.watermark()),
        moving,
        |zone, in_zone| alloc.search(zone, in_zone, turn),
    )?;
    owner::set(pages.pfn().block(request.order()), alloc.owner);
    Some(if constrained {
        alloc.draw(request);
        place::count_placed(request, alloc, pages)
    } else {
        pages
    })
}

fn for_kernel(
    ranker: &dyn Ranker,
    request: &AllocRequest<'_>,
    group: Option<Group>,
) -> Option<Pages> {
    let placed = group.filter(|group| group.has(Mode::Open));
    let own = placed.filter(|group| group.standing() != Standing::Rest);
    let reach = own.map_or((Zones::First, Watermark::Low), |group| {
        (Zones::All, group.watermark())
    });
    if withheld::is_active() && !withheld::filters(request.order()) {
        return None;
    }
    let pages = pick(ranker, request, reach, None, |zone, in_zone| {
        let within = own.and_then(|group| group.placement(zone.rcu(), Mode::Open));
        let within = within
            .map(|placement| &**placement)
            .or_else(|| withheld::open_frames(zone.rcu()));
        Search {
            request: *in_zone,
            filter: Filter {
                within,
                avoid: None,
            },
            wanted: None,
        }
    })?;
    if group.is_none() {
        linux::record_exempt(request, &pages);
    }
    Some(match placed {
        Some(group) => kernel_page::count_placed(group, pages),
        None => pages,
    })
}
