// SPDX-License-Identifier: GPL-2.0-only
//! A policy's setting that is one of a few words, and that groups inherit.

use core::fmt;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU8};

use kernel::prelude::*;
use pagewright_core::hierarchy::Hierarchy;
use pagewright_core::text::{trim, Quoted};
use pagewright_core::GroupId;
use pagewright_sys::files::{Refusal, Write};
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::refuse;

use super::observer::GroupObserver;
use super::settings;
use crate::per_group::PerGroup;

const INHERIT: u8 = u8::MAX;

#[derive(Default)]
struct Chosen {
    written: AtomicU8,
    effective: AtomicU8,
}

/// Readies a policy for the words in use, given as a bit for each index. It runs under the settings
/// mutex: before a change with the old words and the new, when an error refuses the write, and
/// after it with those that are left.
pub type Prepare = fn(CpusLocked<'_>, u32) -> Result;

/// A group's setting that is `inherit` or one of a few words. The root starts with the first.
pub struct InheritedSetting {
    words: &'static [&'static str],
    prepare: Prepare,
    chosen: PerGroup<Chosen>,
    /// For each word, how many groups have it written. Any other group has an ancestor's.
    writers: [AtomicU32; u32::BITS as usize],
    /// The words that unprivileged writers have used since the last privileged write. They stay
    /// prepared, so that no such writer can have the whole machine surveyed over and over.
    lingering: AtomicU32,
}

impl InheritedSetting {
    /// A setting of at most 32 words.
    pub const fn new(words: &'static [&'static str], prepare: Prepare) -> InheritedSetting {
        assert!(!words.is_empty() && words.len() <= u32::BITS as usize);
        let mut writers = [const { AtomicU32::new(0) }; u32::BITS as usize];
        writers[0] = AtomicU32::new(1);
        InheritedSetting {
            writers,
            words,
            prepare,
            chosen: PerGroup::new(),
            lingering: AtomicU32::new(0),
        }
    }

    /// The index of the word that holds for a group, in any context.
    #[inline]
    pub fn effective(&self, group: GroupId) -> usize {
        self.chosen
            .get(group)
            .map_or(0, |chosen| chosen.effective.load(Acquire).into())
    }

    /// Prints what was written.
    pub fn show(&self, group: GroupId, out: &mut dyn fmt::Write) -> Result {
        let written = self.chosen.get(group).ok_or(ENODEV)?.written.load(Relaxed);
        Ok(writeln!(
            out,
            "{}",
            self.words.get(usize::from(written)).unwrap_or(&"inherit")
        )?)
    }

    /// Prints the word that holds.
    pub fn show_effective(&self, group: GroupId, out: &mut dyn fmt::Write) -> Result {
        Ok(writeln!(out, "{}", self.words[self.effective(group)])?)
    }

    /// Takes a write. On the root, `inherit` brings back the first word.
    pub fn store(&self, write: &Write<'_>) -> Result<(), Refusal> {
        let Write {
            group,
            privileged,
            text,
        } = *write;
        let written = match trim(text) {
            b"" | b"inherit" if group == GroupId::ROOT => 0,
            b"" | b"inherit" => INHERIT,
            word => self
                .words
                .iter()
                .position(|known| known.as_bytes() == word)
                .ok_or_else(|| {
                    refuse!(
                        EINVAL,
                        "{} is not one of inherit{}",
                        Quoted(word),
                        Listed(self.words)
                    )
                })? as u8,
        };
        settings::locked(|cpus, settings| {
            settings.begin_change(group)?;
            let word = 1u32.checked_shl(written.into()).unwrap_or(0);
            let lingering = if privileged {
                0
            } else {
                self.lingering.load(Relaxed) | word
            };
            let before = self.lingering.swap(lingering, Relaxed);
            self.set(cpus, &settings.hierarchy, group, written)
                .inspect_err(|_| self.lingering.store(before, Relaxed))
        })
    }

    fn set(
        &self,
        cpus: CpusLocked<'_>,
        hierarchy: &Hierarchy,
        group: GroupId,
        written: u8,
    ) -> Result {
        let in_use = || {
            let words = (0..self.words.len()).filter(|&word| self.writers[word].load(Relaxed) > 0);
            words.fold(self.lingering.load(Relaxed), |all, word| all | 1 << word)
        };
        (self.prepare)(
            cpus,
            in_use() | 1u32.checked_shl(written.into()).unwrap_or(0),
        )?;
        self.write(self.chosen.get(group).ok_or(ENODEV)?, written);
        (hierarchy.subtree(group)).for_each(|(id, parent)| self.resolve(id, parent));
        // The change is made. A policy that cannot wind down only stays ready for more.
        let _ = (self.prepare)(cpus, in_use());
        Ok(())
    }

    fn write(&self, chosen: &Chosen, word: u8) {
        let writers = |word: u8| self.writers.get(usize::from(word));
        writers(chosen.written.swap(word, Relaxed)).map(|count| count.fetch_sub(1, Relaxed));
        writers(word).map(|count| count.fetch_add(1, Relaxed));
    }

    fn resolve(&self, group: GroupId, parent: Option<GroupId>) {
        let Some(chosen) = self.chosen.get(group) else {
            return;
        };
        let word = match chosen.written.load(Relaxed) {
            INHERIT => parent.map_or(0, |parent| self.effective(parent) as u8),
            word => word,
        };
        chosen.effective.store(word, Release);
    }
}

impl GroupObserver for InheritedSetting {
    fn group_added(&self, group: GroupId, parent: Option<GroupId>) -> Result {
        self.chosen
            .ensure(group)?
            .written
            .store(if group == GroupId::ROOT { 0 } else { INHERIT }, Relaxed);
        self.resolve(group, parent);
        Ok(())
    }

    fn group_joined(&self, group: GroupId, parent: GroupId) {
        self.resolve(group, Some(parent));
    }

    fn group_removed(&self, cpus: CpusLocked<'_>, hierarchy: &Hierarchy, group: GroupId) {
        if self
            .chosen
            .get(group)
            .is_some_and(|chosen| chosen.written.load(Relaxed) != INHERIT)
        {
            // Without memory for this, the word counts as in use until the id is freed.
            let _ = self.set(cpus, hierarchy, group, INHERIT);
        }
    }

    fn group_freed(&self, group: GroupId, _: GroupId) {
        if let Some(chosen) = self.chosen.get(group) {
            self.write(chosen, INHERIT);
        }
    }
}

struct Listed(&'static [&'static str]);

impl fmt::Display for Listed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|word| write!(f, ", {word}"))
    }
}
