// SPDX-License-Identifier: GPL-2.0-only
//! What is known of each frame: its count, and when its data was last seen to be written.
//!
//! It is allocated at first use and kept for good, so any context can use it without a lock.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicU8, AtomicUsize};

use kernel::prelude::*;
use pagewright_core::{Order, Pfn, PfnRange, Set};
use pagewright_sys::lazy::Chunk;
use pagewright_sys::machine::GEOMETRY;
use pagewright_sys::ranked;
use pagewright_sys::zone::Zone;

use crate::logic::Counts;

/// The order of the largest block.
pub(crate) const WINDOW: Order = GEOMETRY.max_order;
const LEAF: usize = 1 << 15;
const FAN: usize = 1 << 7;

/// Each array is a power of two in size, so that none of its allocation is wasted.
#[derive(Default)]
struct Leaf {
    writes: Chunk<AtomicU32, LEAF>,
    risen: Chunk<AtomicU64, { LEAF / 64 }>,
    stamps: Chunk<AtomicU8, LEAF>,
}

/// For frame numbers of up to 37 bits.
static LEAVES: Chunk<Chunk<Chunk<Leaf, FAN>, FAN>, { 2 * FAN }> = Chunk::new();

/// A stamp holds a round, counted from 1 to this and round again, or 0 for never.
const ROUNDS: u8 = 0x7f;
/// Set in a stamp if the exchange has moved the data for being hot.
const RESTLESS: u8 = 0x80;
/// Data is cold after this many rounds without a write.
pub(crate) const COLD_AGE: u8 = 16;

static ROUND: AtomicU8 = AtomicU8::new(1);
static ALL_ROUNDS: AtomicUsize = AtomicUsize::new(0);

/// Ends the round that writes are stamped with.
pub(crate) fn next_round() {
    ROUND.store(ROUND.load(Relaxed) % ROUNDS + 1, Relaxed);
    ALL_ROUNDS.fetch_add(1, Relaxed);
}

/// One frame's records.
#[derive(Clone, Copy)]
pub(crate) struct Frame {
    counts: Counts<'static>,
    stamps: &'static [AtomicU8; LEAF],
    index: usize,
}

/// The records of a frame, if it has any.
#[inline]
pub(crate) fn frame(Pfn(pfn): Pfn) -> Option<Frame> {
    let number = pfn / LEAF;
    let leaf =
        &LEAVES.get()?.get(number / FAN / FAN)?.get()?[number / FAN % FAN].get()?[number % FAN];
    let counts = Counts {
        writes: leaf.writes.get()?,
        risen: leaf.risen.get()?,
    };
    Some(Frame {
        counts,
        stamps: leaf.stamps.get()?,
        index: pfn % LEAF,
    })
}

/// The records of frames that are in one leaf, as those of a folio are.
#[inline]
pub(crate) fn frames(frames: PfnRange) -> impl Iterator<Item = Frame> {
    let (first, len) = (frame(frames.start), frames.len());
    (0..len).map_while(move |i| {
        first.map(|first| Frame {
            index: first.index + i,
            ..first
        })
    })
}

impl Frame {
    #[inline]
    pub(crate) fn count(self) -> u32 {
        self.counts.get(self.index)
    }

    /// The wear of the block of this order that starts here.
    pub(crate) fn block_count(self, order: Order) -> u32 {
        self.counts.of_block(self.index, order)
    }

    /// Adds to the count. If the frame may be free, [`crate::trees::refresh`] has to follow.
    #[inline]
    pub(crate) fn add(self, writes: u32) {
        self.counts.add(self.index, writes);
    }

    /// Makes the count at least `least`, with the same proviso.
    pub(crate) fn raise(self, least: u32) {
        self.counts.raise(self.index, least);
    }

    #[inline]
    fn stamp(self) -> &'static AtomicU8 {
        &self.stamps[self.index % LEAF]
    }

    /// The rounds since the data was last seen written. One in 127 of the long idle looks recent.
    #[inline]
    pub(crate) fn age(self) -> u8 {
        match (self.stamp().load(Relaxed) & ROUNDS, ROUND.load(Relaxed)) {
            (0, _) => ROUNDS,
            (then, now) if then <= now => now - then,
            (then, now) => now + ROUNDS - then,
        }
    }

    /// Notes that the data has been written in this round.
    #[inline]
    pub(crate) fn touch(self) {
        self.stamp().store(
            self.stamp().load(Relaxed) & RESTLESS | ROUND.load(Relaxed),
            Relaxed,
        );
    }

    /// Notes a write that is not counted. It keeps the data from being cold, and no more.
    #[inline]
    fn disturb(self) {
        const AGE: u8 = 2;
        if self.age() > AGE {
            let then = (ROUND.load(Relaxed) + (ROUNDS - AGE - 1)) % ROUNDS + 1;
            self.stamp()
                .store(self.stamp().load(Relaxed) & RESTLESS | then, Relaxed);
        }
    }

    pub(crate) fn is_cold(self) -> bool {
        self.age() >= COLD_AGE
    }

    /// Whether the data has been moved for being hot, and is still being written.
    pub(crate) fn is_restless(self) -> bool {
        self.stamp().load(Relaxed) & RESTLESS != 0 && !self.is_cold()
    }
}

