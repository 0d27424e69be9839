// SPDX-License-Identifier: GPL-2.0-only
//! An allocation context and its chunks: the paper's rules for predicting and for switching.

use crate::settings::Cache;
use crate::sizes::Class;
use crate::stack::Stack;
use crate::Mapping;

/// What one period of monitoring found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Polluter,
    Normal,
    /// In use, but too fast or too unsteady to judge.
    Unclear,
}

/// The most chunks that go by between two looks at a context.
const LONGEST_INTERVAL: u32 = 1024;

/// The chunks of one size class that one call stack asks for.
#[derive(Clone, Debug)]
pub struct Context {
    pub class: Class,
    /// `None` gathers the chunks whose stack was not worth finding. They stay open.
    pub stack: Option<Stack>,
    /// The last two verdicts, latest first.
    pub verdicts: [Option<Verdict>; 2],
    pub miss_rate: Option<f64>,
    /// Bytes that the live chunks stand for: all of them, and the restricted ones.
    pub live: usize,
    pub restricted: usize,
    /// Some chunk is in the wrong mapping by the last verdict.
    pub mismatched: bool,
    /// A sampled chunk awaits a verdict.
    pub sampled: bool,
    /// Chunks from one sampled chunk to the next, and how many of them are still to come.
    interval: u32,
    skip: u32,
    /// No chunk has been found normal since the last sampled one came.
    undecided: bool,
    pub totals: Totals,
}

/// Bytes over a context's whole life, for the report.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub allocated: u64,
    pub predicted_restricted: u64,
    pub switched_to_restricted: u64,
    pub switched_to_open: u64,
    pub periods: u64,
}

impl Context {
    pub fn new(class: Class, stack: Option<Stack>) -> Context {
        Context {
            class,
            stack,
            verdicts: [None; 2],
            miss_rate: None,
            live: 0,
            restricted: 0,
            mismatched: false,
            sampled: false,
            interval: 0,
            skip: 0,
            undecided: false,
            totals: Totals::default(),
        }
    }

    /// Restricted only if both predecessors were polluters.
    pub fn predict(&self) -> Mapping {
        match self.verdicts {
            [Some(Verdict::Polluter), Some(Verdict::Polluter)] => Mapping::Restricted,
            _ => Mapping::Open,
        }
    }

    pub fn add(&mut self, chunk: &Chunk) {
        self.live += chunk.weight;
        self.totals.allocated += chunk.weight as u64;
        if chunk.mapping == Mapping::Restricted {
            self.restricted += chunk.weight;
            self.totals.predicted_restricted += chunk.weight as u64;
        }
        if self.skip == 0 {
            (self.sampled, self.undecided) = (true, true);
        }
        self.skip = self.skip.saturating_sub(1);
    }

    pub fn remove(&mut self, chunk: &Chunk) {
        self.live -= chunk.weight;
        if chunk.mapping == Mapping::Restricted {
            self.restricted -= chunk.weight;
        }
    }

    /// What is restricted is watched for life. What is open is watched only if it could overflow
    /// the cache.
    pub fn needs_watching(&self, cache: Cache) -> bool {
        let large = self.class.surely_touched(self.live, cache.page) >= cache.overflow();
        self.restricted > 0 || (self.undecided && large && self.stack.is_some())
    }

    /// Whether the last verdict calls for a change that the next one would bring about.
    pub fn awaits_confirmation(&self) -> bool {
        let suspect = self.verdicts[0] == Some(Verdict::Polluter);
        self.mismatched || (suspect && self.predict() == Mapping::Open)
    }

    /// Takes a verdict. The sampling interval doubles if the prediction was right.
    pub fn judge(&mut self, verdict: Verdict) {
        let right = (verdict == Verdict::Polluter) == (self.predict() == Mapping::Restricted);
        self.interval = if right { (self.interval * 2).clamp(1, LONGEST_INTERVAL) } else { 0 };
        self.skip = self.interval;
        self.verdicts = [Some(verdict), self.verdicts[0]];
        self.undecided = verdict != Verdict::Normal;
        (self.sampled, self.mismatched) = (false, false);
        self.totals.periods += 1;
    }

    /// Notes that a period found the chunks unused, which says nothing about them.
    pub fn pass_over(&mut self) {
        self.sampled = false;
    }

