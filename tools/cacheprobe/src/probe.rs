// SPDX-License-Identifier: GPL-2.0-only
//! Questions to a timer: whether frames were evicted, and by which of two sets.

use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;

use crate::geometry::Geometry;
use crate::timer::{Timer, MAX_EVICTORS, MAX_TARGETS, UNREADABLE};

/// Enough passes for the replacement policies that resist a scan.
pub const PASSES: u32 = 4;
/// How much longer a miss has to take than a hit for the two to be told apart.
const LEAST_RATIO: f64 = 1.3;

/// What a frame takes if it stayed in the cache, and if it did not.
#[derive(Clone, Copy, Default)]
pub struct Levels {
    pub hit: u32,
    pub miss: u32,
}

impl Levels {
    /// The medians, as any one calibration may have been disturbed.
    pub fn typical(all: &[Levels]) -> Levels {
        let (mut hits, mut misses): (Vec<_>, Vec<_>) = all.iter().map(|l| (l.hit, l.miss)).unzip();
        Levels { hit: median(&mut hits), miss: median(&mut misses) }
    }

    pub fn differ(self) -> bool {
        f64::from(self.miss) > f64::from(self.hit.max(1)) * LEAST_RATIO
    }

    /// The factor that leads from a hit to halfway between the two.
    fn margin(self) -> f64 {
        (f64::from(self.miss) / f64::from(self.hit.max(1))).sqrt()
    }
}

/// Which of two sets of evictors evicts a frame.
#[derive(Clone, Copy, PartialEq)]
pub enum Evicted {
    /// That one, and not the other.
    By(usize),
    Unclear,
    Unreadable,
}

pub struct Probe<'a> {
    timer: &'a mut dyn Timer,
    pub geometry: Geometry,
    pub levels: Levels,
    pub random: Rng,
}

pub fn median(values: &mut [u32]) -> u32 {
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or(0)
}

impl<'a> Probe<'a> {
    pub fn new(timer: &'a mut dyn Timer, geometry: Geometry) -> Probe<'a> {
        Probe { timer, geometry, levels: Levels::default(), random: Rng::with_seed(0) }
    }

    pub fn clock(&self) -> Duration {
        self.timer.clock()
    }

    /// So many of the frames, or all, in a random order.
    pub fn sample(&mut self, frames: impl Iterator<Item = u64>, count: usize) -> Vec<u64> {
        let mut sample = self.random.choose_multiple(frames, count);
        self.random.shuffle(&mut sample);
        sample
    }

    /// The ticks of each target. One that is among the evictors is left out of those.
    pub fn time(&mut self, targets: &[u64], evictors: &[u64], passes: u32) -> Result<Vec<u32>> {
        let mut sorted = targets.to_vec();
        sorted.sort_unstable();
        let mut evictors = evictors.to_vec();
        evictors.retain(|frame| sorted.binary_search(frame).is_err());
        let mut ticks = vec![0; targets.len()];
        self.timer.time(targets, &evictors, passes, &mut ticks)?;
        Ok(ticks)
    }

    /// Those of the frames that can be read.
    pub fn readable(&mut self, frames: &[u64]) -> Result<Vec<u64>> {
        let mut readable = Vec::new();
        for batch in frames.chunks(MAX_TARGETS) {
            let ticks = self.time(batch, &[], 1)?;
            readable
                .extend(batch.iter().zip(ticks).filter(|(_, t)| *t != UNREADABLE).map(|(f, _)| f));
        }
        Ok(readable)
    }

    /// Finds the levels, after too few frames to fill the cache and after several times too many.
    pub fn calibrate(&mut self, pool: &[u64]) -> Result<Levels> {
        let pages = self.geometry.pages();
        let (few, many) = ((pages / 4).clamp(8, 32), (3 * pages).min(MAX_EVICTORS));
        let (mut hits, mut misses) = (Vec::new(), Vec::new());
        for _ in 0..7 {
            let frames = self.sample(pool.iter().copied(), many + 8);
            let (targets, evictors) = frames.split_at(8);
            misses.extend(self.time(targets, evictors, PASSES)?);
            hits.extend(self.time(targets, &evictors[..few], PASSES)?);
        }
        self.levels = Levels { hit: median(&mut hits), miss: median(&mut misses) };
        Ok(self.levels)
    }

    /// How many targets of any colours can be timed together without evicting one another.
    pub fn batch(&self) -> usize {
        (self.geometry.pages() / 4).clamp(1, MAX_TARGETS)
    }

    /// The targets that are slow after the evictors three times out of three, as noise only adds time.
    pub fn evicted(&mut self, targets: &[u64], evictors: &[u64]) -> Result<Vec<u64>> {
        let threshold = f64::from(self.levels.hit) * self.levels.margin();
        let mut left = targets.to_vec();
        let mut size = self.batch().div_ceil(2);
        for _ in 0..3 {
            let mut slow = Vec::new();
            for batch in left.chunks(size) {
                let ticks = self.time(batch, evictors, PASSES)?;
                let is_slow = |ticks: u32| ticks != UNREADABLE && f64::from(ticks) > threshold;
                slow.extend(batch.iter().zip(ticks).filter(|(_, t)| is_slow(*t)).map(|(f, _)| f));
            }
            // Those that are left have one colour, and so compete.
            (left, size) = (slow, self.geometry.ways.div_ceil(4));
        }
        Ok(left)
    }

    /// Times the targets after each of two sets. Comparing a frame with itself a moment later needs
    /// no threshold, which the processor's frequency and its other thread would move.
    pub fn contrast(
        &mut self,
        targets: &[u64],
        sets: [&[u64]; 2],
        passes: u32,
    ) -> Result<Vec<Evicted>> {
        let first = self.time(targets, sets[0], passes)?;
        let second = self.time(targets, sets[1], passes)?;
        let margin = self.levels.margin();
        let exceeds = |slow: u32, fast: u32| f64::from(slow) > f64::from(fast) * margin;
        let judge = |ticks| match ticks {
            (UNREADABLE, _) | (_, UNREADABLE) => Evicted::Unreadable,
            (first, second) if exceeds(first, second) => Evicted::By(0),
            (first, second) if exceeds(second, first) => Evicted::By(1),
            _ => Evicted::Unclear,
        };
        Ok(first.into_iter().zip(second).map(judge).collect())
    }
}
