// SPDX-License-Identifier: GPL-2.0-only
//! Runs a pattern on one generation of chunks after another, and sees how each was mapped.

use std::hint::black_box;
use std::time::Duration;

use anyhow::Result;
use nightwatch_workloads::{cpu_time, Memory, Pattern, Random, Restricted, LINE};

/// The first generation has no predecessor to be predicted from, and lives this much longer.
const FIRST_LIFE: u32 = 8;
const LATER_GENERATIONS: usize = 4;

struct Chunks {
    chunks: Vec<Vec<u64>>,
    shift: u32,
    sum: u64,
}

impl Chunks {
    fn line(&mut self, offset: usize) -> &mut [u64] {
        let word = (offset & ((1 << self.shift) - 1)) / 8;
        &mut self.chunks[offset >> self.shift][word..word + LINE / 8]
    }

    /// The share of the memory that is restricted.
    fn restricted(&self) -> Result<f64> {
        let now = Restricted::now()?;
        let bytes = |chunk: &Vec<u64>| now.bytes(chunk.as_ptr() as usize, chunk.capacity() * 8);
        let restricted: usize = self.chunks.iter().map(bytes).sum();
        Ok(restricted as f64 / (self.chunks.len() << self.shift) as f64)
    }
}

impl Memory for Chunks {
    fn read(&mut self, offset: usize) {
        let sum = self.line(offset).iter().fold(0, |sum, word| sum ^ word);
        self.sum ^= sum;
    }

    fn write(&mut self, offset: usize) {
        self.line(offset).fill(offset as u64);
    }
}

/// Prints the mean share of later generations that was restricted at birth, and the largest share
/// of any generation that was restricted at its death.
pub fn run(pattern: &Pattern, life: Duration) -> Result<()> {
    let chunks = Vec::with_capacity(pattern.chunks);
    let mut memory = Chunks { chunks, shift: pattern.size.ilog2(), sum: 0 };
    let (mut births, mut at_death, mut random) = (Vec::new(), 0f64, Random::default());
    let (mut end, mut newborn) = (Duration::ZERO, true);
    // One loop, so that there is one call site.
    loop {
        if newborn || pattern.short_lived {
            memory.chunks.clear();
            (0..pattern.chunks)
                .for_each(|_| memory.chunks.push(Vec::with_capacity(pattern.size / 8)));
            if std::mem::take(&mut newborn) {
                end = cpu_time() + if births.is_empty() { life * FIRST_LIFE } else { life };
                births.push(memory.restricted()?);
            }
            memory.chunks.iter_mut().for_each(|chunk| chunk.resize(pattern.size / 8, 1));
        }
        (pattern.pass)(&mut memory, pattern.bytes(), &mut random);
        if cpu_time() >= end {
            at_death = at_death.max(memory.restricted()?);
            if births.len() > LATER_GENERATIONS {
                break;
            }
            newborn = black_box(true);
        }
    }
    black_box(memory.sum);
    let at_birth = births[1..].iter().sum::<f64>() / LATER_GENERATIONS as f64;
    println!("{} {at_birth:.4} {at_death:.4}", pattern.name);
    Ok(())
}
