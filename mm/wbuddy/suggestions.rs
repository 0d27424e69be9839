// SPDX-License-Identifier: GPL-2.0-only
//! The frames that the sampler has seen written, on their way to the next exchange.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::{Pfn, Table};
use pagewright_sys::lazy::Chunk;

use crate::knobs::{MOST_EXCHANGED, THRESHOLD};
use crate::records;

/// The slots come so many at a time, up to twice the most that `wear/exchange_pages` can be.
const CHUNK: usize = 1 << 10;
const CHUNKS: usize = 2 * MOST_EXCHANGED as usize / CHUNK;
/// Marks the suggestion of a page that was written in the round before too.
const REPEATED: usize = 1 << (usize::BITS - 1);

/// Frames that have been written, or 0. Of two that collide, the more worn stays.
static SUGGESTED: [Chunk<AtomicUsize, CHUNK>; CHUNKS] = [const { Chunk::new() }; CHUNKS];
/// How many slots are in use: a power of two.
static SLOTS: AtomicUsize = AtomicUsize::new(CHUNK);
/// Changes with each round, so that no page is hidden behind another for long.
static SALT: AtomicUsize = AtomicUsize::new(0);

/// A frame that has been written.
pub(crate) struct Suggestion {
    pub(crate) pfn: Pfn,
    /// Its count.
    pub(crate) count: u32,
    /// Whether it was written in the round before too.
    pub(crate) repeated: bool,
}

impl Suggestion {
    fn unpack(slot: usize) -> Suggestion {
        let pfn = Pfn(slot & !REPEATED);
        Suggestion {
            pfn,
            count: records::count(pfn),
            repeated: slot & REPEATED != 0,
        }
    }
}

/// Makes room for a round that moves so many pages.
pub(crate) fn prepare(pages: u32) -> Result {
    let slots = (2 * pages as usize)
        .next_power_of_two()
        .clamp(CHUNK, CHUNKS * CHUNK);
    SUGGESTED
        .iter()
        .take(slots / CHUNK)
        .try_for_each(|chunk| chunk.ensure().map(drop))?;
    SLOTS.store(slots, Relaxed);
    Ok(())
}

/// Offers a frame that has been written to the next exchange.
#[inline]
pub(crate) fn suggest(
    Suggestion {
        pfn: Pfn(pfn),
        count,
        repeated,
    }: Suggestion,
) {
    if count <= THRESHOLD.get() {
        return;
    }
    let slots = SLOTS.load(Relaxed);
    let scatter = (pfn >> slots.trailing_zeros())
        .wrapping_mul(SALT.load(Relaxed) | 1)
        .wrapping_mul(0x9e37_79b9);
    let place = pfn.wrapping_add(scatter >> 16) & (slots - 1);
    let Some(slot) = SUGGESTED[place / CHUNK % CHUNKS]
        .get()
        .map(|chunk| &chunk[place % CHUNK])
    else {
        return;
    };
    let is_weaker = |rival: Suggestion| (rival.repeated, rival.count) <= (repeated, count);
    let rival = slot.load(Relaxed);
    if rival == 0 || is_weaker(Suggestion::unpack(rival)) {
        slot.store(pfn | if repeated { REPEATED } else { 0 }, Relaxed);
    }
}

/// Empties the suggestions.
pub(crate) fn take() -> Result<Table<Suggestion>> {
    SALT.fetch_add(2, Relaxed);
    let slots = SUGGESTED
        .iter()
        .take(SLOTS.load(Relaxed) / CHUNK)
        .filter_map(Chunk::get)
        .flatten()
        .filter(|slot| slot.load(Relaxed) != 0);
    Ok(Table::collect(
        slots.map(|slot| Suggestion::unpack(slot.swap(0, Relaxed))),
    )?)
}
