// SPDX-License-Identifier: GPL-2.0-only
//! Keeps a page's placement when Linux moves, collapses, merges or swaps it.

use pagewright_core::pick::{compaction_target, Choice, ZoneRequest};
use pagewright_core::{Class, Filter, Found, GroupId, Order, Pfn, PfnRange};
use pagewright_sys::hooks::Compaction;
use pagewright_sys::rcu::{self, Reading};
use pagewright_sys::scope::SwapSlot;
use pagewright_sys::zone::{frame_is_free, pageblock_order, LockableZone, ZoneLock};

use crate::group::{Counter, Group, Mode, Standing};
use crate::owner::{self, Owner};
use crate::{indexes, pollution};

/// The owner's group, if anything constrains the page.
fn constraining(owner: Owner) -> Option<Group> {
    owner.group().filter(|&group| group.has(owner.mode(group)))
}

pub(crate) fn moved(from: PfnRange, to: Pfn) {
    let owner = owner::of(from.start);
    owner::set(to.run_of(from.len()), owner);
    if let Some(group) = constraining(owner) {
        group.count(Counter::Moved, from.len());
    }
}

fn target(
    zone: &ZoneLock<'_>,
    owner: Owner,
    pfn: Pfn,
    order: Order,
    goal: Option<Order>,
) -> Option<Found> {
    let within = owner.placement(zone.rcu())?;
    let index = indexes::get(zone, within.layout())?;
    compaction_target(
        index,
        pfn,
        order,
        pageblock_order(),
        goal,
        Filter::within(within),
    )
}

/// A pageblock cannot become a huge page while one page in it has no target, so moving the others
/// would be in vain. Only the first few owners are asked about.
pub(crate) fn holds_block(zone: LockableZone, block: Pfn) -> bool {
    const OWNERS: usize = 4;
    let is_placed = |owner: Owner| {
        constraining(owner).is_some_and(|group| {
            owner.mode(group) != Mode::Open || group.standing() != Standing::Rest
        })
    };
    let mut last = Owner::UNKNOWN;
    owner::changes(block.block(pageblock_order()))
        .filter(|&(pfn, owner)| is_placed(owner) && !frame_is_free(pfn))
        .filter(|&(_, owner)| core::mem::replace(&mut last, owner) != owner)
        .take(OWNERS)
        .any(|(pfn, owner)| zone.lock(|lock| target(lock, owner, pfn, Order::PAGE, None).is_none()))
}

/// Whether khugepaged has any chance with a process of this group. It has none with pages that
/// keep their turns.
pub(crate) fn fits(group: GroupId, order: Order, is_sheltered: bool) -> bool {
    let keeps_turns = |group: Group| {
        group.has(Mode::Ordered) || is_sheltered && pollution::is_on() && group.has(Mode::Spread)
    };
    let has_block = |rcu: Reading<'_>| {
        Owner::open(group)
            .placement(rcu)
            .map_or(true, |within| within.fits(order))
    };
    !Group::or_root(group).is_some_and(keeps_turns) && rcu::read(has_block)
}

/// Compaction finds its targets without the page allocator.
pub(crate) fn compact(job: &mut Compaction<'_>, pfn: Pfn, goal: Option<Order>) -> bool {
    let owner = owner::of(pfn);
    let Some(group) = constraining(owner) else {
        return false;
    };

    let found = job.pick(|zone: &ZoneLock<'_>, request: &ZoneRequest| {
        let found = target(zone, owner, pfn, request.order, goal)?;
        Some(Choice {
            found,
            claim: false,
        })
    });
    group.count(Counter::MoveRefused, usize::from(!found));
    true
}

/// The huge page is placed for `group`, so it must not take a page that is placed otherwise.
pub(crate) fn may_collapse(pfn: Pfn, group: GroupId) -> bool {
    let owner = owner::of(pfn);
    constraining(owner).map_or(true, |source| {
        let same = |target: Group| target.domain().id() == source.domain().id();
        owner.mode(source) == Mode::Open && Group::or_root(group).is_some_and(same)
    })
}

/// Pages are merged within a domain and a mode. A page that is out of place is merged with no page
/// that is in place, since either may be the one that survives.
pub(crate) fn merge_class(pfn: Pfn) -> u32 {
    let owner = owner::of(pfn);
    constraining(owner).map_or(Owner::UNKNOWN.0, |group| {
        let in_place = Owner::open(group.id()).accepts(pfn, Order::PAGE);
        let domain = if in_place {
            group.domain().id()
        } else {
            Owner::UNKNOWN.id()
        };
        Owner::in_mode(domain, owner.mode(group)).0 << 1
            | u32::from(owner.accepts(pfn, Order::PAGE))
    })
}

pub(crate) fn swapped(frames: PfnRange, first: SwapSlot) {
    for (offset, pfn) in (first.offset..).zip(frames.iter()) {
        let owner = owner::of(pfn);
        let class = rcu::read(|rcu| Some(owner.placement(rcu)?.layout().class_of(pfn)));
        owner::set_slot(
            SwapSlot { offset, ..first },
            owner,
            class.unwrap_or(Class(u16::MAX)),
        );
    }
}
