// SPDX-License-Identifier: GPL-2.0-only
//! Which pages of a context are sampled.

use crate::context::{Chunk, Context};
use crate::os::TEST_ACCESSED_MAX;
use crate::settings::Cache;
use crate::Random;

/// Sampled pages, each of which stands for the same amount of memory.
#[derive(Debug, Default)]
pub struct Survey {
    pub pages: Vec<u64>,
    /// The page beside each. There are none where chunks have a single page.
    pub neighbours: Vec<u64>,
    /// The bytes that have been touched, at least, for each sampled page that has.
    pub weight: usize,
}

/// s^0.65, rounded up and within the limit. `powf` would load libm into every program.
fn sample_count(pages: usize) -> usize {
    let (mut count, wanted) = (0usize, (pages as f64).powi(13));
    for bit in (0..TEST_ACCESSED_MAX.ilog2()).rev() {
        if ((count | 1 << bit) as f64).powi(20) < wanted {
            count |= 1 << bit;
        }
    }
    count + 1
}

impl Survey {
    /// How many pages [`Survey::new`] samples, at most.
    pub fn size(context: &Context, cache: Cache, thinning: usize) -> usize {
        let (class, total) = (context.class, context.live);
        let parts = match class.is_small() {
            true => total / cache.sample_interval(),
            false => sample_count(total / cache.page),
        };
        // No sample may stand for more than a burst, or one touch would seem to fill the cache.
        let fewest = class.surely_touched(total, cache.page).div_ceil(cache.burst());
        (parts / thinning).max(fewest).clamp(1, TEST_ACCESSED_MAX)
    }

    /// Lays `chunks` end to end, cuts their s pages into s^0.65 equal parts, and takes a page from
    /// each at random. `thinning` divides the number of parts.
    pub fn new<'a>(
        context: &Context,
        chunks: impl Iterator<Item = (usize, &'a Chunk)>,
        cache: Cache,
        thinning: usize,
        random: &mut Random,
    ) -> Survey {
        let (class, total) = (context.class, context.live);
        let parts = Survey::size(context, cache, thinning);
        let part = total / parts;
        let mut survey =
            Survey { weight: class.surely_touched(part, cache.page), ..Survey::default() };
        // Samples share a parity and their neighbours have the other, so no page is both.
        let parity = random.below(2);
        let (mut start, mut next, mut done) = (0, random.below(part), 0);
        for (address, chunk) in chunks {
            let pages = match class.is_small() {
                true => class.sizes().0.div_ceil(cache.page),
                false => chunk.len / cache.page,
            };
            while next < start + chunk.weight && done < parts {
                let pair =
                    ((next - start) as u128 * (pages / 2) as u128 / chunk.weight as u128) as usize;
                let page = |offset| (address + (2 * pair + offset) * cache.page) as u64;
                if !class.spans_pages(cache.page) {
                    survey.pages.push(page(0));
                } else {
                    survey.pages.push(page(parity));
                    survey.neighbours.push(page(1 - parity));
                }
                // Two samples of one page would take each other's accessed bit.
                if let [.., before, last] = survey.pages[..] {
                    if before == last {
                        survey.pages.pop();
                        survey.neighbours.pop();
                    }
                }
                done += 1;
                next = done * part + random.below(part);
            }
            start += chunk.weight;
        }
        survey
    }
}
