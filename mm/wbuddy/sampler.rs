// SPDX-License-Identifier: GPL-2.0-only
//! Counts the writes to pages that are in use, and tells the exchange of them.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright::owner;
use pagewright_core::{GroupId, Pfn, PfnRange};
use pagewright_sys::cgroup::for_each_mm;
use pagewright_sys::machine::task_is_dying;
use pagewright_sys::mm::LiveMm;
use pagewright_sys::ranked;

use crate::stat::Stat;
use crate::suggestions::{suggest, Suggestion};
use crate::{groups, records, sys, trees};

/// Whether a write that happens now belongs to the next round's sample.
static WATCHING: AtomicBool = AtomicBool::new(true);
/// The pages that `write(2)` has added to that sample.
static COPIED: AtomicU64 = AtomicU64::new(0);

/// Counts a write to each frame that has none in this round, and returns how many those are.
#[inline]
fn note(frames: PfnRange) -> u64 {
    let mut new = 0;
    for frame in records::wearing(frames) {
        let age = frame.age();
        if age > 0 {
            frame.touch();
            frame.add(1);
            if new == 0 {
                suggest(Suggestion {
                    pfn: frames.start,
                    count: frame.count(),
                    repeated: age == 1,
                });
            }
            new += 1;
        }
    }
    new
}

/// Says whether writes count from now on. Dirty bits cannot be stopped: see [`forget`].
pub(crate) fn watch(watching: bool) {
    WATCHING.store(watching, Relaxed);
}

/// A quiet page table is looked at all the same once in so many rounds, in case it has been made
/// writable in a way that no hook reports. This gives the round's share of the address space.
fn revisit() -> sys::Revisit {
    const ROUNDS: usize = 4096;
    sys::Revisit {
        turn: records::rounds() % ROUNDS,
        turns: ROUNDS,
    }
}

/// A process whose address space is locked keeps its dirty bits for a later round.
fn each_process(groups: &[GroupId], mut walk: impl FnMut(LiveMm<'_>) -> Result) {
    for &id in groups {
        for_each_mm(id, |mm| {
            let _ = walk(mm);
            !task_is_dying()
        });
    }
}

/// Clears the dirty bits of these groups' processes, and counts nothing. To note that the pages are
/// not cold costs half as much again, so that is done only a few times in the age of cold data.
pub(crate) fn forget(groups: &[GroupId]) {
    let notes = records::rounds() % usize::from(records::COLD_AGE / 4) == 0;
    let disturb = notes.then_some(records::disturb);
    each_process(groups, |mm| sys::take_dirty(mm, revisit(), disturb));
}

/// Write-protects the page tables of these groups' processes in which no sample has found a write
/// since the last call. The sampler then passes over those until a fault.
pub(crate) fn quieten(groups: &[GroupId]) {
    each_process(groups, sys::quieten);
}

/// Counts and clears the dirty bits of these groups' processes, and returns the sample's size.
pub(crate) fn collect(groups: &[GroupId]) -> u64 {
    let mut written = COPIED.swap(0, Relaxed);
    each_process(groups, |mm| {
        sys::take_dirty(mm, revisit(), Some(|frames| written += note(frames)))
    });
    Stat::Sampled.add(written);
    written
}

fn is_levelled(pfn: Pfn) -> bool {
    owner::of(pfn)
        .group()
        .is_some_and(|group| groups::is_on(group.id()))
}

fn written(frames: PfnRange) {
    if !WATCHING.load(Relaxed) {
        return records::disturb(frames);
    }
    let new = note(frames);
    if new > 0 {
        COPIED.fetch_add(new, Relaxed);
    }
}

/// `write(2)` leaves no dirty bit in a page table. The caller holds the folio.
pub(crate) fn copied(group: GroupId, frames: PfnRange) {
    if groups::is_on(group) || is_levelled(frames.start) {
        written(frames);
    }
}

/// Someone says that a folio has been written: a file system, a driver after DMA, or a debugger.
/// Of a large folio that does not tell which frames.
pub(crate) fn dirtied(frames: PfnRange) {
    if frames.len() > 1 {
        records::disturb(frames.start.run_of(1));
    } else if is_levelled(frames.start) {
        written(frames);
    }
}

/// Takes a memory controller's samples, in any context, and tells whether the frame has a count.
pub(crate) fn record(pfn: Pfn, writes: u32) -> bool {
    let Some(frame) = records::frame(pfn).filter(|_| ranked::has_frame(pfn)) else {
        return false;
    };
    if writes > 0 {
        frame.add(writes);
        frame.touch();
        trees::refresh(pfn);
        Stat::Reported.add(writes.into());
        if is_levelled(pfn) {
            suggest(Suggestion {
                pfn,
                count: frame.count(),
                repeated: true,
            });
        }
    }
    true
}
