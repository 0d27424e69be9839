// SPDX-License-Identifier: GPL-2.0-only
//! Works out whom an allocation is for.

use pagewright_core::{GroupId, Order};
use pagewright_sys::folio::MoveGoal;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::mm::{MappingKind, Mm};
use pagewright_sys::request::AllocRequest;
use pagewright_sys::scope::{MappedPage, Move, Purpose, Scope, SwapSlot};

use super::user::{ClassHint, MoveReason, UserAlloc};
use crate::fault_inject::{self, Hook};
use crate::group::Group;
use crate::owner::{self, Coloring, Owner};
use crate::preference::Preference;

/// The flags that tell a user page from the kernel's.
pub(super) const USER_PAGE: Gfp = Gfp::MOVABLE.and(Gfp::HARDWALL);

/// A fault's page is not movable if a long-term pin asks for it, or if it is secret memory.
#[inline(always)]
fn is_for_mapping(gfp: Gfp) -> bool {
    gfp.has(USER_PAGE) || gfp.has(Gfp::HIGHMEM.and(Gfp::HARDWALL))
}

/// What a request is.
pub(super) enum AllocKind {
    /// One of an interrupt, of reclaim, of hugetlb, of zram or zswap, or for several kernel pages at once.
    Exempt,
    /// One for a single kernel page, by a task of this group.
    Kernel(Group),
    /// One for a user page.
    User(UserAlloc),
    /// Swap readahead of a page that would be placed for the wrong owner.
    Unwanted,
}

impl AllocKind {
    #[inline(always)]
    pub(super) fn of(request: &AllocRequest<'_>) -> AllocKind {
        classify(request).unwrap_or(AllocKind::Exempt)
    }
}

#[inline(always)]
fn classify(request: &AllocRequest<'_>) -> Option<AllocKind> {
    let scope = request.scope();
    let purpose = scope.map(Scope::purpose).filter(fault_inject::is_declared);
    // Reclaim's own needs are exempt, but not the pages that it moves or reads back.
    let applies = !request.in_reclaim()
        || matches!(purpose, Some(Purpose::Move(_) | Purpose::SwapSlot(_)))
            && scope?.entered_in_reclaim();
    if !request.in_task() || !applies || !Hook::Allocate.is_in() {
        return None;
    }
    let outer = || scope?.outer().map(Scope::purpose);
    let user = |alloc: Option<UserAlloc>| alloc.map(AllocKind::User);
    match purpose {
        Some(Purpose::Fault(page)) if is_for_mapping(request.gfp()) => {
            user(for_page(request, page))
        }
        Some(Purpose::Exempt) => None,
        Some(Purpose::Move(what)) => user(for_move(what, outer())),
        Some(Purpose::SwapSlot(slot)) => for_slot(request, slot, outer()),
        Some(Purpose::PageCache) => user(UserAlloc::plain(beneficiary(request, outer()))),
        _ if request.gfp().has(USER_PAGE) => user(UserAlloc::plain(beneficiary(request, purpose))),
        // zram and zswap have movable pages, which hold the data of many groups.
        _ if request.order() > Order::PAGE || request.gfp().has(Gfp::MOVABLE) => None,
        Some(Purpose::Group(id)) => Group::or_root(id).map(AllocKind::Kernel),
        _ => Group::or_root(request.task_group()).map(AllocKind::Kernel),
    }
}

/// The id of the group that pays for a page of `mm`. A task's own faults follow the task, as the
/// threads of one process can be in different groups.
#[inline(always)]
fn group_of(request: &AllocRequest<'_>, mm: Mm<'_>) -> GroupId {
    let own = request.task_mm() == Some(mm) && !request.by_kernel_thread();
    (!own)
        .then(|| mm.group())
        .flatten()
        .unwrap_or(request.task_group())
}

fn beneficiary(request: &AllocRequest<'_>, purpose: Option<Purpose<'_>>) -> GroupId {
    let mm = match purpose {
        Some(Purpose::Group(id)) => return id,
        Some(Purpose::Fault(page) | Purpose::SwapIn(page, _)) => Some(page.mm),
        Some(Purpose::Process(mm)) => Some(mm),
        _ => request.task_mm(),
    };
    mm.map_or(request.task_group(), |mm| group_of(request, mm))
}

/// The page that a mapping asks for follows the mapping, which may have changed group or mode
/// since. Any other follows the record of its slot.
fn for_slot(
    request: &AllocRequest<'_>,
    slot: SwapSlot,
    outer: Option<Purpose<'_>>,
) -> Option<AllocKind> {
    let (owner, class) = owner::of_slot(slot);
    let recorded = UserAlloc::new(owner, ClassHint::Class(class))?;
    let (page, asked) = match outer {
        Some(Purpose::SwapIn(page, asked)) => (page, asked),
        Some(Purpose::SwapShmem(asked)) if owner::of_slot(asked).0 != owner => {
            return Some(AllocKind::Unwanted)
        }
        _ => return Some(AllocKind::User(recorded)),
    };
    let faulting = for_page(request, page)?;
    // A mapping's pages are ordinary or plain by how things stood at their faults.
    let asked_for = |owner: Owner| match owner.coloring() {
        Coloring::Ordinary => Owner::open(owner.id()),
        _ => owner,
    };
    Some(
        match asked_for(faulting.owner) == asked_for(recorded.owner) {
            _ if slot == asked => AllocKind::User(faulting),
            true => AllocKind::User(recorded),
            false => AllocKind::Unwanted,
        },
    )
}

#[inline(always)]
fn for_page(request: &AllocRequest<'_>, page: MappedPage<'_>) -> Option<UserAlloc> {
    let group = Group::or_root(group_of(request, page.mm))?;
    // A page that can never move would spoil a huge page of its own, wherever a program had it put.
    let kind = match page.kind {
        MappingKind::Shared => MappingKind::Shared,
        kind if request.gfp().has(Gfp::MOVABLE) => kind,
        _ => MappingKind::Ordinary,
    };
    let coloring = Coloring::of(kind, request.order(), group);
    let hint = match coloring {
        Coloring::Plain => ClassHint::Next,
        _ => ClassHint::Offset(page.index),
    };
    UserAlloc::new(Owner::new(group.id(), coloring), hint)
}

fn for_move(what: Move, outer: Option<Purpose<'_>>) -> Option<UserAlloc> {
    let mut alloc = UserAlloc::new(owner::of(what.from), ClassHint::Like(what.from))?;
    let reason = match outer {
        _ if what.forced => MoveReason::Forced,
        Some(Purpose::Batch(MoveGoal::Evict(group))) => MoveReason::Evicted(group),
        Some(Purpose::Batch(goal)) => {
            if goal == MoveGoal::Recolor
                && alloc.preference.is_none()
                && alloc.group.has(Preference::Released)
            {
                alloc.preference = Some(Preference::Released);
            }
            MoveReason::Gathered
        }

        _ => MoveReason::Asked,
    };
    if alloc.preference.is_some() {
        alloc.hint = ClassHint::Offset(what.index);
    }
    Some(UserAlloc {
        moving: Some((what.from, reason)),
        ..alloc
    })
}
