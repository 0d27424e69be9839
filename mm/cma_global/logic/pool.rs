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

/// Where a buffer may lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// It ends at or below this frame.
    pub limit: Pfn,
    /// It lies wholly on this node, if one is given.
    pub node: Option<usize>,
}

impl Bounds {
    /// Anywhere.
    pub const NONE: Bounds = Bounds {
        limit: Pfn::MAX,
        node: None,
    };

    /// What meets both.
    pub fn and(self, other: Bounds) -> Bounds {
        match self.node.zip(other.node) {
            Some((one, another)) if one != another => Bounds {
                limit: Pfn(0),
                ..self
            },
            _ => Bounds {
                limit: self.limit.min(other.limit),
                node: self.node.or(other.node),
            },
        }
    }
}

/// How a buffer is aligned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alignment {
    /// As Linux would, or to this order if that is more. It gives way when nothing else fits.
    Preferred(Order),
    /// As Linux would, without fail. The DMA API promises that to drivers.
    Required,
}

/// A buffer that is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Its length.
    pub pages: usize,
    /// Where it may lie.
    pub bounds: Bounds,
    /// Where it may start.
    pub alignment: Alignment,
}

impl Request {
    /// For so many pages, anywhere.
    pub fn of(pages: usize) -> Request {
        Request {
            pages,
            bounds: Bounds::NONE,
            alignment: Alignment::Preferred(Order::PAGE),
        }
    }
}

/// The orders that a kernel's page size and configuration settle.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// That of the largest buffer that counts as small.
    pub small: Order,
    /// That of a huge page.
    pub huge: Order,
    /// Linux aligns a buffer to its size, but to no more than this: `CONFIG_CMA_ALIGNMENT`.
    pub most_aligned: Order,
}

/// Which frames of the areas are in buffers.
pub struct Pool {
    stretches: Table<Stretch>,
    /// The areas again, joined only where they are on one node.
    nodes: Table<(usize, PfnRange)>,
    used: Table<u64>,
    total: usize,
    sizes: Sizes,
}

impl Pool {
    /// An empty pool of `parts`, which ascend, do not overlap, and lie on a node each.
    pub fn new(
        parts: impl Iterator<Item = (usize, PfnRange)>,
        sizes: Sizes,
    ) -> Result<Pool, OutOfMemory> {
        let (mut stretches, mut total) = (Table::<Stretch>::new(), 0);
        let mut nodes = Table::<(usize, PfnRange)>::new();
        for (node, part) in parts {
            match stretches
                .last_mut()
                .filter(|last| last.frames.end == part.start)
            {
                Some(last) => last.frames.end = part.end,
                None => stretches.push(Stretch {
                    frames: part,
                    first_bit: total,
                })?,
            }
            match nodes
                .last_mut()
                .filter(|last| (last.0, last.1.end) == (node, part.start))
            {
                Some(last) => last.1.end = part.end,
                None => nodes.push((node, part))?,
            }
            total += part.len();
        }
        let used = Table::build(total.div_ceil(64), |_| 0)?;
        Ok(Pool {
            stretches,
            nodes,
            used,
            total,
            sizes,
        })
    }

    /// Pages in all areas.
    pub fn total(&self) -> usize {
        self.total
    }

    /// Pages within `bounds` that are in no buffer.
    pub fn free(&self, bounds: Bounds) -> usize {
        self.runs(bounds).map(PfnRange::len).sum()
    }

    /// The longest buffer that an empty pool would give there.
    pub fn longest_stretch(&self, bounds: Bounds) -> usize {
        self.within(bounds).map(PfnRange::len).max().unwrap_or(0)
    }

    /// The longest buffer that there is room for there now.
    pub fn largest_run(&self, bounds: Bounds) -> usize {
        self.runs(bounds).map(PfnRange::len).max().unwrap_or(0)
    }

    /// How many of `frames`, which lie in one stretch, are in buffers.
    pub fn used_in(&self, frames: PfnRange) -> usize {
        let ones = |(word, mask): (usize, u64)| (self.used[word] & mask).count_ones() as usize;
        words(self.bits(frames)).map(ones).sum()
    }

    /// Marks a run for `request` that meets no range of `avoid`, which is sorted by start.
    pub fn reserve(&mut self, request: &Request, avoid: &[PfnRange]) -> Result<PfnRange, Failure> {
        let Request {
            pages,
            bounds,
            alignment,
        } = *request;
        if pages == 0 || pages > self.longest_stretch(bounds) {
            return Err(Failure::Size);
        }
        let by_linux = Order(pages.next_power_of_two().ilog2()).min(self.sizes.most_aligned);
        let tries = match alignment {
            Alignment::Preferred(order) => [order.max(by_linux), by_linux, Order::PAGE],
            Alignment::Required => [by_linux; 3],
        };
        let place = |avoid| {
            tries
                .iter()
                .find_map(|&order| self.place(request, order, avoid))
        };
        let Some(start) = place(avoid) else {
            return Err(match () {
                () if pages > self.free(bounds) => Failure::Full,
                () if place(&[]).is_none() => Failure::Fragmented,
                () => Failure::Busy,
            });
        };
        words(self.bits(start.run_of(pages))).for_each(|(word, mask)| self.used[word] |= mask);
        Ok(start.run_of(pages))
    }

    /// Undoes [`Pool::reserve`].
    pub fn release(&mut self, frames: PfnRange) {
        words(self.bits(frames)).for_each(|(word, mask)| self.used[word] &= !mask);
    }

    fn place(&self, request: &Request, alignment: Order, avoid: &[PfnRange]) -> Option<Pfn> {
        let (pages, huge) = (request.pages, self.sizes.huge);
        let lowest = |run: &PfnRange| run.start.align_up(alignment);
        let highest = |run: &PfnRange| (run.end - pages).align_down(alignment);
        let runs = self
            .runs(request.bounds)
            .flat_map(|run| without(run, avoid));
        let fitting = runs.filter(|run| lowest(run) + pages <= run.end);
        if pages <= self.sizes.small.pages() {
            return fitting.last().map(|run| highest(&run));
        }
        // Whole huge pages are worth the other end of the run, and not a gap.
        let run = fitting.min_by_key(|run| run.len())?;
        let is_whole = |start: Pfn| start.offset_in(huge) == 0 && pages % huge.pages() == 0;
        Some(if !is_whole(lowest(&run)) && is_whole(highest(&run)) {
            highest(&run)
        } else {
            lowest(&run)
        })
    }

    /// The adjacent frames within `bounds`, ascending.
    fn within(&self, bounds: Bounds) -> impl Iterator<Item = PfnRange> + '_ {
        let all = self
            .stretches
            .iter()
            .map(|stretch| stretch.frames)
            .filter(move |_| bounds.node.is_none());
        let on_node = self
            .nodes
            .iter()
            .filter(move |(node, _)| bounds.node == Some(*node));
        all.chain(on_node.map(|&(_, frames)| frames))
            .map(move |frames| frames.intersection(Pfn(0).until(bounds.limit)))
            .filter(|frames| !frames.is_empty())
    }

    /// The free runs there, ascending.
    fn runs(&self, bounds: Bounds) -> impl Iterator<Item = PfnRange> + '_ {
        self.within(bounds).flat_map(move |frames| {
            let Range { start: first, end } = self.bits(frames);
            let mut at = first;
            iter::from_fn(move || {
                let start = self.seek(at..end, |used| !used)?;
                at = self.seek(start..end, |used| used).unwrap_or(end);
                Some((frames.start + (start - first)).run_of(at - start))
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
