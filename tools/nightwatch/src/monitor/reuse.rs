// SPDX-License-Identifier: GPL-2.0-only
//! From the polls at which each sampled page had been touched, to hits and misses.
//!
//! The reuse distance of a reference is the memory of the same context that was touched before
//! the page's next reference. Polls bound it from both sides.

use crate::settings::Cache;

/// The most polls in a round.
pub const POLLS: usize = u64::BITS as usize;

/// One sampled page over a round.
#[derive(Clone, Copy, Debug, Default)]
pub struct History {
    /// Bit i: it was touched between polls i - 1 and i.
    pub touches: u64,
    /// Its neighbour was not touched along with it.
    pub isolated: bool,
}

/// References, by what would have happened at the next one with the whole cache to hand.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub hits: usize,
    pub misses: usize,
    /// The bounds lie on both sides of the cache's size.
    pub doubts: usize,
}

impl Tally {
    /// A doubt counts as a hit.
    pub fn miss_rate(self) -> Option<f64> {
        let all = self.hits + self.misses + self.doubts;
        (all > 0).then(|| self.misses as f64 / all as f64)
    }
}

fn first_touch(touches: u64, from: usize) -> Option<usize> {
    let later = touches.checked_shr(from as u32).filter(|&later| later != 0)?;
    Some(from + later.trailing_zeros() as usize)
}

/// Tallies a round of `polls`, in which each page stands for `weight` bytes.
pub fn tally(pages: &[History], polls: usize, weight: usize, cache: Cache) -> Tally {
    let active: Vec<History> = pages.iter().copied().filter(|page| page.touches != 0).collect();
    let mut distinct = vec![[0u16; POLLS]; polls];
    for (from, row) in distinct.iter_mut().enumerate() {
        active.iter().filter_map(|page| first_touch(page.touches, from)).for_each(|i| row[i] += 1);
        (from + 1..polls).for_each(|to| row[to] += row[to - 1]);
    }
    // The memory touched in the polls `from..=to`.
    let touched = |from: usize, to: usize| match from <= to && to < polls {
        true => usize::from(distinct[from][to]) * weight,
        false => 0,
    };

    // A reference near the end of the round could be seen to hit but never to miss, so those that
    // were followed for long enough are tallied apart. The late ones count if they outnumber
    // the misses, as when the program has just changed its ways.
    let (mut tally, mut late, mut isolated) = (Tally::default(), Tally::default(), 0);
    for page in &active {
        let mut reference = first_touch(page.touches, 0);
        while let Some(start) = reference {
            // The burst: the next poll, which a sweep may straddle, and reuse close enough to hit
            // in either mapping.
            let mut last = start + 1;
            reference = first_touch(page.touches, last + 1);
            while let Some(next) = reference.filter(|&next| touched(start, next) <= cache.burst()) {
                last = next;
                reference = first_touch(page.touches, last + 1);
            }
            // A burst that spans much memory may hide reuse that needs the open mapping.
            let resolved = touched(start, start + 1) <= (cache.size / 3).max(2 * weight);
            let between = touched(last + 1, reference.unwrap_or(polls) - 1);
            let followed = touched(last + 1, polls - 1) >= cache.overflow();
            let tally = if followed { &mut tally } else { &mut late };
            if reference.is_some_and(|next| touched(start, next) < cache.size) {
                tally.hits += 1;
            } else if resolved && between >= cache.overflow() {
                tally.misses += 1;
                isolated += usize::from(page.isolated);
            } else if resolved && reference.is_some() {
                tally.doubts += 1;
            }
        }
    }
    if tally.misses <= late.hits + late.doubts {
        tally.hits += late.hits;
        tally.doubts += late.doubts;
    }
    // Scattered touches may be to a few lines of each page, which together fit in the cache.
    if isolated * 3 > tally.misses {
        tally.hits += std::mem::take(&mut tally.misses);
    }
    tally
}
