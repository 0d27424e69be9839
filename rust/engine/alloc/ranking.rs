// SPDX-License-Identifier: GPL-2.0-only
//! The path of an allocation while the [`Ranker`] is on.

use pagewright_core::lists::{Batch, ListKey};
use pagewright_core::pick::{Search, ZoneRequest};
use pagewright_core::{Filter, Order, Placement, Run};
use pagewright_sys::machine::task_is_real_time;
use pagewright_sys::request::{AllocRequest, Pages, Reach, RunPicker, Watermark};
use pagewright_sys::zone::ZoneLock;

use super::classify::AllocKind;
use super::user::UserAlloc;
use super::{fast_path, kernel_page, linux, lists, place};
use crate::group::{Group, Standing};
use crate::ranker::{Ranker, Role, Subject};
use crate::{owner, reclaim, withheld};

/// Serves a request while the ranker is on.
#[inline(always)]
pub(crate) fn serve(ranker: &dyn Ranker, request: &AllocRequest<'_>) -> Option<Pages> {
    match fast_path::group_of(request).filter(|&group| ranker.ignores(group)) {
        Some(group) => fast_path::serve_for(group, request).inspect(|page| {
            if page.is_ranked() {
                ranker.allocated(page.pfn().run_of(1));
            }
        }),
        None => serve_any(ranker, request),
    }
}

#[inline(never)]
fn serve_any(ranker: &dyn Ranker, request: &AllocRequest<'_>) -> Option<Pages> {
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
        AllocKind::User(alloc) if alloc.upsets_turns(request.order()) => None,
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
    request: &AllocRequest<'_>,
    (zones, watermark): (Zones, Watermark),
    key: Option<ListKey>,
    mut picker: impl RunPicker,
) -> Option<Pages> {
    let reach = match zones {
        Zones::First => Reach::RankedZones,
        Zones::All => request.prefers_ranked().then_some(Reach::AllZones)?,
    };
    let mut first = true;
    request.pick_in(
        reach,
        watermark,
        key,
        |zone: &ZoneLock<'_>, in_zone: &ZoneRequest, batch: Batch| {
            let wanted = batch.taken > 0 || core::mem::take(&mut first) || zones == Zones::All;
            wanted.then(|| picker(zone, in_zone, batch))?
        },
    )
}

/// One new page, from lists that the ranker fills. Freed pages do not return to those.
fn listed_page(
    ranker: &dyn Ranker,
    request: &AllocRequest<'_>,
    alloc: &UserAlloc,
    zones: Zones,
) -> Option<Pages> {
    let key = ListKey::ranked(lists::key_of(alloc.group));
    if let Some(page) = request.take_listed(key) {
        return Some(page);
    }
    let size = ranker.lookahead().min(if task_is_real_time() {
        Batch::SMALL
    } else {
        usize::MAX
    });
    let (mut searches, mut taken) = (0, 0);
    let picker = |zone: &ZoneLock<'_>, in_zone: &ZoneRequest, batch: Batch| {
        let (size, turn) = (size.min(batch.wanted), request.take_turns(0));
        let search = alloc.search(zone, in_zone, turn);
        let within = search.filter.within;
        if batch.taken >= size
            || searches == Batch::SMALL
            || ListKey::ranked(within.map(Placement::key)) != key
        {
            return None;
        }
        let in_turn = within
            .filter(|_| search.wanted.is_some())
            .map(|it| it.run_at(turn));
        let longest = in_turn
            .map_or(Run::MAX_ORDER, Run::order)
            .min(Order(size.ilog2()));
        let (choice, order) = ranker.pick_ahead(zone, &search, longest)?;
        let run = in_turn.map_or(Run::whole(order), |run| {
            if run.order() == order {
                run
            } else {
                Run::default()
            }
        });
        request.take_turns(run.order().pages());
        (searches, taken) = (searches + 1, taken + run.order().pages());
        Some((choice, run))
    };
    let page = pick(request, (zones, alloc.group.watermark()), Some(key), picker);
    if zones == Zones::All && alloc.group.draw(taken) {
        reclaim::look(request, alloc.group);
    }
    page
}

fn user_page(
    ranker: &dyn Ranker,
    request: &AllocRequest<'_>,
    alloc: &UserAlloc,
    role: Role,
) -> Option<Pages> {
    let constrained = alloc.is_constrained();
    let zones = if constrained && !alloc.takes_any_open_frame() || role == Role::Decide {
        Zones::All
    } else {
        Zones::First
    };
    let pages = if alloc.is_plain(request) && ranker.lookahead() > 1 {
        listed_page(ranker, request, alloc, zones)?
    } else {
        let (turn, moving) = (alloc.turn(request), alloc.moving.map(|(from, _)| from));
        let picker = |zone: &ZoneLock<'_>, in_zone: &ZoneRequest, _| {
            let choice = ranker.pick(zone, &alloc.search(zone, in_zone, turn), moving)?;
            alloc.note(zone, in_zone, &choice);
            Some((choice, Run::default()))
        };
        pick(request, (zones, alloc.group.watermark()), None, picker).inspect(|_| {
            if constrained {
                alloc.draw(request);
            }
        })?
    };
    // Linux's own lists may have served it, and can have a page that has just been withheld.
    if constrained && zones == Zones::First && !alloc.accepts(pages.pfn(), request.order()) {
        return None;
    }
    owner::set(pages.pfn().block(request.order()), alloc.owner);
    Some(if constrained {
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
    let placed = group.filter(|group| group.is_confined());
    let own = placed.filter(|group| group.standing() != Standing::Rest);
    let reach = own.map_or((Zones::First, Watermark::Low), |group| {
        (Zones::All, group.watermark())
    });
    if withheld::is_active() && !withheld::filters(request.order()) {
        return None;
    }
    let pages = pick(
        request,
        reach,
        None,
        |zone: &ZoneLock<'_>, in_zone: &ZoneRequest, _| {
            let within = own.and_then(|group| group.frames(zone.rcu()));
            let within = within
                .map(|placement| &**placement)
                .or_else(|| withheld::open_frames(zone.rcu()));
            let search = Search {
                request: *in_zone,
                filter: Filter {
                    within,
                    avoid: None,
                },
                wanted: None,
            };
            Some((ranker.pick(zone, &search, None)?, Run::default()))
        },
    )?;
    if group.is_none() {
        linux::record_exempt(request, &pages);
    }
    Some(match placed {
        Some(group) => kernel_page::count_placed(group, pages),
        None => pages,
    })
}
