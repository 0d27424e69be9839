// SPDX-License-Identifier: GPL-2.0-only
//! The owner record of each frame.

use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU8, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::{Order, Pfn, PfnRange};
use pagewright_sys::lazy::Chunk;
use pagewright_sys::machine::cond_resched;

use super::{Coloring, Owner, ID, ID_BITS};
use crate::pollution;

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

    /// Gives the block of this order that starts here an owner.
    #[inline(always)]
    pub(crate) fn set(self, order: Order, owner: Owner) {
        match self {
            Record(pfn, Some(record)) if order == Order::PAGE => store(pfn, record, owner.record()),
            Record(pfn, _) => set(pfn.block(order), owner),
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

/// Records the owner of frames of one folio.
#[inline(never)]
pub fn set(frames: PfnRange, owner: Owner) {
    let (records, new) = (frames.iter().zip(FRAMES.from(frames.start)), owner.record());
    records.for_each(|(pfn, record)| store(pfn, record, new));
}

/// See [`super::rewrite`].
pub(super) fn rewrite(new: impl Fn(u32) -> Option<u32>) {
    let branches = FRAMES.0.get().into_iter().flatten().filter_map(Chunk::get);
    for leaf in branches.flatten().filter_map(Chunk::get) {
        for record in leaf {
            let _ = record.fetch_update(Relaxed, Relaxed, |old| Some(new(old.into())? as u16));
        }
        cond_resched();
    }
}
