// SPDX-License-Identifier: GPL-2.0-only
//! Whom each user page, and each swap slot, was allocated for.
//!
//! A frame's record is written when the frame becomes a user page, and means nothing while it is
//! free, or the kernel's and not withheld. Records are kept only while the hooks are active, and
//! those of plain pages only while a group may have a setting.

mod frames;
mod swap;

use kernel::prelude::*;
use pagewright_core::tags::Tags;
use pagewright_core::{GroupId, Order, Pfn, Placement, Shared};
use pagewright_sys::mm::MappingKind;
use pagewright_sys::rcu::{self, Reading};

use crate::group::Group;
use crate::pollution;
use crate::preference::Preference;
pub(crate) use frames::{changes, cover, keep_colorings, Record};
pub use frames::{of, of_all, set};
pub(crate) use swap::{of_slot, resize_swap, set_slot};

/// Which colours a page keeps to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coloring {
    /// Any of its group's.
    Plain,
    /// The restricted ones.
    Restricted,
    /// The others.
    Spread,
    /// The group's open colours. Where it has none, those that are not restricted, for as long as
    /// there is [`pollution`].
    Ordinary,
}

impl Coloring {
    /// That of a new folio in a mapping of this kind. A large one is worth more than shelter.
    #[inline(always)]
    pub(crate) fn of(kind: MappingKind, order: Order, group: Group) -> Coloring {
        match kind {
            MappingKind::Shared => Coloring::Plain,
            MappingKind::Restricted => Coloring::Restricted,
            MappingKind::Spread => Coloring::Spread,
            _ if group.has(Preference::Open) => Coloring::Ordinary,
            MappingKind::Sheltered if order == Order::PAGE && pollution::is_on() => {
                Coloring::Ordinary
            }
            _ => Coloring::Plain,
        }
    }
}

/// A group's id, and above it a page's [`Coloring`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Owner(pub(crate) u32);

impl Owner {
    /// Of a page from before the hooks were active, or from reclaim. It counts as the root's.
    pub const UNKNOWN: Owner = Owner(0);

    /// Of a kernel or hugetlb page that had to have a withheld frame. It too counts as the root's.
    pub(crate) const INTRUDER: Owner = Owner(COLORING);

    /// The owner of a page of the group with this id.
    #[inline]
    pub fn new(group: GroupId, coloring: Coloring) -> Owner {
        Owner(group.0 & ID | (coloring as u32) << ID_BITS)
    }

    /// The owner of a plain page of that group.
    #[inline]
    pub fn plain(group: GroupId) -> Owner {
        Owner::new(group, Coloring::Plain)
    }

    #[inline]
    pub(crate) fn id(self) -> GroupId {
        GroupId(self.0 & ID)
    }

    /// The group.
    #[inline]
    pub fn group(self) -> Option<Group> {
        Group::or_root(self.id())
    }

    /// Which colours the page keeps to.
    #[inline]
    pub fn coloring(self) -> Coloring {
        match self.0 >> ID_BITS {
            1 => Coloring::Restricted,
            2 => Coloring::Spread,
            3 if self != Owner::INTRUDER => Coloring::Ordinary,
            _ => Coloring::Plain,
        }
    }

    /// What the page prefers, if that makes a difference in `group`, which is this owner's.
    #[inline]
    pub(crate) fn preference(self, group: Group) -> Option<Preference> {
        let preference = match self.coloring() {
            Coloring::Plain => return None,
            Coloring::Restricted => Preference::Restricted,
            Coloring::Spread => Preference::Spread,
            Coloring::Ordinary if pollution::is_on() && !group.has(Preference::Open) => {
                Preference::Spread
            }
            Coloring::Ordinary => Preference::Open,
        };
        group.has(preference).then_some(preference)
    }

    /// The record that stands for this owner.
    #[inline(always)]
    fn record(self) -> u32 {
        match self {
            Owner::UNKNOWN => 0,
            _ => u32::from(TAGS.of(self.id())) | self.0 & COLORING,
        }
    }

    #[inline(always)]
    fn recorded(record: u32) -> Owner {
        Owner(TAGS.group((record & ID) as u16).0 | record & COLORING)
    }

    /// Where the page is best, if it has a preference or its group is confined.
    pub fn placement(self, rcu: Reading<'_>) -> Option<&Shared<Placement>> {
        let group = self.group()?;
        group.narrowest(rcu, self.preference(group))
    }

    /// Whether the block of this order around `pfn` is where the page is best.
    pub fn accepts(self, pfn: Pfn, order: Order) -> bool {
        rcu::read(|rcu| {
            self.placement(rcu)
                .map_or(true, |placement| placement.contains(pfn, order))
        })
    }
}

/// The bits of an owner that are the id, and of a record that are the tag; and those above them.
const ID_BITS: u32 = GroupId::LIMIT.ilog2();
const ID: u32 = (1 << ID_BITS) - 1;
const COLORING: u32 = 3 << ID_BITS;

static TAGS: Tags = Tags::new();

/// Changes every record for which `new` has a replacement. This sleeps.
fn rewrite(new: impl Fn(u32) -> Option<u32>) {
    frames::rewrite(&new);
    swap::rewrite(&new);
}

/// Forgets all records, which went stale while the hooks were off.
pub(crate) fn forget_all() {
    // A stale colouring is harmless: it is read only with the flag, and written along with it.
    rewrite(|record| (record != 0).then_some(0));
    pollution::reset();
}

/// Forgets the owners of plain pages, which went stale while only preferences were followed.
pub(crate) fn forget_plain() {
    rewrite(|record| (record != 0 && record & COLORING == 0).then_some(0));
}

/// Lets a new group own pages, unless that takes a sweep. Like [`admit`] and [`reparent`], it runs
/// under the settings mutex.
pub(crate) fn admit_quickly(group: GroupId) -> bool {
    TAGS.assign(group)
}

/// The same, after a sweep of all records if the tags have run out.
pub(crate) fn admit(group: GroupId) -> Result {
    if !TAGS.assign(group) {
        rewrite(|old| Some(Owner::recorded(old).record()).filter(|&new| new != old));
        TAGS.recycle();
    }
    TAGS.assign(group).then_some(()).ok_or(ENOSPC)
}

/// Hands one group's pages to another.
pub(crate) fn reparent(from: GroupId, to: GroupId) {
    TAGS.retire(from, to);
}
