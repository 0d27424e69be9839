// SPDX-License-Identifier: GPL-2.0-only
//! A short cut for the commonest request: one page, for a task's fault in its own open mapping.
//! It gives frames of the same classes as the general path, but takes them a run at a time.

use pagewright_core::pick::Choice;
use pagewright_core::Run;
use pagewright_sys::request::{Gfp, Offer, Pages, Request, Watermark};
use pagewright_sys::zone::ZoneLock;

use crate::errand::Errand;
use crate::group::{Counter, Group, Mode};
use crate::omit::Hook;
use crate::owner::{self, Owner};
use crate::{allocate, indexes};

#[inline(always)]
pub(crate) fn serve(request: &Request<'_>) -> Option<Pages> {
    let applies = request.order() == 0
        && request.gfp().has(Gfp::MOVABLE)
        && request.is_own_open_fault()
        && Hook::Allocate.is_in();
    let Some(group) = applies.then(|| Group::get(request.task_group())).flatten() else {
        return allocate::serve_any(request);
    };
    let page = if group.has(Mode::Open) {
        let turn = request.next_turn();
        let picker = move |zone: &ZoneLock<'_>, offer: &Offer| {
            in_turn(group, turn, zone, offer)
                .or_else(|| Some((elsewhere(group, turn, zone, *offer)?, Run::default())))
        };
        let picked = request.pick_keyed(Watermark::Low, group.edition(), picker);
        let Some(page) = picked else { return allocate::serve_any(request) };
        group.count(Counter::Placed, 1);
        page
    } else {
        request.ask_linux()?
    };
    owner::set_one(page.pfn(), Owner::new(group.id(), false));
    Some(page)
}

/// The class whose turn it is, from the request's own free lists, and the rest of a run that starts
/// here if the block has to be split for it anyway.
#[inline(always)]
fn in_turn(group: Group, turn: usize, zone: &ZoneLock<'_>, offer: &Offer) -> Option<(Choice, Run)> {
    let placement =
        group.placement(zone.rcu(), Mode::Open).filter(|_| offer.free_cma <= offer.free / 2)?;
    let index = indexes::get(zone, placement.layout())?;
    let found = index.find_class(offer.kind, 0..usize::MAX, 0, placement.class_at(turn)?)?;
    let run = Some(placement.run_at(turn)).filter(|run| run.order() <= found.order);
    Some((Choice { found, claim: false }, run.unwrap_or_default()))
}

#[cold]
#[inline(never)]
fn elsewhere(group: Group, turn: usize, zone: &ZoneLock<'_>, offer: Offer) -> Option<Choice> {
    Errand::plain(group.id())?.choose(zone, &offer, turn)
}
