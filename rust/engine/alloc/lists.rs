// SPDX-License-Identifier: GPL-2.0-only
//! A placement's per-CPU lists: which frames fill them, and which freed pages return to them.

use pagewright_core::lists::{Batch, ListKey};
use pagewright_core::pick::{pick, Choice, Cma, Search, ZoneRequest};
use pagewright_core::{Filter, Found, Index, MigrateType, Order, Orders, Pfn, Placement, Run};
use pagewright_sys::hooks::Destination;
use pagewright_sys::machine::task_is_real_time;
use pagewright_sys::rcu::{self, Reading};
use pagewright_sys::request::{AllocRequest, Pages, Reach, Watermark};
use pagewright_sys::zone::ZoneLock;

use crate::group::Group;
use crate::owner::{Coloring, Owner, Record};
use crate::{indexes, ranker, reclaim, withheld};

#[inline(always)]
pub(super) fn key_of(group: Group) -> Option<ListKey> {
    rcu::read(|rcu| Some(group.frames(rcu)?.key()))
}

/// A page that is waiting on this CPU's lists for the group. For the root's frames those are Linux's.
#[inline(always)]
pub(super) fn take(request: &AllocRequest<'_>, group: Group) -> Option<Pages> {
    if group.has_own_frames() {
        return request.take_listed(key_of(group)?);
    }
    // Just after a change of settings, they can still have a page that is now withheld.
    let page = request.first_attempt()?;
    (!group.is_confined() || !withheld::touches(page.pfn(), Order::PAGE)).then_some(page)
}

/// Serves a request from the group's lists, which `next` fills. Other groups may share those, so
/// it is given the very placement that they are named after.
#[inline(always)]
pub(super) fn refill(
    request: &AllocRequest<'_>,
    group: Group,
    watermark: Watermark,
    mut next: impl FnMut(&Index, &Placement, &ZoneRequest, Batch) -> Option<(Choice, Run)>,
) -> Option<Pages> {
    let key = key_of(group)?;
    let picker = |zone: &ZoneLock<'_>, in_zone: &ZoneRequest, batch: Batch| {
        let placement = group.frames(zone.rcu()).filter(|it| it.key() == key)?;
        next(
            indexes::get(zone, placement.layout())?,
            placement,
            in_zone,
            batch,
        )
    };
    request
        .take_listed(key)
        .or_else(|| request.pick_in(Reach::AllZones, watermark, Some(key), picker))
}

/// One new user page, anywhere in the group's frames.
#[inline(never)]
pub(super) fn user_page(
    request: &AllocRequest<'_>,
    group: Group,
    watermark: Watermark,
) -> Option<Pages> {
    // A long refill would be a slow fault, or would use up a zone's reserve.
    let is_brief = task_is_real_time() || watermark != group.watermark();
    let most = if is_brief {
        Batch::FEW_SEARCHES
    } else {
        Batch::SEARCHES
    };
    let (mut size, mut searches, mut taken) = (0, 0, 0);
    let page = refill(
        request,
        group,
        watermark,
        |index, placement, in_zone, batch| {
            if batch.taken == 0 {
                let wanted = if is_brief {
                    batch.wanted.min(Batch::SMALL)
                } else {
                    batch.wanted
                };
                size = size_of_refill(group, index, placement, in_zone, Batch { wanted, ..batch });
            }
            if batch.taken >= size || searches == most {
                return None;
            }
            let turn = request.take_turns(0);
            let run = Some(placement.run_at(turn)).filter(|run| run.order().pages() <= size);
            let (run, from) = (run.unwrap_or_default(), (index, placement, in_zone));
            let (choice, run) = in_turn(from, turn, run).or_else(|| elsewhere(from, turn, run))?;
            request.take_turns(run.order().pages());
            (searches, taken) = (searches + 1, taken + run.order().pages());
            Some((choice, run))
        },
    );
    if taken > 0 && group.draw(taken) {
        reclaim::look(request, group);
    }
    page
}