    /// Applies the last verdict to a chunk, and says whether the chunk has to be moved.
    pub fn judge_chunk(&mut self, chunk: &mut Chunk) -> bool {
        let Some(verdict) = self.verdicts[0].filter(|_| !chunk.settled) else { return false };
        let target = if verdict == Verdict::Polluter { Mapping::Restricted } else { Mapping::Open };
        // Moving a sample would leave the chunks that it stands for where they are.
        if target == chunk.mapping || (target == Mapping::Restricted && self.class.is_small()) {
            chunk.mismatched = false;
            chunk.settled = verdict == Verdict::Normal;
            return false;
        }
        if !chunk.mismatched {
            (chunk.mismatched, self.mismatched) = (true, true);
            return false;
        }
        (chunk.mapping, chunk.moved, chunk.mismatched) = (target, 0, false);
        if target == Mapping::Restricted {
            self.restricted += chunk.weight;
        } else {
            self.restricted -= chunk.weight;
            chunk.settled = true;
        }
        true
    }
}

/// A large chunk, or a sampled small one. It has its pages to itself.
#[derive(Clone, Copy, Debug)]
pub struct Chunk {
    pub context: usize,
    pub len: usize,
    /// The bytes that it stands for: its own, or those between two samples.
    pub weight: usize,
    /// The heap that it came from, and that gets it back.
    pub home: Mapping,
    /// The mapping that it has in its first `moved` bytes, and is to have in all.
    pub mapping: Mapping,
    pub moved: usize,
    /// Some part may be mapped otherwise than its heap.
    pub switched: bool,
    mismatched: bool,
    /// It has been normal once, and is open for life.
    settled: bool,
}

impl Chunk {
    pub fn new(context: usize, len: usize, weight: usize, home: Mapping) -> Chunk {
        let (switched, mismatched, settled) = (false, false, false);
        Chunk {
            context,
            len,
            weight,
            home,
            mapping: home,
            moved: len,
            switched,
            mismatched,
            settled,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Mapping::{Open, Restricted};
    use super::Verdict::{Normal, Polluter, Unclear};
    use super::*;

    const CACHE: Cache = Cache { size: 1 << 20, page: 4096 };
    const SIZE: usize = 8 << 20;

    fn context() -> Context {
        Context::new(Class::of(SIZE), Some(Stack::default()))
    }

    /// The mapping of a chunk after each verdict.
    fn life<const N: usize>(home: Mapping, verdicts: [Verdict; N]) -> [Mapping; N] {
        let (mut context, mut chunk) = (context(), Chunk::new(0, SIZE, SIZE, home));
        context.add(&chunk);
        verdicts.map(|verdict| {
            context.judge(verdict);
            context.judge_chunk(&mut chunk);
            assert_eq!(context.restricted > 0, chunk.mapping == Restricted);
            chunk.mapping
        })
    }

    #[test]
    fn only_two_polluting_predecessors_restrict() {
        let mut context = context();
        assert_eq!(context.predict(), Open);
        let predictions =
            [Polluter, Polluter, Unclear, Polluter, Polluter, Normal].map(|verdict| {
                context.judge(verdict);
                context.predict()
            });
        assert_eq!(predictions, [Open, Restricted, Open, Open, Restricted, Open]);
    }

    #[test]
    fn a_switch_needs_a_mismatch_that_persists() {
        assert_eq!(life(Open, [Polluter, Polluter]), [Open, Restricted]);
        assert_eq!(life(Open, [Polluter, Unclear, Polluter]), [Open; 3]);
        assert_eq!(life(Restricted, [Normal, Polluter, Normal]), [Restricted; 3]);
        assert_eq!(life(Restricted, [Unclear, Normal]), [Restricted, Open]);
    }

    #[test]
    fn a_chunk_that_was_normal_once_stays_open() {
        assert_eq!(life(Open, [Normal, Polluter, Polluter, Polluter]), [Open; 4]);
        let reopened = life(Restricted, [Normal, Normal, Polluter, Polluter]);
        assert_eq!(reopened, [Restricted, Open, Open, Open]);
    }

    #[test]
    fn the_sampling_interval_doubles_until_a_prediction_is_wrong() {
        let (mut context, chunk) = (context(), Chunk::new(0, SIZE, SIZE, Open));
        let skipped = [Normal, Normal, Normal, Normal, Polluter].map(|verdict| {
            context.judge(verdict);
            (0..).find(|_| {
                context.add(&chunk);
                context.sampled
            })
        });
        assert_eq!(skipped, [1, 2, 4, 8, 0].map(Some));
    }

    #[test]
    fn what_fits_in_the_cache_is_watched_only_if_restricted() {
        for (home, watched) in [(Open, false), (Restricted, true)] {
            let mut context = context();
            context.add(&Chunk::new(0, CACHE.size, CACHE.size, home));
            assert_eq!(context.needs_watching(CACHE), watched);
        }
    }
}
