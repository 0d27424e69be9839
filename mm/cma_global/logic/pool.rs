// SPDX-License-Identifier: GPL-2.0-only
//! One bitmap over all areas, and the choice of a place for a buffer.
//!
//! Small buffers pack downwards from the top. Large ones take the bottom of the shortest run that
//! holds them. So a small buffer that outlives its neighbours is seldom left inside a long run.

use core::iter;
use core::ops::Range;

use pagewright_core::{Order, OutOfMemory, Pfn, PfnRange, Table};

use super::Failure;

/// Adjacent areas. A buffer lies within one stretch, and so never crosses a hole.
struct Stretch {
    frames: PfnRange,
    first_bit: usize,
}

/// Which frames of the areas are in buffers.
pub struct Pool {
    stretches: Table<Stretch>,
    used: Table<u64>,
    total: usize,
    free: usize,
    /// The order of a huge page.
    huge: Order,
}

impl Pool {
    /// An empty pool of `areas`, which ascend and do not overlap. `huge` is a huge page's order.
    pub fn new(areas: impl Iterator<Item = PfnRange>, huge: Order) -> Result<Pool, OutOfMemory> {
        let (mut stretches, mut total) = (Table::<Stretch>::new(), 0);
        for area in areas {
            match stretches
                .last_mut()
                .filter(|last| last.frames.end == area.start)
            {
                Some(last) => last.frames.end = area.end,
                None => stretches.push(Stretch {
                    frames: area,
                    first_bit: total,
                })?,
            }
            total += area.len();
        }
        let used = Table::build(total.div_ceil(64), |_| 0)?;
        Ok(Pool {
            stretches,
            used,
            total,
            free: total,
            huge,
        })
    }

    /// Pages in all areas.
    pub fn total(&self) -> usize {
        self.total
    }

    /// Pages that are in no buffer.
    pub fn free(&self) -> usize {
        self.free
    }

    /// The longest buffer that an empty pool would give.
    pub fn longest_stretch(&self) -> usize {
        self.stretches
            .iter()
            .map(|stretch| stretch.frames.len())
            .max()
            .unwrap_or(0)
    }

    /// The longest buffer that there is room for now.
    pub fn largest_run(&self) -> usize {
        self.runs().map(|run| run.len()).max().unwrap_or(0)
    }

    /// How many of `frames`, which lie in one stretch, are in buffers.
    pub fn used_in(&self, frames: PfnRange) -> usize {
        let ones = |(word, mask): (usize, u64)| (self.used[word] & mask).count_ones() as usize;
        words(self.bits(frames)).map(ones).sum()
    }

    /// Marks a run of `pages` that meets no range of `avoid`, which is sorted by start.
    pub fn reserve(&mut self, pages: usize, avoid: &[PfnRange]) -> Result<PfnRange, Failure> {
        if pages == 0 || pages > self.longest_stretch() {
            return Err(Failure::Size);
        }
        // Alignment is a preference: a buffer is never refused while a run is long enough.
        let place = |alignment| self.place(pages, alignment, avoid);
        let Some(start) = place(self.alignment(pages)).or_else(|| place(Order::PAGE)) else {
            return Err(match () {
                () if pages > self.free => Failure::Full,
                () if pages > self.largest_run() => Failure::Fragmented,
                () => Failure::Busy,
            });
        };
        words(self.bits(start.run_of(pages))).for_each(|(word, mask)| self.used[word] |= mask);
        self.free -= pages;
        Ok(start.run_of(pages))
    }

    /// Undoes [`Pool::reserve`].
    pub fn release(&mut self, frames: PfnRange) {
        self.free += self.used_in(frames);
        words(self.bits(frames)).for_each(|(word, mask)| self.used[word] &= !mask);
    }

    /// A huge page where that wastes at most an eighth; else the size's own, up to half of one.
    fn alignment(&self, pages: usize) -> Order {
        if pages % self.huge.pages() == 0 || pages >= 8 * self.huge.pages() {
            self.huge
        } else {
            Order(
                pages
                    .next_power_of_two()
                    .ilog2()
                    .min(self.huge.0.saturating_sub(1)),
            )
        }
    }

    fn place(&self, pages: usize, alignment: Order, avoid: &[PfnRange]) -> Option<Pfn> {
        let lowest = |run: &PfnRange| run.start.align_up(alignment);
        let runs = self.runs().flat_map(|run| without(run, avoid));
        let fitting = runs.filter(|run| lowest(run) + pages <= run.end);
        if pages <= self.huge.pages() {
            fitting
                .last()
                .map(|run| (run.end - pages).align_down(alignment))
        } else {
            fitting.min_by_key(|run| run.len()).map(|run| lowest(&run))
        }
    }

    /// The free runs, ascending.
    fn runs(&self) -> impl Iterator<Item = PfnRange> + '_ {
        self.stretches
            .iter()
            .flat_map(move |Stretch { frames, first_bit }| {
                let (mut at, end) = (*first_bit, first_bit + frames.len());
                iter::from_fn(move || {
                    let start = self.seek(at..end, |used| !used)?;
                    at = self.seek(start..end, |used| used).unwrap_or(end);
                    Some((frames.start + (start - first_bit)).run_of(at - start))
                })
            })
    }

    /// The first of `bits` that is set in what `wanted` makes of a word of [`Pool::used`].
    fn seek(&self, bits: Range<usize>, wanted: impl Fn(u64) -> u64) -> Option<usize> {
        words(bits).find_map(|(word, mask)| {
            let hits = mask & wanted(self.used[word]);
            (hits != 0).then(|| word * 64 + hits.trailing_zeros() as usize)
        })
    }

    fn bits(&self, frames: PfnRange) -> Range<usize> {
        let holds = |s: &&Stretch| s.frames.start <= frames.start && frames.end <= s.frames.end;
        self.stretches.iter().find(holds).map_or(0..0, |stretch| {
            let first = stretch.first_bit + (frames.start - stretch.frames.start);
            first..first + frames.len()
        })
    }
}

/// The words that hold `bits`, each with a mask of them.
fn words(bits: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let end = if bits.is_empty() {
        0
    } else {
        bits.end.div_ceil(64)
    };
    (bits.start / 64..end).map(move |word| {
        let below = bits.start.saturating_sub(word * 64);
        let above = ((word + 1) * 64).saturating_sub(bits.end);
        (word, (u64::MAX << below) & (u64::MAX >> above))
    })
}

/// The parts of `run` between the ranges of `avoid`. Some are empty.
fn without(run: PfnRange, avoid: &[PfnRange]) -> impl Iterator<Item = PfnRange> + '_ {
    let PfnRange { start, end } = run;
    let inside = avoid
        .iter()
        .filter(move |busy| busy.start < end && start < busy.end);
    inside
        .copied()
        .chain(iter::once(end.until(end)))
        .scan(start, |at, busy| {
            let part = at.until(busy.start.max(*at));
            *at = busy.end.max(*at);
            Some(part)
        })
}
