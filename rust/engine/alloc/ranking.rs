// SPDX-License-Identifier: GPL-2.0-only
//! Lets the [`Ranker`] choose among the frames that suit a plan.

use pagewright_core::lists::{Batch, ListKey};
use pagewright_core::pick::{Search, ZoneRequest};
use pagewright_core::{Filter, Order, Placement, Run};
use pagewright_sys::machine::task_is_real_time;
use pagewright_sys::request::{AllocRequest, Pages, Reach, RunPicker, Watermark};
use pagewright_sys::zone::ZoneLock;

use super::lists;
use super::plan::Plan;
use super::user::UserPlan;
use crate::group::Group;
use crate::ranker::{Ranker, Role};
use crate::{reclaim, withheld};

#[inline(never)]
pub(super) fn take(
    ranker: &dyn Ranker,
    request: &AllocRequest<'_>,
    plan: &Plan,
    role: Role,
) -> Option<Pages> {
    match plan {
        Plan::User(plan) if plan.upsets_turns(request.order()) => None,
        Plan::User(plan) => user_page(ranker, request, plan, role),
        Plan::Kernel(group) => for_kernel(ranker, request, Some(*group)),
        Plan::Exempt => for_kernel(ranker, request, None),
    }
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
    plan: &UserPlan,
    zones: Zones,
) -> Option<Pages> {
    let key = ListKey::ranked(lists::key_of(plan.group));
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
        let search = plan.search(zone, in_zone, turn);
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
    let page = pick(request, (zones, plan.group.watermark()), Some(key), picker);
    if zones == Zones::All && plan.group.draw(taken) {
        reclaim::look(request, plan.group);
    }
    page
}

fn user_page(
    ranker: &dyn Ranker,
    request: &AllocRequest<'_>,
    plan: &UserPlan,
    role: Role,
) -> Option<Pages> {
    let constrained = plan.is_constrained();
    let zones = if constrained && !plan.takes_any_common_frame() || role == Role::Decide {
        Zones::All
    } else {
        Zones::First
    };
    let pages = if plan.takes_the_next() && request.can_be_listed() && ranker.lookahead() > 1 {
        listed_page(ranker, request, plan, zones)?
    } else {
        let (turn, moving) = (plan.turn(request), plan.moving.map(|(from, _)| from));
        let picker = |zone: &ZoneLock<'_>, in_zone: &ZoneRequest, _| {
            let choice = ranker.pick(zone, &plan.search(zone, in_zone, turn), moving)?;
            plan.note(zone, in_zone, &choice);
            Some((choice, Run::default()))
        };
        pick(request, (zones, plan.group.watermark()), None, picker).inspect(|_| {
            if constrained {
                plan.draw(request);
            }
        })?
    };
    // Linux's own lists may have served it, and can have a page that has just been withheld.
    let is_unchecked = constrained && zones == Zones::First;
    (!is_unchecked || plan.accepts(pages.pfn(), request.order())).then_some(pages)
}

fn for_kernel(
    ranker: &dyn Ranker,
    request: &AllocRequest<'_>,
    group: Option<Group>,
) -> Option<Pages> {
    let own = group.filter(|group| group.has_own_frames());
    let reach = own.map_or((Zones::First, Watermark::Low), |group| {
        (Zones::All, group.watermark())
    });
    if withheld::is_active() && !withheld::filters(request.order()) {
        return None;
    }
    pick(
        request,
        reach,
        None,
        |zone: &ZoneLock<'_>, in_zone: &ZoneRequest, _| {
            let within = own.and_then(|group| group.frames(zone.rcu()));
            let within = within
                .map(|placement| &**placement)
                .or_else(|| withheld::common_frames(zone.rcu()));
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
    )
}
