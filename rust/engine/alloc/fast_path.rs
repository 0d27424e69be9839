// SPDX-License-Identifier: GPL-2.0-only
//! A short cut for the commonest request: one page, for a task's fault in its own open mapping.
//! It gives frames of the same classes as the general path, but takes them a run at a time.

use pagewright_core::pick::{Choice, Cma, ZoneRequest};
use pagewright_core::{Order, Orders, Run};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::request::{AllocRequest, Pages, Watermark};
use pagewright_sys::zone::ZoneLock;

use super::place;
use super::user::UserAlloc;
use crate::fault_inject::Hook;
use crate::group::{Counter, Group, Mode};
use crate::indexes;
use crate::owner::{self, Owner};

#[inline(always)]
pub(crate) fn serve(request: &AllocRequest<'_>) -> Option<Pages> {
    let applies = request.order() == Order::PAGE
        && request.gfp().has(Gfp::MOVABLE)
        && request.is_own_open_fault()
        && Hook::Allocate.is_in();
    let Some(group) = applies.then(|| Group::get(request.task_group())).flatten() else {
        return place::serve(request);
    };
    let page = if group.has(Mode::Open) {
        let turn = request.next_turn();
        let picker = move |zone: &ZoneLock<'_>, in_zone: &ZoneRequest| {
            in_turn(group, turn, zone, in_zone)
                .or_else(|| Some((elsewhere(group, turn, zone, *in_zone)?, Run::default())))
        };
        let picked = request.pick_keyed(Watermark::Low, group.generation(), picker);
        let Some(page) = picked else {
            return place::serve(request);
        };
        group.count(Counter::Placed, 1);
        page
    } else {
        request.ask_linux()?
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

#[cold]
#[inline(never)]
fn elsewhere(
    group: Group,
    turn: usize,
    zone: &ZoneLock<'_>,
    in_zone: ZoneRequest,
) -> Option<Choice> {
    UserAlloc::plain(group.id())?.choose(zone, &in_zone, turn)
}
