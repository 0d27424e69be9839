// SPDX-License-Identifier: GPL-2.0-only
//! Keeps a page's placement when Linux moves, collapses, merges or swaps it.

use pagewright_core::pick::{compaction_target, Choice, ZoneRequest};
use pagewright_core::{Class, Filter, Found, GroupId, Order, Pfn, PfnRange, Placement};
use pagewright_sys::hooks::{Compaction, Need};
use pagewright_sys::rcu::{self, Reading};
use pagewright_sys::scope::SwapSlot;
use pagewright_sys::zone::{frame_is_free, pageblock_order, LockableZone, ZoneLock};

use crate::group::{Counter, Group, Standing};
use crate::owner::{self, Owner};
use crate::preference::Preference;
use crate::{indexes, pollution, withheld};

/// Compaction that is for no request leaves a page in its preferred frames, until more than so many
/// per cent of the free memory lie in broken pageblocks.
const TOLERATED_FRAGMENTATION: u32 = 50;

/// The owner's group, if it is confined or the page has a preference.
fn constraining(owner: Owner) -> Option<Group> {
    owner
        .group()
        .filter(|&group| group.is_confined() || owner.preference(group).is_some())
}

pub(crate) fn moved(from: PfnRange, to: Pfn) {
    let owner = owner::of(from.start);
    owner::set(to.run_of(from.len()), owner);
    let Some(group) = constraining(owner) else {
        return;
    };
    group.count(Counter::Moved, from.len());
    let is_spilled =
        |_: &_| owner.accepts(from.start, Order::PAGE) && !owner.accepts(to, Order::PAGE);
    if let Some(preference) = owner.preference(group).filter(is_spilled) {
        group.count_spill(preference, from.len());
    }
}

fn target(
    zone: &ZoneLock<'_>,
    within: &Placement,
    pfn: Pfn,
    order: Order,
    goal: Option<Order>,
) -> Option<Found> {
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
/// would be in vain. Only the first few groups are asked about.
pub(crate) fn holds_block(zone: LockableZone, block: Pfn) -> bool {
    const GROUPS: usize = 4;
    let has_target = |lock: &ZoneLock<'_>, group: Group, pfn: Pfn| {
        (group.frames(lock.rcu())).map_or(true, |frames| {
            target(lock, frames, pfn, Order::PAGE, None).is_some()
        })
    };
    let mut last = GroupId::ROOT;
    owner::changes(block.block(pageblock_order()))
        .filter_map(|(pfn, owner)| Some((pfn, owner.group()?)))
        .filter(|&(pfn, group)| group.has_own_frames() && !frame_is_free(pfn))
        .filter(|&(_, group)| core::mem::replace(&mut last, group.id()) != group.id())
        .take(GROUPS)
        .any(|(pfn, group)| !zone.lock(|lock| has_target(lock, group, pfn)))
}

/// Whether khugepaged has any chance with a process of this group. It has none with pages that
/// keep their turns.
pub(crate) fn fits(group: GroupId, order: Order, is_sheltered: bool) -> bool {
    let keeps_turns = |group: Group| {
        group.has(Preference::Open)
            || is_sheltered && pollution::is_on() && group.has(Preference::Spread)
    };
    let has_block = |rcu: Reading<'_>| {
        Owner::plain(group)
            .placement(rcu)
            .map_or(true, |within| within.fits(order))
    };
    !Group::or_root(group).is_some_and(keeps_turns) && rcu::read(has_block)
}

/// Compaction finds its targets without the page allocator. False leaves the page to Linux's scanner.
pub(crate) fn compact(job: &mut Compaction<'_>, pfn: Pfn, need: Need) -> bool {
    let owner = owner::of(pfn);
    let Some(group) = constraining(owner) else {
        return false;
    };
    let goal = match need {
        Need::Upkeep(_) => None,
        Need::Block(order) | Need::Vital(order) => Some(order),
    };
    let mut find = |group: Group, preference: Option<Preference>| {
        job.pick(|zone: &ZoneLock<'_>, request: &ZoneRequest| {
            let within = group.narrowest(zone.rcu(), preference)?;
            let found = target(zone, within, pfn, request.order, goal)?;
            Some(Choice {
                found,
                claim: false,
            })
        })
    };
    let preference = owner.preference(group);
    let may_stay =
        matches!(need, Need::Upkeep(..=TOLERATED_FRAGMENTATION)) && owner.accepts(pfn, Order::PAGE);
    let gives_way = preference.is_some() && !may_stay;
    if find(group, preference) || gives_way && find(group, None) {
        return true;
    }
    if gives_way && !group.is_confined() {
        return false;
    }
    // Withheld frames make no block for others, so their pages are in nobody's way.
    let is_in_the_way = matches!(need, Need::Vital(_)) && group.standing() == Standing::Shared;
    // Linux's scanner does not know which frames are withheld.
    let is_placed = is_in_the_way && group.wider_ones().any(|wider| find(wider, None));
    if is_placed || is_in_the_way && !withheld::is_active() {
        group.count_outside(1);
        return is_placed;
    }
    group.count(Counter::MoveRefused, 1);
    true
}

/// Open colours are the administrator's choice, and any other preference is a program's.
pub(crate) fn is_scattered(pfn: Pfn) -> bool {
    let owner = owner::of(pfn);
    let preference = owner.group().and_then(|group| owner.preference(group));
    matches!(
        preference,
        Some(Preference::Restricted | Preference::Spread)
    )
}

pub(crate) fn drop_preference(pfn: Pfn) {
    owner::set(pfn.run_of(1), Owner::plain(owner::of(pfn).id()));
}

/// The huge page is placed for `group`, so it must not take a page that is placed otherwise.
pub(crate) fn may_collapse(pfn: Pfn, group: GroupId) -> bool {
    let owner = owner::of(pfn);
    constraining(owner).map_or(true, |source| {
        let same = |target: Group| target.domain().id() == source.domain().id();
        owner.preference(source).is_none() && Group::or_root(group).is_some_and(same)
    })
}

/// Pages are merged within a domain and a preference. A page that is out of place is merged with no page
/// that is in place, since either may be the one that survives.
pub(crate) fn merge_class(pfn: Pfn) -> u32 {
    let owner = owner::of(pfn);
    constraining(owner).map_or(Owner::UNKNOWN.0, |group| {
        let in_place = Owner::plain(group.id()).accepts(pfn, Order::PAGE);
        let domain = if in_place {
            group.domain().id()
        } else {
            Owner::UNKNOWN.id()
        };
        let preference = owner.preference(group).map_or(0, |it| 1 + it as u32);
        domain.0 << 4 | preference << 1 | u32::from(owner.accepts(pfn, Order::PAGE))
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