#[inline(never)]
fn size_of_refill(
    group: Group,
    index: &Index,
    placement: &Placement,
    in_zone: &ZoneRequest,
    batch: Batch,
) -> usize {
    let spare = |enough: usize| {
        let (low, types) = (
            group.low_watermark(),
            [in_zone.migratetype, MigrateType::Cma],
        );
        let types = &types[..1 + usize::from(in_zone.cma() != Cma::No)];
        index
            .free_in(placement, types, low.saturating_add(enough))
            .saturating_sub(low)
    };
    let (size, allowance) = batch.size(group.allowance(), spare);
    group.allow(allowance);
    size
}

type Source<'a> = (&'a Index, &'a Placement, &'a ZoneRequest);

/// The class whose turn it is, from the first free lists to be tried, and the rest of `run` if the
/// block has to be split for it anyway.
#[inline(always)]
fn in_turn(
    (index, placement, in_zone): Source<'_>,
    turn: usize,
    run: Run,
) -> Option<(Choice, Run)> {
    let list = if in_zone.cma() == Cma::First {
        MigrateType::Cma
    } else {
        in_zone.migratetype
    };
    let found = index.find_class(list, Orders::ALL, Order::PAGE, placement.class_at(turn)?)?;
    let run = if run.order() <= found.order {
        run
    } else {
        Run::default()
    };
    Some((
        Choice {
            found,
            claim: false,
        },
        run,
    ))
}

/// Any allowed frame. That takes many searches, so it takes `run` too if its block can serve that.
#[cold]
#[inline(never)]
fn elsewhere(
    (index, placement, in_zone): Source<'_>,
    turn: usize,
    run: Run,
) -> Option<(Choice, Run)> {
    let wanted = placement.class_at(turn);
    let choice = pick(
        index,
        &Search {
            request: *in_zone,
            filter: Filter::within(placement),
            wanted,
        },
    )?;
    if run.order() > choice.found.order {
        return Some((choice, Run::default()));
    }
    // A run that starts in the wanted class keeps the bins in turn exactly.
    let mut block = choice
        .found
        .frame
        .align_down(run.order())
        .block(run.order())
        .iter();
    let frame = block.find(|&pfn| Some(placement.layout().class_of(pfn)) == wanted);
    let found = Found {
        frame: frame.unwrap_or(choice.found.frame),
        ..choice.found
    };
    Some((Choice { found, ..choice }, run))
}

/// Where a block goes that is being freed.
///
/// Linux's lists serve anyone, so they get no withheld page. Nor do they get a placed one, which
/// would be out of its owner's reach there, and would crowd the next task into those few colours.
#[inline(always)]
pub(crate) fn destination(rcu: Reading<'_>, pfn: Pfn, order: Order) -> Destination {
    #[inline(never)]
    fn of_block(rcu: Reading<'_>, pfn: Pfn, order: Order) -> Destination {
        decide(rcu, pfn, order)
    }
    // The order of a single page is then a constant, which spares it all loops.
    match order {
        Order::PAGE => decide(rcu, pfn, Order::PAGE),
        _ => of_block(rcu, pfn, order),
    }
}

#[inline(always)]
fn decide(rcu: Reading<'_>, pfn: Pfn, order: Order) -> Destination {
    let record = Record::of(pfn);
    let owner = record.owner();
    let group = Group::get(owner.id()).filter(|group| group.has_own_frames());
    let is_plain = owner.coloring() == Coloring::Plain;
    if group.is_none() && is_plain {
        let is_withheld = withheld::is_active() && withheld::touches_in(rcu, pfn, order);
        return if is_withheld {
            Destination::Zone
        } else {
            Destination::Linux
        };
    }
    // Not every kernel page gets a record, and the next here must not pass for this owner's.
    record.set(order, Owner::UNKNOWN);
    // The ranker sees only what is in the zone.
    let group = group.filter(|_| is_plain && ranker::active().is_none());
    match group.and_then(|group| group.frames(rcu)) {
        Some(placement) if placement.contains(pfn, order) => Destination::Lists(placement.key()),
        _ => Destination::Zone,
    }
}
