// SPDX-License-Identifier: GPL-2.0-only
//! Times uncached reads of this process's own memory, whose frames pagemap gives.

use std::time::Instant;

use anyhow::{ensure, Result};

use super::solver::{random, Probe, LINE};
use crate::maps::page_size;
use crate::output::Progress;
use crate::process::{own_pages, Page};

const READS: usize = 500;

pub struct Dram {
    memory: Vec<u8>,
    pages: Vec<Page>,
    lines_per_page: usize,
    progress: Progress,
    pairs: usize,
}

impl Dram {
    pub fn new(mebibytes: usize) -> Result<Dram> {
        ensure!(
            cfg!(any(target_arch = "x86_64", target_arch = "aarch64")),
            "no map: timing needs x86-64 or arm64"
        );
        let mut memory = vec![0; mebibytes << 20];
        let (start, page) = (memory.as_ptr() as u64, page_size());
        let whole = start.next_multiple_of(page)..(start + memory.len() as u64) / page * page;
        // Small pages in a shuffled order have frames that are unrelated to their addresses, so
        // that a TLB's conflicts cannot pass for the DRAM's.
        // SAFETY: the range is the vector's, and the advice changes no data.
        unsafe {
            libc::madvise(whole.start as _, (whole.end - whole.start) as _, libc::MADV_NOHUGEPAGE)
        };
        let (mut order, mut seed): (Vec<u64>, u64) =
            (whole.clone().step_by(page as usize).collect(), 0);
        order.sort_by_cached_key(|_| random(&mut seed));
        order.iter().for_each(|address| memory[(address - start) as usize] = 1);
        // SAFETY: as above. Locking only makes it less likely that a page moves.
        unsafe { libc::mlock(memory.as_ptr().cast(), memory.len()) };
        let (pages, lines_per_page) = (own_pages(whole)?, (page / LINE) as usize);
        Ok(Dram { memory, pages, lines_per_page, progress: Progress::start(), pairs: 0 })
    }

    fn locate(&self, line: usize) -> (&Page, u64) {
        (&self.pages[line / self.lines_per_page], (line % self.lines_per_page) as u64 * LINE)
    }

    fn byte(&self, line: usize) -> &u8 {
        let (page, offset) = self.locate(line);
        &self.memory[(page.address + offset) as usize - self.memory.as_ptr() as usize]
    }
}

/// Reads two bytes from DRAM, and leaves neither in a cache.
fn read_uncached(a: &u8, b: &u8) {
    // SAFETY: both references are valid, and flushing a line changes no data.
    unsafe {
        std::ptr::read_volatile(a);
        std::ptr::read_volatile(b);
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("mfence", "clflush [{}]", "clflush [{}]", "mfence", in(reg) a, in(reg) b);
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("dsb sy", "dc civac, {}", "dc civac, {}", "dsb sy", in(reg) a, in(reg) b);
    }
}

impl Probe for Dram {
    fn lines(&self) -> usize {
        self.pages.len() * self.lines_per_page
    }

    fn address(&self, line: usize) -> u64 {
        let (page, offset) = self.locate(line);
        page.frame * page_size() + offset
    }

    fn time(&mut self, a: usize, b: usize) -> f64 {
        self.pairs += 1;
        self.progress.update(format_args!("{} pairs timed", self.pairs));
        let (a, b, start) = (self.byte(a), self.byte(b), Instant::now());
        (0..READS).for_each(|_| read_uncached(a, b));
        start.elapsed().as_secs_f64()
    }
}
