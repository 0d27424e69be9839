// SPDX-License-Identifier: GPL-2.0-only
//! Gives the guest's memory a history of wear.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

use crate::{require_guest, Group, SYSFS};

/// The machine-wide files of wear levelling.
pub fn wear() -> Group {
    Group::existing(format!("{SYSFS}/wear"))
}

fn runs() -> Result<Vec<Range<usize>>> {
    let run = |line: &str| {
        let (first, last) = line.split_once('-').context("not a range")?;
        Ok(first.parse()?..last.parse::<usize>()? + 1)
    };
    wear().get("frames")?.lines().map(run).collect()
}

/// The frame after the machine's last.
pub fn frame_end() -> Result<usize> {
    Ok(runs()?.last().map_or(0, |run| run.end))
}

/// Every frame's count.
pub fn counts() -> Result<Vec<u32>> {
    let (file, mut bytes) = (File::open(wear().path().join("counts"))?, vec![0; frame_end()? * 4]);
    file.read_exact_at(&mut bytes, 0)?;
    Ok(bytes.as_chunks().0.iter().map(|&count| u32::from_le_bytes(count)).collect())
}

/// Gives each frame the highest count so far plus its `extra`.
pub fn wear_out(extra: impl Fn(u64) -> u32) -> Result<()> {
    require_guest()?;
    let base = counts()?.into_iter().max().unwrap_or(0);
    let file = File::options().write(true).open(wear().path().join("counts"))?;
    for run in runs()? {
        let new = run.clone().flat_map(|frame| (base + extra(frame as u64)).to_le_bytes());
        file.write_all_at(&new.collect::<Vec<u8>>(), 4 * run.start as u64)?;
    }
    Ok(())
}

/// A seventh of the frames, spread over every bin.
pub fn is_marked(frame: u64) -> bool {
    frame % 7 == 3
}
