// SPDX-License-Identifier: GPL-2.0-only
//! Maps that list the class of every frame.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};

use anyhow::{Context, Result};

use crate::{machine, require_guest, Random};

/// A byte for each frame from frame 0, as in a table's file.
#[derive(Clone, Debug)]
pub struct Table(pub Vec<u8>);

impl Table {
    /// The byte of a frame whose class is not known.
    pub const UNKNOWN: u8 = 255;

    /// The number of the frame at which this machine's memory ends.
    pub fn frames_here() -> Result<usize> {
        let (mut end, mut spanned) = (0, 0);
        for line in fs::read_to_string("/proc/zoneinfo")?.lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["spanned", pages] => spanned = pages.parse()?,
                ["start_pfn:", first] => end = end.max(first.parse::<usize>()? + spanned),
                _ => {}
            }
        }
        Ok(end)
    }

    /// A table for this machine with so many classes, in which so many frames of 100 are unknown.
    pub fn random(seed: u64, classes: usize, unknown: usize) -> Result<Table> {
        let mut random = Random(seed);
        let class = |_| match random.below(100) < unknown {
            true => Table::UNKNOWN,
            false => random.below(classes) as u8,
        };
        Ok(Table((0..Table::frames_here()?).map(class).collect()))
    }

    /// The table as `bank_map` and `cache_map` take it.
    pub fn text(&self) -> String {
        let digit =
            |&class: &u8| if class == Table::UNKNOWN { '.' } else { char::from(b'0' + class) };
        format!("table {}\n{}\n", self.0.len(), self.0.iter().map(digit).collect::<String>())
    }

    /// Writes it to one of those files in many pieces, and gives the bare error.
    pub fn try_set(&self, file: &str) -> io::Result<()> {
        require_guest().map_err(io::Error::other)?;
        let mut file = OpenOptions::new().write(true).open(machine().path().join(file))?;
        self.text().as_bytes().chunks(50_000).try_for_each(|piece| file.write_all(piece))
    }

    /// The same. An error carries the kernel's `last_error`.
    pub fn set(&self, file: &str) -> Result<()> {
        self.try_set(file).with_context(|| machine().get("last_error").unwrap_or_default())
    }

    /// The class of a frame, if it is known.
    pub fn class(&self, frame: u64) -> Option<usize> {
        self.0.get(frame as usize).filter(|&&class| class != Table::UNKNOWN).map(|&it| it.into())
    }

    /// How many of `frames` have none of `classes`.
    pub fn outside(&self, frames: &[u64], classes: &[usize]) -> usize {
        let is_in = |frame: u64| self.class(frame).is_some_and(|class| classes.contains(&class));
        frames.iter().filter(|&&frame| !is_in(frame)).count()
    }
}
