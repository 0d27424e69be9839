// SPDX-License-Identifier: GPL-2.0-only
//! Access patterns with their labels, and a look at which memory is restricted.

mod model;
mod patterns;

use std::fmt::Write;
use std::fs;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;

pub use patterns::{Memory, Pattern, PATTERNS};
pub use witness::Random;

/// The cache that the patterns are sized for: 16 colours of 16 ways.
pub const CACHE: usize = 1 << 20;
/// Its `cache_map`. The two highest colours are restricted by default.
pub const CACHE_MAP: witness::Map = witness::Map(&[&[12], &[13], &[14], &[15]]);
/// The size of a polluter's buffer.
pub const STREAM: usize = 4 * CACHE;
/// Bytes in a cache line.
pub const LINE: usize = 64;

/// The restricted mappings of a process, as smaps showed them.
pub struct Restricted {
    ranges: Vec<Range<usize>>,
    /// The bytes of them that are in memory.
    pub resident: usize,
}

impl Restricted {
    /// Those of this process.
    pub fn now() -> Result<Restricted> {
        Restricted::of(std::process::id())
    }

    /// Those of any process.
    pub fn of(pid: u32) -> Result<Restricted> {
        let (mut ranges, mut current, mut resident, mut kib) = (Vec::new(), 0..0, 0, 0);
        for line in fs::read_to_string(format!("/proc/{pid}/smaps"))?.lines() {
            let mut words = line.split_whitespace();
            let first = words.next().unwrap_or_default();
            if let Some((start, end)) = first.split_once('-') {
                current = usize::from_str_radix(start, 16)?..usize::from_str_radix(end, 16)?;
            } else if first == "Rss:" {
                kib = words.next().unwrap_or_default().parse()?;
            } else if first == "VmFlags:" && words.any(|flag| flag == "cr") {
                ranges.push(current.clone());
                resident += kib * 1024;
            }
        }
        Ok(Restricted { ranges, resident })
    }

    /// How many of `len` bytes at `address` are restricted.
    pub fn bytes(&self, address: usize, len: usize) -> usize {
        let overlap = |range: &Range<usize>| range.start.max(address)..range.end.min(address + len);
        self.ranges.iter().map(|range| overlap(range).len()).sum()
    }
}

/// The process's CPU time, which is also what paces the monitor.
pub fn cpu_time() -> Duration {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` outlives the call.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut now) };
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

/// Lines of made-up words, of which a few are common and most are rare.
pub fn text(bytes: usize) -> String {
    let (mut text, mut random) = (String::new(), Random::default());
    while text.len() < bytes {
        let vocabulary = 2 << random.below(17);
        let word = random.below(vocabulary) * 7919;
        let _ = write!(text, "{word:x}{}", if random.below(8) == 0 { '\n' } else { ' ' });
    }
    text
}
