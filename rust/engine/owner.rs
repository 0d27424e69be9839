// SPDX-License-Identifier: GPL-2.0-only
//! Whom each user page, and each swap slot, was allocated for.
//!
//! A frame's record is written when the frame becomes a user page, and means nothing while it is
//! free, or the kernel's and not withheld. Records are kept only while the hooks are active, and
//! those of plain pages only while a group may have a setting.

use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU8, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::tags::Tags;
use pagewright_core::{Class, GroupId, Order, Pfn, PfnRange, Placement, Shared, Table};
use pagewright_sys::lazy::Chunk;
use pagewright_sys::machine::cond_resched;
use pagewright_sys::mm::MappingKind;
use pagewright_sys::rcu::{self, Prepared, Rcu, Reading};
use pagewright_sys::scope::{SwapSlot, SWAP_AREAS};

use crate::group::Group;
use crate::pollution;
use crate::preference::Preference;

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
            _ if group.has(Preference::Ordered) => Coloring::Ordinary,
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
    pub fn open(group: GroupId) -> Owner {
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
            Coloring::Ordinary if pollution::is_on() && !group.has(Preference::Ordered) => {
                Preference::Spread
            }
            Coloring::Ordinary => Preference::Ordered,
        };
        group.has(preference).then_some(preference)
    }

    /// The record that stands for this owner.
    #[inline(always)]
    fn record(self) -> u32 {
        u32::from(TAGS.of(self.id())) | self.0 & COLORING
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
/// Above those, a swap slot's record has a class.
const CLASS_SHIFT: u32 = ID_BITS + 2;

static TAGS: Tags = Tags::new();

const LEAF: usize = 1 << 15;
const FAN: usize = 1 << 11;

/// A value for each frame that has been covered, for frame numbers of up to 37 bits.
struct PerFrame<T: 'static>(Chunk<Chunk<Chunk<T, LEAF>, FAN>, FAN>);

impl<T: Default> PerFrame<T> {
    /// The values from `pfn` to the end of its leaf. No folio reaches past that.
    #[inline]
    fn from(&self, Pfn(pfn): Pfn) -> &'static [T] {
        let leaf = || self.0.get()?.get(pfn / LEAF / FAN)?.get()?[pfn / LEAF % FAN].get();
        leaf().map_or(&[], |leaf| &leaf[pfn % LEAF..])
    }

    fn cover(&self, Pfn(pfn): Pfn) -> Result {
        let branch = self.0.ensure()?.get(pfn / LEAF / FAN).ok_or(ERANGE)?;
        branch.ensure()?[pfn / LEAF % FAN].ensure().map(drop)
    }
}

/// A frame's tag, and [`FLAG`].
static FRAMES: PerFrame<AtomicU16> = PerFrame(Chunk::new());
/// The frame has a colouring, or is an intruder.
const FLAG: u16 = 1 << ID_BITS;
/// The colourings. They take no memory until a mapping can have one.
static COLORINGS: PerFrame<AtomicU8> = PerFrame(Chunk::new());
static KEEPS_COLORINGS: AtomicBool = AtomicBool::new(false);

/// Makes room for the records of the frames around `pfn`.
pub(crate) fn cover(pfn: Pfn) -> Result {
    if KEEPS_COLORINGS.load(Relaxed) {
        COLORINGS.cover(pfn)?;
    }
    FRAMES.cover(pfn)
}

/// Records colourings from now on. `windows` has a frame of each window of memory.
pub(crate) fn keep_colorings(mut windows: impl Iterator<Item = Pfn>) -> Result {
    if !KEEPS_COLORINGS.load(Relaxed) {
        windows.try_for_each(|pfn| COLORINGS.cover(pfn))?;
        KEEPS_COLORINGS.store(true, Relaxed);
    }
    Ok(())
}

#[inline(always)]
fn decode(pfn: Pfn, record: u16) -> Owner {
    match record {
        ..FLAG => Owner::recorded(record.into()),
        FLAG => Owner::INTRUDER,
        _ => Owner::recorded(u32::from(record & !FLAG) | coloring_of(pfn) << ID_BITS),
    }
}

#[inline(never)]
fn coloring_of(pfn: Pfn) -> u32 {
    COLORINGS
        .from(pfn)
        .first()
        .map_or(0, |it| it.load(Relaxed).into())
}

