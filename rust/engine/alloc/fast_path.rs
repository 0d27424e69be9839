// SPDX-License-Identifier: GPL-2.0-only
//! A short cut for the commonest request: one page, for a task's fault in its own open mapping.
//! It gives frames of the same classes as the general path, but takes them a run at a time.

use pagewright_core::pick::{Choice, Cma, ZoneRequest};
use pagewright_core::{Found, Order, Orders, Run};
use pagewright_sys::request::{AllocRequest, Pages};
use pagewright_sys::zone::ZoneLock;

use super::classify::USER_PAGE;
use super::user::UserAlloc;
use super::{linux, place};
use crate::fault_inject::Hook;
use crate::group::{Group, Mode, Standing};
use crate::owner::{self, Owner};
use crate::{indexes, reclaim};

#[inline(always)]
pub(crate) fn serve(request: &AllocRequest<'_>) -> Option<Pages> {
    let applies = request.order() == Order::PAGE
        && request.gfp().has(USER_PAGE)
        && request.is_own_open_fault()
        && Hook::Allocate.is_in();
    let Some(group) = applies.then(|| Group::get(request.task_group())).flatten() else {
        return place::serve(request);
    };
    let page = if group.standing() != Standing::Rest {
        let turn = request.next_turn();
        let picker = move |zone: &ZoneLock<'_>, in_zone: &ZoneRequest| {
            in_turn(group, turn, zone, in_zone).or_else(|| elsewhere(group, turn, zone, *in_zone))
        };
        let picked = request.pick_keyed(group.watermark(), group.generation(), picker);
        let Some(page) = picked else {
            return place::serve(request);
        };
        if group.count_placed(Mode::Open, 1) {
            reclaim::look(request, group, Mode::Open);
        }
        page
    } else if group.has(Mode::Open) {
        return place::in_open_frames(request, &UserAlloc::plain(group.id())?);
    } else {
        linux::ask(request)?
    };
    owner::set_one(page.pfn(), Owner::open(group.id()));
    Some(page)
}

/// The class whose turn it is, from the request's own free lists, and the rest of a run that starts
/// here if the block has to be split for it anyway.
#[inline(always)]
fn in_turn(
    group: Group,
    turn: usize,
    zone: &ZoneLock<'_>,
    in_zone: &ZoneRequest,
) -> Option<(Choice, Run)> {
    let placement = group
        .placement(zone.rcu(), Mode::Open)
        .filter(|_| in_zone.cma() != Cma::First)?;
    let index = indexes::get(zone, placement.layout())?;
    let found = index.find_class(
        in_zone.migratetype,
        Orders::ALL,
        Order::PAGE,
        placement.class_at(turn)?,
    )?;
    let run = Some(placement.run_at(turn)).filter(|run| run.order() <= found.order);
    Some((
        Choice {
            found,
            claim: false,
        },
        run.unwrap_or_default(),
    ))
}

/// Any allowed frame. That takes many searches, so it starts a run too if its block can serve one.
#[cold]
#[inline(never)]
fn elsewhere(
    group: Group,
    turn: usize,
    zone: &ZoneLock<'_>,
    in_zone: ZoneRequest,
) -> Option<(Choice, Run)> {
    let choice = UserAlloc::plain(group.id())?.choose(zone, &in_zone, turn)?;
    let with_run = || {
        let placement = group.placement(zone.rcu(), Mode::Open)?;
        let (run, class) = (placement.run_at(turn), placement.class_at(turn)?);
        let block = choice
            .found
            .frame
            .align_down(run.order())
            .block(run.order());
        let frame = block
            .iter()
            .find(|&pfn| placement.layout().class_of(pfn) == class)?;
        let found = Found {
            frame,
            ..choice.found
        };
        (run.order() <= found.order).then_some((Choice { found, ..choice }, run))
    };
    with_run().or(Some((choice, Run::default())))
}