/// How many rounds there have been.
pub(crate) fn rounds() -> usize {
    ALL_ROUNDS.load(Relaxed)
}

/// A frame's count.
pub fn count(pfn: Pfn) -> u32 {
    frame(pfn).map_or(0, Frame::count)
}

/// The counts of the window that starts at `first`.
pub(crate) fn window(first: Pfn) -> Option<Counts<'static>> {
    let Frame { counts, index, .. } = frame(first)?;
    let writes = counts.writes.get(index..index + WINDOW.pages())?;
    Some(Counts {
        writes,
        risen: counts
            .risen
            .get(index / 64..(index + WINDOW.pages()) / 64)?,
    })
}

/// Whether only some nodes wear.
static SOME_NODES: AtomicBool = AtomicBool::new(false);

/// Says which nodes wear. Frames elsewhere keep the counts that they have, and get no more.
pub(crate) fn set_nodes(nodes: &Set) {
    SOME_NODES.store(nodes.len() < ranked::node_ids(), Relaxed);
    ranked::set_nodes(nodes);
}

/// [`frames`] of a folio, or none if its node does not wear.
#[inline]
pub(crate) fn wearing(folio: PfnRange) -> impl Iterator<Item = Frame> {
    let wears = !SOME_NODES.load(Relaxed) || ranked::has_frame(folio.start);
    frames(if wears {
        folio
    } else {
        Pfn::MAX.until(Pfn::MAX)
    })
}

/// Notes a write to these frames that is not counted.
#[inline(never)]
pub(crate) fn disturb(folio: PfnRange) {
    frames(folio).for_each(Frame::disturb);
}

/// A new page is about to be cleared or filled.
#[inline]
pub(crate) fn count_allocation(folio: PfnRange) {
    // Memory that has never worn has no records, which is quicker to see than its node.
    if frame(folio.start).is_some() {
        count_new(folio);
    }
}

#[inline(never)]
fn count_new(folio: PfnRange) {
    for frame in wearing(folio) {
        frame.add(1);
        frame.stamp().store(0, Relaxed);
    }
}

/// A migration writes its target, and the data's history goes with it.
pub(crate) fn count_move(from: PfnRange, to: Pfn, for_heat: bool) {
    let mut sources = wearing(from).map(|source| source.stamp().load(Relaxed));
    for target in wearing(to.run_of(from.len())) {
        target.add(1);
        let restless = if for_heat { RESTLESS } else { 0 };
        target
            .stamp()
            .store(sources.next().unwrap_or(0) | restless, Relaxed);
    }
}

/// Makes room for the records of the frames around `pfn`. This sleeps.
pub(crate) fn cover(Pfn(pfn): Pfn) -> Result {
    let number = pfn / LEAF;
    let branch = LEAVES
        .ensure()?
        .get(number / FAN / FAN)
        .ok_or(ERANGE)?
        .ensure()?;
    let leaf = &branch[number / FAN % FAN].ensure()?[number % FAN];
    leaf.writes
        .ensure()
        .and(leaf.risen.ensure())
        .and(leaf.stamps.ensure())
        .map(drop)
}

/// The machine's frames that wear, a window at most at a time, zone by zone.
pub(crate) fn memory() -> impl Iterator<Item = PfnRange> {
    let pieces = |span: PfnRange| {
        span.blocks(WINDOW)
            .map(move |first| first.block(WINDOW).intersection(span))
    };
    let all = Zone::all()
        .filter(|&zone| ranked::has_zone(zone))
        .flat_map(move |zone| pieces(zone.span()));
    all.filter(|frames| !frames.is_empty() && ranked::has_frame(frames.start))
}

/// The frame after the machine's last.
pub(crate) fn end_of_memory() -> Pfn {
    Zone::all()
        .map(|zone| zone.span())
        .filter(|span| !span.is_empty())
        .map(|s| s.end)
        .max()
        .unwrap_or(Pfn(0))
}