/// A frame's record, which is looked up once to be read and then changed.
pub(crate) struct Record(Pfn, Option<&'static AtomicU16>);

impl Record {
    #[inline(always)]
    pub(crate) fn of(pfn: Pfn) -> Record {
        Record(pfn, FRAMES.from(pfn).first())
    }

    #[inline(always)]
    pub(crate) fn owner(&self) -> Owner {
        let Record(pfn, record) = *self;
        record.map_or(Owner::UNKNOWN, |record| decode(pfn, record.load(Relaxed)))
    }

    /// Leaves the block of this order that starts here without an owner.
    #[inline(always)]
    pub(crate) fn forget(self, order: Order) {
        match self {
            Record(pfn, Some(record)) if order == Order::PAGE => store(pfn, record, 0),
            Record(pfn, _) => set(pfn.block(order), Owner::UNKNOWN),
        }
    }
}

/// The owner of a frame.
#[inline]
pub fn of(pfn: Pfn) -> Owner {
    Record::of(pfn).owner()
}

/// The owner of these frames, if they all have the same.
pub fn of_all(frames: PfnRange) -> Option<Owner> {
    let first = of(frames.start);
    frames.iter().all(|pfn| of(pfn) == first).then_some(first)
}

/// The frames of one window whose record differs from that of the frame before, with their owners.
pub(crate) fn changes(frames: PfnRange) -> impl Iterator<Item = (Pfn, Owner)> {
    let records = FRAMES.from(frames.start).iter().map(|it| it.load(Relaxed));
    let mut last = 0;
    let changes = frames
        .iter()
        .zip(records)
        .filter(move |&(_, it)| core::mem::replace(&mut last, it) != it);
    changes.map(|(pfn, record)| (pfn, decode(pfn, record)))
}

/// Every change of a frame's colouring goes through here, so the count of restricted pages is exact.
#[inline(never)]
fn store_with_coloring(pfn: Pfn, record: &AtomicU16, new: u32) {
    if let Some(place) = COLORINGS.from(pfn).first() {
        let is_restricted = |coloring: u8| isize::from(coloring == Coloring::Restricted as u8);
        let coloring = Owner(new).coloring() as u8;
        // Without the flag, what is there is left over from before the records were last forgotten.
        let (old, is_current) = (place.swap(coloring, Relaxed), record.load(Relaxed) >= FLAG);
        pollution::add(is_restricted(coloring) - isize::from(is_current) * is_restricted(old));
    }
    record.store((new & ID) as u16 | if new > ID { FLAG } else { 0 }, Relaxed);
}

#[inline(always)]
fn store(pfn: Pfn, record: &AtomicU16, new: u32) {
    if u32::from(record.load(Relaxed)) | new <= ID {
        record.store(new as u16, Relaxed);
    } else {
        store_with_coloring(pfn, record, new);
    }
}

/// Records the owner of one frame.
#[inline]
pub fn set_one(pfn: Pfn, owner: Owner) {
    if let Some(record) = FRAMES.from(pfn).first() {
        store(pfn, record, owner.record());
    }
}

/// Records the owner of frames of one folio.
#[inline]
pub fn set(frames: PfnRange, owner: Owner) {
    let (records, new) = (frames.iter().zip(FRAMES.from(frames.start)), owner.record());
    records.for_each(|(pfn, record)| store(pfn, record, new));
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
    (
        Owner::recorded(record),
        Class((record >> CLASS_SHIFT) as u16),
    )
}

pub(crate) fn set_slot(slot: SwapSlot, owner: Owner, class: Class) {
    with_slot(slot, |record| {
        record.store(u32::from(class.0) << CLASS_SHIFT | owner.record(), Relaxed)
    });
}

/// Changes every record for which `new` has a replacement. This sleeps.
fn rewrite(new: impl Fn(u32) -> Option<u32>) {
    let branches = FRAMES.0.get().into_iter().flatten().filter_map(Chunk::get);
    for leaf in branches.flatten().filter_map(Chunk::get) {
        for record in leaf {
            let _ = record.fetch_update(Relaxed, Relaxed, |old| Some(new(old.into())? as u16));
        }
        cond_resched();
    }
    for area in SWAP
        .iter()
        .filter_map(|area| rcu::read(|rcu| area.get(rcu).cloned()))
    {
        for part in area.iter() {
            for record in part.iter() {
                let change = |old: u32| Some(old & !(ID | COLORING) | new(old & (ID | COLORING))?);
                let _ = record.fetch_update(Relaxed, Relaxed, change);
            }
            cond_resched();
        }
    }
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
