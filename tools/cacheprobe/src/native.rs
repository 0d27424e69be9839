// SPDX-License-Identifier: GPL-2.0-only
//! The timing loop, over memory that this process has mapped.

#![allow(unsafe_code)]

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{ensure, Result};
use memmap2::MmapRaw;

use crate::timer::{Timer, MAX_EVICTORS, MAX_PASSES, MAX_TARGETS, UNREADABLE};

/// The distance between loads. Where lines are longer, each is read more than once.
pub const LINE: usize = 64;

/// The counter, read after every earlier load has ended and before any later one begins.
#[inline(always)]
fn counter() -> u64 {
    #[cfg(target_arch = "x86_64")]
    {
        let (low, high): (u32, u32);
        // SAFETY: the instructions write only the two registers.
        unsafe { std::arch::asm!("lfence", "rdtsc", "lfence", out("eax") low, out("edx") high) };
        u64::from(high) << 32 | u64::from(low)
    }
    #[cfg(target_arch = "aarch64")]
    {
        let count: u64;
        // SAFETY: the instructions write only that register, and Linux lets programs read the counter.
        unsafe { std::arch::asm!("dsb ld", "isb", "mrs {}, cntvct_el0", "isb", out(reg) count) };
        count
    }
    // `Native::new` refuses the other processors.
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    0
}

/// The line that a chain reads at this step: a permutation without a stride for a prefetcher to
/// follow. It is computed, because a list would take room in the cache.
#[inline(always)]
fn scrambled(step: usize, lines: usize) -> usize {
    let line = (step * 37 + 11) & (lines - 1);
    ((line ^ line >> 3) * 29) & (lines - 1)
}

/// A mapping, whose pages are the frames from 0 on.
pub struct Native {
    mapping: MmapRaw,
    page_size: usize,
    start: Instant,
}

impl Native {
    pub fn new(mapping: MmapRaw) -> Result<Native> {
        ensure!(
            cfg!(any(target_arch = "x86_64", target_arch = "aarch64")),
            "timing needs x86-64 or arm64"
        );
        Ok(Native { mapping, page_size: rustix::param::page_size(), start: Instant::now() })
    }

    pub fn frames(&self) -> u64 {
        self.mapping.len().div_ceil(self.page_size) as u64
    }

    pub fn address(&self) -> u64 {
        self.mapping.as_ptr() as u64
    }

    fn page(&self, frame: u64) -> Option<*const u8> {
        (frame < self.frames())
            .then(|| self.mapping.as_ptr().wrapping_add(frame as usize * self.page_size))
    }

    fn read(&self, frame: u64) {
        let Some(page) = self.page(frame) else { return };
        for line in 0..self.page_size / LINE {
            // SAFETY: the byte is in a page of the mapping.
            unsafe { page.add(line * LINE).read_volatile() };
        }
    }

    fn chase(&self, frame: u64) -> u32 {
        let Some(page) = self.page(frame) else { return UNREADABLE };
        let (lines, zero, mut carried) = (self.page_size / LINE, black_box(0), 0);
        let start = counter();
        for step in 0..lines {
            // SAFETY: `carried` is 0, so the byte is in a page of the mapping.
            let value =
                unsafe { page.add(scrambled(step, lines) * LINE + carried).read_volatile() };
            carried = usize::from(value) & zero;
        }
        counter().wrapping_sub(start).min(u64::from(UNREADABLE - 1)) as u32
    }
}

impl Timer for Native {
    fn time(
        &mut self,
        targets: &[u64],
        evictors: &[u64],
        passes: u32,
        ticks: &mut [u32],
    ) -> Result<()> {
        ensure!(
            targets.len() <= MAX_TARGETS && evictors.len() <= MAX_EVICTORS && passes <= MAX_PASSES,
            "too many frames or passes for one timing"
        );
        targets.iter().for_each(|&frame| self.read(frame));
        for _ in 0..passes {
            evictors.iter().for_each(|&frame| self.read(frame));
        }
        for (ticks, &frame) in ticks.iter_mut().zip(targets) {
            *ticks = self.chase(frame);
        }
        Ok(())
    }

    fn clock(&self) -> Duration {
        self.start.elapsed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_reads_each_line_once() {
        for lines in [64, 256, 1024] {
            let mut order: Vec<usize> = (0..lines).map(|step| scrambled(step, lines)).collect();
            order.sort_unstable();
            assert!(order.into_iter().eq(0..lines));
        }
    }
}
