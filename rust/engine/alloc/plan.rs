// SPDX-License-Identifier: GPL-2.0-only
//! The first step of an allocation, which works out whom it is for.

use pagewright_core::{GroupId, Order};
use pagewright_sys::folio::MoveGoal;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::mm::{MappingKind, Mm};
use pagewright_sys::request::AllocRequest;
use pagewright_sys::scope::{MappedPage, Move, Purpose, Scope, SwapSlot};

use super::user::{ClassHint, MoveReason, UserPlan};
use crate::fault_inject::{self, Hook};
use crate::group::Group;
use crate::owner::{self, Coloring, Owner};
use crate::preference::Preference;
use crate::ranker::Subject;

/// The flags that tell a user page from the kernel's.
pub(super) const USER_PAGE: Gfp = Gfp::MOVABLE.and(Gfp::HARDWALL);

/// A fault's page is not movable if a long-term pin asks for it, or if it is secret memory.
#[inline(always)]
fn is_for_mapping(gfp: Gfp) -> bool {
    gfp.has(USER_PAGE) || gfp.has(Gfp::HIGHMEM.and(Gfp::HARDWALL))
}

/// Whose the pages of a request are.
#[derive(Clone, Copy)]
pub(super) enum Plan {
    /// Nobody's: those of an interrupt, of reclaim, of hugetlb, of zram or zswap, and several kernel
    /// pages at once.
    Exempt,
    /// A single kernel page, for a task of this group. It is in the group's frames if those have room.
    Kernel(Group),
    /// User pages.
    User(UserPlan),
}

impl Plan {
    /// There is none for swap readahead of a page that would be placed for the wrong owner.
    #[inline(always)]
    pub(super) fn of(request: &AllocRequest<'_>) -> Option<Plan> {
        let scope = request.scope();
        let purpose = scope.map(Scope::purpose).filter(fault_inject::is_declared);
        // Reclaim's own needs are exempt, but not the pages that it moves or reads back.
        let applies = !request.in_reclaim()
            || matches!(purpose, Some(Purpose::Move(_) | Purpose::SwapSlot(_)))
                && scope.is_some_and(Scope::entered_in_reclaim);
        let outer = || scope?.outer().map(Scope::purpose);
        let user = |plan: Option<UserPlan>| plan.map(Plan::User);
        let plain = |purpose| user(UserPlan::plain(beneficiary(request, purpose)));
        let plan = match purpose {
            _ if !request.in_task() || !applies || !Hook::Allocate.is_in() => None,
            Some(Purpose::Fault(page)) if is_for_mapping(request.gfp()) => {
                user(for_page(request, page))
            }
            Some(Purpose::Exempt) => None,
            Some(Purpose::Move(what)) => user(for_move(what, outer())),
            Some(Purpose::SwapSlot(slot)) => Some(Plan::User(for_slot(request, slot, outer())?)),
            Some(Purpose::PageCache) => plain(outer()),
            _ if request.gfp().has(USER_PAGE) => plain(purpose),
            // zram and zswap have movable pages, which hold the data of many groups.
            _ if request.order() > Order::PAGE || request.gfp().has(Gfp::MOVABLE) => None,
            Some(Purpose::Group(id)) => Group::or_root(id).map(Plan::Kernel),
            _ => Group::or_root(request.task_group()).map(Plan::Kernel),
        };
        Some(plan.unwrap_or(Plan::Exempt))
    }

    /// The same, if the request is for one page of a task's own mapping, and that keeps to no colours.
    #[inline(always)]
    pub(super) fn of_plain_fault(request: &AllocRequest<'_>) -> Option<Plan> {
        let applies = request.order() == Order::PAGE
            && request.gfp().has(USER_PAGE)
            && Hook::Allocate.is_in();
        let kind = applies.then(|| request.own_fault())??;
        let group = Group::get(request.task_group())?;
        (Coloring::of(kind, Order::PAGE, group) == Coloring::Plain).then_some(Plan::User(
            UserPlan {
                owner: Owner::plain(group.id()),
                group,
                preference: None,
                moving: None,
                hint: ClassHint::Next,
            },
        ))
    }

    /// The group, if any single page from its per-CPU lists will do.
    #[inline(always)]
    pub(super) fn listed_for(&self) -> Option<Group> {
        match self {
            Plan::Exempt => None,
            Plan::Kernel(group) => Some(*group),
            Plan::User(user) => user.takes_the_next().then_some(user.group),
        }
    }

    #[inline(always)]
    pub(super) fn is_move(&self) -> bool {
        matches!(self, Plan::User(user) if user.moving.is_some())
    }

    #[inline(always)]
    pub(super) fn subject(&self) -> Subject {
        match self {
            Plan::User(user) if user.moving.is_some() => Subject::Moving(user.group),
            Plan::User(user) => Subject::User(user.group),
            Plan::Kernel(group) => Subject::Kernel(Some(*group)),
            Plan::Exempt => Subject::Kernel(None),
        }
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
) -> Option<UserPlan> {
    let (owner, class) = owner::of_slot(slot);
    let recorded = UserPlan::new(owner, ClassHint::Class(class))?;
    let (page, asked) = match outer {
        Some(Purpose::SwapIn(page, asked)) => (page, asked),
        Some(Purpose::SwapShmem(asked)) if owner::of_slot(asked).0 != owner => return None,
        _ => return Some(recorded),
    };
    let faulting = for_page(request, page)?;
    // A mapping's pages are ordinary or plain by how things stood at their faults.
    let asked_for = |owner: Owner| match owner.coloring() {
        Coloring::Ordinary => Owner::plain(owner.id()),
        _ => owner,
    };
    if slot == asked {
        return Some(faulting);
    }
    (asked_for(faulting.owner) == asked_for(recorded.owner)).then_some(recorded)
}

#[inline(always)]
fn for_page(request: &AllocRequest<'_>, page: MappedPage<'_>) -> Option<UserPlan> {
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
    UserPlan::new(Owner::new(group.id(), coloring), hint)
}

fn for_move(what: Move, outer: Option<Purpose<'_>>) -> Option<UserPlan> {
    let mut plan = UserPlan::new(owner::of(what.from), ClassHint::Like(what.from))?;
    let reason = match outer {
        _ if what.forced => MoveReason::Forced,
        Some(Purpose::Batch(MoveGoal::Evict(group))) => MoveReason::Evicted(group),
        Some(Purpose::Batch(goal)) => {
            if goal == MoveGoal::Recolor
                && plan.preference.is_none()
                && plan.group.has(Preference::Released)
            {
                plan.preference = Some(Preference::Released);
            }
            MoveReason::Gathered
        }

        _ => MoveReason::Asked,
    };
    if plan.preference.is_some() {
        plan.hint = ClassHint::Offset(what.index);
    }
    Some(UserPlan {
        moving: Some((what.from, reason)),
        ..plan
    })
}
