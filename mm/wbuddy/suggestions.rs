// SPDX-License-Identifier: GPL-2.0-only
//! The frames that the sampler has seen written, on their way to the next exchange.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::{Pfn, Table};
use pagewright_sys::lazy::Chunk;

use crate::knobs::THRESHOLD;
use crate::records;

/// The most hot pages that a round can know of.
const SUGGESTIONS: usize = 1 << 10;
/// Marks the suggestion of a page that was written in the round before too.
const REPEATED: usize = 1 << (usize::BITS - 1);

/// Frames that have been written, or 0. Of two that collide, the more worn stays.
static SUGGESTED: Chunk<AtomicUsize, SUGGESTIONS> = Chunk::new();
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

pub(crate) fn prepare() -> Result {
    SUGGESTED.ensure().map(drop)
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
    let Some(slots) = SUGGESTED.get().filter(|_| count > THRESHOLD.get()) else {
        return;
    };
    let scatter = (pfn / SUGGESTIONS)
        .wrapping_mul(SALT.load(Relaxed) | 1)
        .wrapping_mul(0x9e37_79b9);
    let slot = &slots[pfn.wrapping_add(scatter >> 16) % SUGGESTIONS];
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
        .get()
        .into_iter()
        .flatten()
        .filter(|slot| slot.load(Relaxed) != 0);
    Ok(Table::collect(
        slots.map(|slot| Suggestion::unpack(slot.swap(0, Relaxed))),
    )?)
}
