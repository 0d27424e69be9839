// SPDX-License-Identifier: GPL-2.0-only
//! The wear of earlier boots that the kernel's counts still lack.
//!
//! The kernel counts from 0, so a frame's wear is its count plus that history. Once a load has added
//! the history to the counts, or a save has added the counts to the file, neither shows which part is
//! whose. So what is still to be added is noted in `/run`, for the length of the boot.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::kernel::{run_directory, Dir};
use crate::wear_file::Wear;

/// Fewer worn frames than this could all have been overtaken since the boot.
const TELLING_FRAMES: usize = 64;

/// The note of this boot. A frame that no load or save has seen yet is not in it.
pub struct Unloaded {
    path: PathBuf,
    noted: Wear,
}

impl Unloaded {
    pub fn read(page_size: u32) -> Result<Unloaded> {
        let boot = Dir("/proc/sys/kernel/random".into()).get("boot_id")?;
        let path = run_directory()?.join(format!("wear-{boot}"));
        let noted = match fs::exists(&path).with_context(|| format!("looking for {path:?}"))? {
            true => Wear::read_for(&path, page_size)?,
            false => Wear::none(page_size),
        };
        Ok(Unloaded { path, noted })
    }

    /// What the counts of `live` lack. For a frame that is seen for the first time, that is all that
    /// `saved` has, unless the counts show that they have got it in some other way.
    pub fn of(&self, live: &Wear, saved: &Wear) -> Wear {
        let frames = || self.noted.counts_of(&live.memory).zip(saved.counts_of(&live.memory));
        let (mut worn, mut reached) = (0, 0);
        for ((noted, saved), &count) in frames().zip(&live.counts) {
            if let (None, Some(saved @ 1..)) = (noted, saved) {
                (worn, reached) = (worn + 1, reached + usize::from(count >= saved));
            }
        }
        let is_loaded = worn >= TELLING_FRAMES && reached == worn;
        let lacking = frames().map(|(noted, saved)| noted.or(saved.filter(|_| !is_loaded)));
        Wear { memory: live.memory.clone(), counts: lacking.map(|it| it.unwrap_or(0)).collect() }
    }

    /// Notes what these frames lack from now on. Memory that is offline keeps its note.
    pub fn note(&mut self, lacking: &Wear) -> Result<()> {
        let memory = self.noted.merged(lacking).memory;
        let both = lacking.counts_of(&memory).zip(self.noted.counts_of(&memory));
        let counts = both.filter_map(|(new, old)| new.or(old)).collect();
        let all = Wear { memory, counts };
        if all != self.noted {
            all.write(&self.path)?;
            self.noted = all;
        }
        Ok(())
    }

    /// The same before a change, which has to come second: a kill in between must not have anything
    /// added twice. If the change fails, the note is as it was.
    pub fn note_before(
        mut self,
        lacking: &Wear,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let before = self.noted.clone();
        self.note(lacking)?;
        change().inspect_err(|_| match before.counts.is_empty() {
            true => _ = fs::remove_file(&self.path),
            false => _ = before.write(&self.path),
        })
    }
}

/// The part of `lacking` that a file vouches for. Another file's history is not mixed into it.
pub fn share_of(saved: &Wear, lacking: &Wear) -> Vec<u32> {
    let both = saved.counts_of(&lacking.memory).zip(&lacking.counts);
    both.map(|(saved, &lacking)| saved.unwrap_or(0).min(lacking)).collect()
}
