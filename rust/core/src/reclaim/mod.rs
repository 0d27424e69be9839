// SPDX-License-Identifier: GPL-2.0-only
//! The decisions of reclaim within a placement: when it starts, what it takes, and who is killed.

mod fillers;
mod harm;
mod ladder;

pub use fillers::Fillers;
pub use harm::{Action, Content, Level, Protection, Rules, Usage};
pub use ladder::{Ladder, Lap, Next};

/// How many free frames a placement is to have.
///
/// # Examples
///
/// ```
/// use pagewright_core::reclaim::Watermarks;
///
/// // 64 MiB of a machine whose min watermarks come to 4 MiB.
/// let marks = Watermarks::new(16384, 1024);
/// assert_eq!((marks.low, marks.high), (256, 512));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watermarks {
    /// Below this the worker is woken.
    pub low: usize,
    /// At this it stops.
    pub high: usize,
    /// How many pages are moved or reclaimed at once.
    pub batch: usize,
}

impl Watermarks {
    /// The most pages that a look allows a CPU to take before its next look at the free frames.
    pub const LONGEST_WAIT: usize = 512;

    /// The most that [`Watermarks::batch`] can be.
    pub const LARGEST_BATCH: usize = 32;

    /// For a placement of `capacity` pages, in zones whose min watermarks come to `zones_min`.
    ///
    /// Linux keeps no more than its own watermarks free. A placement that wanted more than those
    /// would find nowhere to move others' pages to.
    pub fn new(capacity: usize, zones_min: usize) -> Watermarks {
        let low = (capacity / 64).min(zones_min / 2).max(1);
        Watermarks {
            low,
            high: 2 * low,
            batch: low.clamp(8, Watermarks::LARGEST_BATCH),
        }
    }

    /// How many pages each of `cpus` may take before its next look, when `free` are free now.
    pub fn next_look(&self, free: usize, cpus: usize) -> usize {
        (free.saturating_sub(self.low).max(self.low / 4) / cpus.max(1))
            .clamp(8, Watermarks::LONGEST_WAIT)
    }
}
