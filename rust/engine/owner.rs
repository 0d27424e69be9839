// SPDX-License-Identifier: GPL-2.0-only
//! Whom each user page, and each swap slot, was allocated for.
//!
//! A frame's record is written when the frame becomes a user page, and means nothing while it is
//! free, or the kernel's and not withheld. Records are kept only while the hooks are active.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU16, AtomicU32};

use kernel::prelude::*;
use pagewright_core::tags::Tags;
use pagewright_core::{Class, GroupId, Order, Pfn, PfnRange, Placement, Shared, Table};
use pagewright_sys::lazy::Chunk;
use pagewright_sys::machine::cond_resched;
use pagewright_sys::rcu::{self, Prepared, Rcu, Reading};
use pagewright_sys::scope::{SwapSlot, SWAP_AREAS};

use crate::group::{Group, Mode};

/// A group's id, and whether the page is of a restricted mapping.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Owner(pub(crate) u16);

impl Owner {
    /// Of a page from before the hooks were active, or from reclaim. It counts as the root's.
    pub const UNKNOWN: Owner = Owner(0);

    /// Of a kernel or hugetlb page that had to have a withheld frame. It too counts as the root's.
    pub(crate) const INTRUDER: Owner = Owner(GroupId::LIMIT as u16);

    /// The owner of a page of the group with this id.
    #[inline]
    pub fn new(group: GroupId, restricted: bool) -> Owner {
        Owner::of(Some(group), restricted)
    }

    /// The owner of a page of that group that is not restricted.
    #[inline]
    pub fn open(group: GroupId) -> Owner {
        Owner((group.index() % GroupId::LIMIT) as u16)
    }

    #[inline]
    pub(crate) fn of(group: Option<GroupId>, restricted: bool) -> Owner {
        let open = group.map_or(Owner::UNKNOWN, Owner::open);
        Owner(open.0 | if restricted { GroupId::LIMIT as u16 } else { 0 })
    }

    #[inline]
    pub(crate) fn id(self) -> GroupId {
        GroupId(u32::from(self.0) % GroupId::LIMIT as u32)
    }

    /// The group.
    #[inline]
    pub fn group(self) -> Option<Group> {
        Group::or_root(self.id())
    }

    /// Whether the page is of a restricted mapping.
    #[inline]
    pub fn is_restricted(self) -> bool {
        self.0 > Owner::INTRUDER.0
    }

    /// The narrowest placement that `group`, which is this owner's, has for the page.
    #[inline]
    pub(crate) fn mode(self, group: Group) -> Mode {
        if self.is_restricted() && group.has(Mode::Restricted) {
            Mode::Restricted
        } else {
            Mode::Open
        }
    }

    /// The record that stands for this owner.
    #[inline(always)]
    fn record(self) -> u16 {
        TAGS.of(self.id()) | self.0 & FLAG
    }

    #[inline(always)]
    fn recorded(record: u16) -> Owner {
        Owner(TAGS.group(record & !FLAG).0 as u16 | record & FLAG)
    }

    /// Where the page belongs, if anything constrains it.
    pub fn placement(self, rcu: Reading<'_>) -> Option<&Shared<Placement>> {
        let group = self.group()?;
        group.placement(rcu, self.mode(group))
    }

    /// Whether the block of this order around `pfn` is where the page belongs.
    pub fn accepts(self, pfn: Pfn, order: Order) -> bool {
        rcu::read(|rcu| {
            self.placement(rcu)
                .map_or(true, |placement| placement.contains(pfn, order))
        })
    }
}

/// The bit of an owner, and of a record, that is no part of the id or the tag.
const FLAG: u16 = GroupId::LIMIT as u16;

static TAGS: Tags = Tags::new();

const LEAF: usize = 1 << 15;
const FAN: usize = 1 << 11;
type Leaf = Chunk<AtomicU16, LEAF>;

/// Two bytes a frame, for frame numbers of up to 37 bits.
static FRAMES: Chunk<Chunk<Leaf, FAN>, FAN> = Chunk::new();

/// The records from `pfn` to the end of its leaf. No folio reaches past that.
#[inline]
fn records(Pfn(pfn): Pfn) -> Option<&'static [AtomicU16]> {
    FRAMES.get()?.get(pfn / LEAF / FAN)?.get()?[pfn / LEAF % FAN]
        .get()?
        .get(pfn % LEAF..)
}

/// Makes room for the records of the frames around `pfn`.
pub(crate) fn cover(Pfn(pfn): Pfn) -> Result {
    FRAMES
        .ensure()?
        .get(pfn / LEAF / FAN)
        .ok_or(ERANGE)?
        .ensure()?[pfn / LEAF % FAN]
        .ensure()?;
    Ok(())
}

