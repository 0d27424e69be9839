// SPDX-License-Identifier: GPL-2.0-only
//! The kernel's timer, which reads any frame.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};

use crate::timer::Timer;

pub const PATH: &str = "/sys/kernel/mm/palloc/cache_timer";

pub struct Kernel {
    file: File,
    start: Instant,
}

impl Kernel {
    /// The timer, unless this kernel has none.
    pub fn open() -> Result<Option<Kernel>> {
        match File::options().read(true).write(true).open(PATH) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            file => {
                let file =
                    file.with_context(|| format!("cannot open {PATH}, which is for root"))?;
                Ok(Some(Kernel { file, start: Instant::now() }))
            }
        }
    }
}

impl Timer for Kernel {
    fn time(
        &mut self,
        targets: &[u64],
        evictors: &[u64],
        passes: u32,
        ticks: &mut [u32],
    ) -> Result<()> {
        let words = [&[u64::from(passes), targets.len() as u64], targets, evictors].concat();
        let request: Vec<u8> = words.into_iter().flat_map(u64::to_ne_bytes).collect();
        let mut reply = vec![0; 4 * targets.len()];
        let written =
            self.file.write_at(&request, 0).with_context(|| format!("cannot write {PATH}"))?;
        ensure!(written == request.len(), "{PATH} took {written} of {} bytes", request.len());
        self.file.read_exact_at(&mut reply, 0).with_context(|| format!("cannot read {PATH}"))?;
        for (ticks, bytes) in ticks.iter_mut().zip(reply.as_chunks().0) {
            *ticks = u32::from_ne_bytes(*bytes);
        }
        Ok(())
    }

    fn clock(&self) -> Duration {
        self.start.elapsed()
    }
}

/// The frame before which the highest zone ends.
pub fn end_of_memory() -> Result<u64> {
    let text = fs::read_to_string("/proc/zoneinfo").context("cannot read /proc/zoneinfo")?;
    let (mut spanned, mut end) = (0, None);
    for (name, value) in text.lines().filter_map(|line| line.trim().split_once(' ')) {
        match (name, value.trim().parse::<u64>()) {
            ("spanned", Ok(frames)) => spanned = frames,
            ("start_pfn:", Ok(first)) if spanned > 0 => end = end.max(Some(first + spanned)),
            _ => {}
        }
    }
    end.context("/proc/zoneinfo names no zone")
}
