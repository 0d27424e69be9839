// SPDX-License-Identifier: GPL-2.0-only
//! The plan for user pages: whose they are, and which frames will do for them.

use pagewright_core::pick::{pick, Choice, Search, ZoneRequest};
use pagewright_core::{Class, Filter, GroupId, Order, Pfn, Placement};
use pagewright_sys::rcu::{self, Reading};
use pagewright_sys::request::{AllocRequest, Pages, Watermark};
use pagewright_sys::zone::ZoneLock;

use super::{lists, scattered};
use crate::group::Group;
use crate::owner::Owner;
use crate::preference::Preference;
use crate::{indexes, reclaim};

/// Which of the allowed classes a page should get.
#[derive(Clone, Copy)]
pub(super) enum ClassHint {
    /// The next in the task's rotation.
    Next,
    /// The one that this offset in a mapping has in the rotation.
    Offset(usize),
    /// The one that it had before it was swapped out.
    Class(Class),
    /// That of this frame.
    Like(Pfn),
}

/// Why a page is being moved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MoveReason {
    /// Its frame is going away.
    Forced,
    /// Linux or a program wants it elsewhere.
    Asked,
    /// It is in the way of this group.
    Evicted(GroupId),
    /// We are putting it in its place.
    Gathered,
}

/// See the module's description. The allowed frames are the group's.
#[derive(Clone, Copy)]
pub(super) struct UserPlan {
    pub(super) owner: Owner,
    pub(super) group: Group,
    pub(super) preference: Option<Preference>,
    /// Where the page is now and why it moves, unless it is new.
    pub(super) moving: Option<(Pfn, MoveReason)>,
    pub(super) hint: ClassHint,
}

impl UserPlan {
    #[inline(always)]
    pub(super) fn new(owner: Owner, hint: ClassHint) -> Option<UserPlan> {
        let group = owner.group()?;
        let owner = Owner::new(group.id(), owner.coloring());
        Some(UserPlan {
            owner,
            group,
            preference: owner.preference(group),
            moving: None,
            hint,
        })
    }

    pub(super) fn plain(group: GroupId) -> Option<UserPlan> {
        UserPlan::new(Owner::plain(group), ClassHint::Next)
    }

    /// The same request, for anywhere in the group's frames.
    pub(super) fn widened(self) -> UserPlan {
        UserPlan {
            preference: None,
            hint: ClassHint::Next,
            ..self
        }
    }

    /// The same request, for anywhere in another group's frames.
    pub(super) fn within(self, group: Group) -> UserPlan {
        UserPlan {
            group,
            ..self.widened()
        }
    }

    #[inline(always)]
    fn avoided(&self) -> Option<GroupId> {
        match self.moving {
            Some((_, MoveReason::Evicted(group))) => Some(group),
            _ => None,
        }
    }

    #[inline(always)]
    pub(super) fn is_constrained(&self) -> bool {
        self.preference.is_some() || self.group.is_confined() || self.avoided().is_some()
    }

    /// Whether any common frame will do, so that Linux can choose.
    #[inline(always)]
    pub(super) fn takes_any_common_frame(&self) -> bool {
        self.preference.is_none() && !self.group.has_own_frames() && self.avoided().is_none()
    }

    #[inline(always)]
    fn filter<'a>(&self, rcu: Reading<'a>) -> Filter<'a> {
        let avoid = self.avoided().and_then(|id| Group::get(id)?.frames(rcu));
        Filter {
            within: self.group.narrowest(rcu, self.preference).map(|p| &**p),
            avoid: avoid.map(|p| &**p),
        }
    }

    /// Whether the block of this order around `pfn` would do.
    pub(super) fn accepts(&self, pfn: Pfn, order: Order) -> bool {
        rcu::read(|rcu| self.filter(rcu).accepts(pfn, order))
    }

    /// Whether a folio of this order would put the mapping's pages out of their turns.
    #[inline(always)]
    pub(super) fn upsets_turns(&self, order: Order) -> bool {
        order > Order::PAGE && self.preference.is_some() && !self.can_fit(order)
    }

    /// Whether any block of this order could do.
    pub(super) fn can_fit(&self, order: Order) -> bool {
        rcu::read(|rcu| {
            self.filter(rcu)
                .within
                .map_or(true, |within| within.fits(order))
        })
    }

    #[inline(always)]
    fn class(&self, placement: &Placement, order: Order, turn: usize) -> Option<Class> {
        let allowed = |class: &Class| placement.allows(*class, order);
        let before = match self.hint {
            ClassHint::Next | ClassHint::Offset(_) => None,
            ClassHint::Class(class) => Some(class),
            ClassHint::Like(pfn) => Some(placement.layout().class_of(pfn)),
        };
        let in_turn = || {
            placement
                .class_at(turn)
                .filter(|class| order == Order::PAGE || allowed(class))
        };
        before.filter(allowed).or_else(in_turn)
    }

    #[inline(always)]
    pub(super) fn turn(&self, request: &AllocRequest<'_>) -> usize {
        if let ClassHint::Offset(index) = self.hint {
            index
        } else {
            request.take_turns(1)
        }
    }

    /// Whether it is for new pages, and any of the group's frames is as good as the next in turn.
    #[inline(always)]
    pub(super) fn takes_the_next(&self) -> bool {
        matches!(self.hint, ClassHint::Next) && self.preference.is_none() && self.moving.is_none()
    }

    /// Takes acceptable frames that are free now.
    #[inline(always)]
    pub(super) fn pick(&self, request: &AllocRequest<'_>, watermark: Watermark) -> Option<Pages> {
        if self.takes_the_next() && request.can_be_listed() && self.group.has_own_frames() {
            return lists::user_page(request, self.group, watermark);
        }
        let turn = self.turn(request);
        let pages = request.pick(watermark, |zone: &ZoneLock<'_>, in_zone: &ZoneRequest| {
            let search = self.search(zone, in_zone, turn);
            pick(indexes::for_filter(zone, search.filter)?, &search)
                .inspect(|choice| self.note(zone, in_zone, choice))
        })?;
        self.draw(request);
        Some(pages)
    }

    /// Notes what has been chosen for it.
    #[inline(always)]
    pub(super) fn note(&self, zone: &ZoneLock<'_>, request: &ZoneRequest, choice: &Choice) {
        if self.preference.is_some() {
            scattered::note(zone.id(), request, choice.found.order);
        }
    }

    /// Notes that the request's frames have come straight from a zone.
    #[inline(always)]
    pub(super) fn draw(&self, request: &AllocRequest<'_>) {
        if self.moving.is_none() && self.group.draw(request.order().pages()) {
            reclaim::look(request, self.group);
        }
    }

    /// What to look for in one zone.
    #[inline(always)]
    pub(super) fn search<'z>(
        &self,
        zone: &'z ZoneLock<'_>,
        request: &ZoneRequest,
        turn: usize,
    ) -> Search<'z> {
        let filter = self.filter(zone.rcu());
        let wanted = match filter {
            Filter {
                within: Some(within),
                avoid: None,
            } => self.class(within, request.order, turn),
            _ => None,
        };
        Search {
            // A preference is not worth a mixed pageblock.
            request: ZoneRequest {
                may_steal: request.may_steal && self.preference.is_none(),
                ..*request
            },
            filter,
            wanted,
        }
    }
}