/// The owner of a frame.
#[inline]
pub fn of(pfn: Pfn) -> Owner {
    records(pfn)
        .and_then(<[_]>::first)
        .map_or(Owner::UNKNOWN, |record| {
            Owner::recorded(record.load(Relaxed))
        })
}

/// The owner of these frames, if they all have the same.
pub fn of_all(frames: PfnRange) -> Option<Owner> {
    let first = of(frames.start);
    frames.iter().all(|pfn| of(pfn) == first).then_some(first)
}

/// The frames of one window whose owner differs from that of the frame before, with that owner.
pub(crate) fn changes(frames: PfnRange) -> impl Iterator<Item = (Pfn, Owner)> {
    let records = records(frames.start)
        .unwrap_or_default()
        .iter()
        .map(|it| it.load(Relaxed));
    let mut last = 0;
    let changes = frames
        .iter()
        .zip(records)
        .filter(move |&(_, it)| core::mem::replace(&mut last, it) != it);
    changes.map(|(pfn, record)| (pfn, Owner::recorded(record)))
}

/// Records the owner of one frame.
#[inline]
pub fn set_one(pfn: Pfn, owner: Owner) {
    records(pfn)
        .and_then(<[_]>::first)
        .inspect(|record| record.store(owner.record(), Relaxed));
}

/// Records the owner of frames of one folio.
#[inline]
pub fn set(frames: PfnRange, owner: Owner) {
    let (records, new) = (records(frames.start).unwrap_or_default(), owner.record());
    records
        .iter()
        .take(frames.len())
        .for_each(|record| record.store(new, Relaxed));
}

/// For each slot, the owner and above it the class of the page that was swapped out. It is cut into
/// leaves, since one allocation could not cover a large area.
type Slots = Shared<Table<Table<AtomicU32>>>;

static SWAP: [Rcu<Slots>; SWAP_AREAS] = [const { Rcu::new() }; SWAP_AREAS];

pub(crate) fn resize_swap(area: usize, slots: usize) -> Result {
    let mut leaves = Table::new();
    for first in (0..slots).step_by(LEAF) {
        leaves.push(Table::build(LEAF.min(slots - first), |_| {
            AtomicU32::new(0)
        })?)?;
        cond_resched();
    }
    let records = (slots > 0).then(|| Prepared::new(pagewright_core::share(leaves)?));
    SWAP.get(area).ok_or(EINVAL)?.publish(records.transpose()?);
    Ok(())
}

fn with_slot<R>(slot: SwapSlot, body: impl FnOnce(&AtomicU32) -> R) -> Option<R> {
    let (leaf, offset) = (slot.offset / LEAF, slot.offset % LEAF);
    rcu::read(|rcu| {
        SWAP.get(slot.area)?
            .get(rcu)?
            .get(leaf)?
            .get(offset)
            .map(body)
    })
}

pub(crate) fn of_slot(slot: SwapSlot) -> (Owner, Class) {
    let record = with_slot(slot, |record| record.load(Relaxed)).unwrap_or(0);
    (Owner::recorded(record as u16), Class((record >> 16) as u16))
}

pub(crate) fn set_slot(slot: SwapSlot, owner: Owner, class: Class) {
    with_slot(slot, |record| {
        record.store(
            u32::from(class.0) << 16 | u32::from(owner.record()),
            Relaxed,
        )
    });
}

/// Changes every record for which `new` has a replacement. This sleeps.
fn rewrite(new: impl Fn(u16) -> Option<u16>) {
    let branches = FRAMES.get().into_iter().flatten().filter_map(Chunk::get);
    for leaf in branches.flatten().filter_map(Leaf::get) {
        for record in leaf {
            let _ = record.fetch_update(Relaxed, Relaxed, &new);
        }
        cond_resched();
    }
    for area in SWAP
        .iter()
        .filter_map(|area| rcu::read(|rcu| area.get(rcu).cloned()))
    {
        for part in area.iter() {
            for record in part.iter() {
                let change = |old: u32| Some(old & !0xffff | u32::from(new(old as u16)?));
                let _ = record.fetch_update(Relaxed, Relaxed, change);
            }
            cond_resched();
        }
    }
}

/// Forgets all records, which went stale while the hooks were off.
pub(crate) fn forget_all() {
    rewrite(|record| (record != 0).then_some(0));
}

/// Lets a new group own pages. Like [`reparent`], it runs under the settings mutex.
pub(crate) fn admit(group: GroupId) -> Result {
    if group.index() >= GroupId::LIMIT {
        return Err(ENOSPC);
    }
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
