// SPDX-License-Identifier: GPL-2.0-only
//! What the workloads share: their memory, their CPU and their measuring loop.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use clap::Args;
use memrig::Mark;

/// Bytes in a cache line.
pub const LINE: usize = size_of::<Line>();

/// A cache line, of which one word is used.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Line(pub usize);

/// Parses a size, and gives it in lines.
pub fn parse_lines(text: &str) -> Result<usize> {
    let lines = usize::try_from(memrig::parse_size(text)?)? / LINE;
    ensure!(lines > 0, "less than one line of {LINE} bytes");
    Ok(lines)
}

/// Lines that hold their own numbers, so that every page of them is present.
pub fn numbered(count: usize) -> Result<Vec<Line>> {
    let mut lines = Vec::new();
    lines.try_reserve_exact(count).with_context(|| format!("allocating {count} lines"))?;
    lines.extend((0..count).map(Line));
    Ok(lines)
}

/// A huge page spans every bank, and so would hide what the allocator chose.
pub fn small_pages() -> Result<()> {
    // SAFETY: the call takes no pointers.
    let result = unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1usize, 0usize, 0usize, 0usize) };
    ensure!(result == 0, "turning huge pages off: {}", io::Error::last_os_error());
    Ok(())
}

/// Runs `body`, as a section of memrig's if `mark` is set.
#[inline]
pub fn section<T>(mark: bool, body: impl FnOnce() -> T) -> T {
    if mark {
        Mark::Start.emit();
    }
    let result = body();
    if mark {
        Mark::End.emit();
    }
    result
}

/// How often a workload goes over its memory.
#[derive(Args)]
pub struct Passes {
    /// Passes over the memory
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    passes: u32,
    /// Be a co-runner: print "ready", then run until killed
    #[arg(long, conflicts_with_all = ["passes", "mark"])]
    forever: bool,
    /// Make the passes a section of memrig's report
    #[arg(long)]
    mark: bool,
}

impl Passes {
    /// Repeats `pass`, and returns the mean time of one.
    pub fn time(&self, mut pass: impl FnMut()) -> Result<Duration> {
        if self.forever {
            writeln!(io::stdout(), "ready")?;
            loop {
                pass();
            }
        }
        let start = Instant::now();
        section(self.mark, || (0..self.passes).for_each(|_| pass()));
        Ok(start.elapsed() / self.passes)
    }
}
