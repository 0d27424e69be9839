// SPDX-License-Identifier: GPL-2.0-only
//! Moves a process's pages to the colours that its mappings now ask for. Pages that another process
//! maps too are left alone, as are those that cannot be moved. All of this sleeps.

use core::ops::Range;

use kernel::prelude::*;
use pagewright_core::{Dimension, GroupId, Order, Placement};
use pagewright_sys::folio::{drain_lru_batches, Caller, FolioList, MoveGoal};
use pagewright_sys::mm::{LiveMm, Mapped, MappingKind};
use pagewright_sys::rcu;

use super::on_request::PASSES;
use crate::group::Group;
use crate::owner::{self, Coloring, Owner};
use crate::preference::Preference;

/// The most pages that [`shelter`] takes off the LRU lists at a time.
const SHELTER_BATCH: usize = 1 << 15;

fn group_of(mm: LiveMm<'_>) -> Result<Group> {
    Group::or_root(mm.group().unwrap_or(GroupId::ROOT)).ok_or(ENODEV)
}

/// The group that these pages keep to, unless they are not the process's to move.
///
/// A preference never takes a page out of frames that it was guaranteed. Those may be a thread's, or
/// of a group that the process has left.
fn group_for(pages: &Mapped, process: Group) -> Option<Group> {
    let recorded = Group::get(owner::of(pages.frames().start).id());
    let other = recorded.filter(|group| group.domain().id() != process.domain().id());
    let is_own = pages.exclusive && (pages.anon || pages.shared_anon && other.is_none());
    is_own.then_some(
        other
            .filter(|group| group.has_own_frames())
            .unwrap_or(process),
    )
}

/// Records what the mapping asks of these pages, and returns their preference.
fn mark(pages: &Mapped, group: Group) -> Option<Preference> {
    let owner = Owner::new(
        group.id(),
        Coloring::of(pages.kind(), pages.folio_order(), group),
    );
    owner::set(pages.frames(), owner);
    owner.preference(group)
}

fn has_its_turn(placement: &Placement, pages: &Mapped) -> bool {
    let layout = placement.layout();
    let color = layout.values_of(pages.frames().start)[Dimension::Color];
    placement
        .class_at(pages.index)
        .is_some_and(|class| layout.values(class)[Dimension::Color] == color)
}

/// For a range whose mappings have been switched.
pub fn switched_range(mm: LiveMm<'_>, addresses: Range<usize>) -> Result {
    let process = group_of(mm)?;
    // Later batches of `shelter` will see what the mappings are now.
    mm.wait_for_moves()?;
    for pass in 0..PASSES {
        drain_lru_batches(Caller::SystemCall);
        let visit = |pages: &Mapped| {
            let Some(group) = group_for(pages, process) else {
                return false;
            };
            let (first, order) = (pages.frames().start, pages.folio_order());
            let was_restricted = owner::of(first).coloring() == Coloring::Restricted;
            let is_misplaced = |placement: &Placement| {
                !placement.contains(first, order)
                    || !placement.fits(order)
                    || pass == 0 && order == Order::PAGE && !has_its_turn(placement, pages)
            };
            match mark(pages, group) {
                None => was_restricted && group.has(Preference::Released),
                Some(preference) => rcu::read(|rcu| {
                    group
                        .preferred(rcu, preference)
                        .is_some_and(|it| is_misplaced(it))
                }),
            }
        };
        let moved = FolioList::with(|batch| -> Result<usize> {
            mm.walk(addresses.clone(), batch, visit)?;
            Ok(batch.migrate(Caller::SystemCall, MoveGoal::Recolor))
        })?;
        if moved == 0 {
            break;
        }
    }
    Ok(())
}

/// Moves a sheltered process's small pages out of the restricted colours. Those in other colours
/// stay, in turn or not, and so do those that wait in a CPU's LRU batch.
pub fn shelter(mm: LiveMm<'_>) -> Result {
    let (process, mut next) = (group_of(mm)?, Some(0));
    while let Some(start) = next.take() {
        let mut taken = 0;
        let visit = |pages: &Mapped| {
            let applies =
                pages.kind() == MappingKind::Sheltered && pages.folio_order() == Order::PAGE;
            let Some(group) = applies.then(|| group_for(pages, process)).flatten() else {
                return false;
            };
            if taken == SHELTER_BATCH {
                next.get_or_insert(pages.address);
                return false;
            }
            let pfn = pages.frames().start;
            let goes = mark(pages, group) == Some(Preference::Spread)
                && Owner::plain(group.id()).accepts(pfn, Order::PAGE)
                && !owner::of(pfn).accepts(pfn, Order::PAGE);
            taken += usize::from(goes);
            goes
        };
        mm.moving(|| {
            FolioList::with(|batch| {
                mm.walk(start..usize::MAX, batch, visit)?;
                // Nobody asked for it just now, so it waits for no I/O and reclaims nothing.
                Ok(batch.migrate(Caller::Allocation, MoveGoal::Place))
            })
        })?;
    }
    Ok(())
}
