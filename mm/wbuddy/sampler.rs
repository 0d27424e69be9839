// SPDX-License-Identifier: GPL-2.0-only
//! Counts the writes to pages that are in use, and tells the exchange of them.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use pagewright::owner;
use pagewright_core::{GroupId, Pfn, PfnRange};
use pagewright_sys::cgroup::for_each_mm;
use pagewright_sys::zone::frame_is_online;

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
    for frame in records::frames(frames) {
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

/// Clears the dirty bits of these groups' processes, and counts nothing.
pub(crate) fn forget(groups: &[GroupId]) {
    groups
        .iter()
        .for_each(|&id| for_each_mm(id, |mm| sys::clear_dirty(mm).is_ok()));
}

/// Counts and clears the dirty bits of these groups' processes, and returns the sample's size.
pub(crate) fn collect(groups: &[GroupId]) -> u64 {
    let mut written = COPIED.swap(0, Relaxed);
    for &id in groups {
        for_each_mm(id, |mm| {
            sys::take_dirty(mm, |frames| written += note(frames)).is_ok()
        });
    }
    Stat::Sampled.add(written);
    written
}

/// `write(2)` leaves no dirty bit in a page table. The caller holds the folio.
pub(crate) fn copied(group: GroupId, frames: PfnRange) {
    if groups::is_on(group) && WATCHING.load(Relaxed) {
        let new = note(frames);
        if new > 0 {
            COPIED.fetch_add(new, Relaxed);
        }
    }
}

/// Takes a memory controller's samples, in any context, and tells whether the frame has a count.
pub(crate) fn record(pfn: Pfn, writes: u32) -> bool {
    let Some(frame) = records::frame(pfn).filter(|_| frame_is_online(pfn)) else {
        return false;
    };
    if writes > 0 {
        frame.add(writes);
        frame.touch();
        trees::refresh(pfn);
        Stat::Reported.add(writes.into());
        if owner::of(pfn)
            .group()
            .is_some_and(|group| groups::is_on(group.id()))
        {
            suggest(Suggestion {
                pfn,
                count: frame.count(),
                repeated: true,
            });
        }
    }
    true
}
