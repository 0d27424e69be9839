// SPDX-License-Identifier: GPL-2.0-only
//! Emptying a pageblock of its user pages: where they may go, and when to give up.

use pagewright_core::{ListType, MigrateType, Pfn, PfnRange};

/// How often a page asks for a target before it stays.
const TARGET_TRIES: usize = 16;

/// A target outside the kernel's pageblocks. `allocate` gives a free folio and the migratetype of
/// its pageblock. It has to be asked again, as per-CPU lists can still hold a few pages of a block
/// that has been claimed since.
pub fn find_target<T>(allocate: impl FnMut() -> Option<(T, ListType)>) -> Option<T> {
    let is_for_users =
        |list: ListType| matches!(list.usable(), Some(MigrateType::Movable | MigrateType::Cma));
    let mut offers = core::iter::from_fn(allocate).take(TARGET_TRIES);
    offers
        .find(|&(_, list)| is_for_users(list))
        .map(|(target, _)| target)
}

/// What came of isolating one batch and migrating it.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// The pages that moved.
    pub moved: usize,
    /// The frame at which the isolation stopped, unless it or the migration failed. Pages that were
    /// merely busy are no failure.
    pub reached: Option<Pfn>,
}

/// Goes through `frames` once, a `step` for each batch, and returns the number of pages moved.
/// A failure means that there are no targets, so the rest stays.
pub fn evacuate(mut frames: PfnRange, mut step: impl FnMut(PfnRange) -> Step) -> usize {
    let mut total = 0;
    while !frames.is_empty() {
        let Step { moved, reached } = step(frames);
        total += moved;
        frames.start = reached
            .filter(|&pfn| pfn > frames.start)
            .unwrap_or(frames.end);
    }
    total
}
