// SPDX-License-Identifier: GPL-2.0-only
//! How a policy crate keeps state of its own for each group.
//!
//! A crate declares a static [`Choice`], [`Counters`] or other [`Follower`], and passes it to
//! [`register`] from its initcall.

use core::fmt;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicU8};

use kernel::prelude::*;
use pagewright_core::hierarchy::ROOT;
use pagewright_core::text::{trim, Quoted};
use pagewright_sys::files::{Refusal, Write};
use pagewright_sys::lazy::{Chunk, Once};
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::refuse;

use crate::group::ID_LIMIT;
use crate::settings::{self, Settings};

/// Follows the life of every group. All of it runs under the settings mutex, and may sleep.
pub trait Follower: Sync {
    /// Resets the state for a new group, whose id may have been used before. The root's parent is
    /// 0. If the group is refused after all, nothing more is heard of it.
    fn group_added(&self, _group: usize, _parent: usize) -> Result {
        Ok(())
    }

    /// The group's directory is gone, and it has no tasks.
    fn group_removed(&self, _cpus: CpusLocked<'_>, _settings: &Settings, _group: usize) {}

    /// The group's id is about to be free. Its children have gone before it.
    fn group_freed(&self, _group: usize, _parent: usize) {}

    /// Memory has come or gone, or is about to come, which an error prevents.
    fn memory_changed(&self, _cpus: CpusLocked<'_>) -> Result {
        Ok(())
    }

    /// Prints lines of `palloc.stat` for a subtree, given its groups' ids.
    fn stat(&self, _subtree: &[usize], _out: &mut dyn fmt::Write) -> Result {
        Ok(())
    }
}

static FOLLOWERS: [Once<&'static dyn Follower>; 8] = [const { Once::new() }; 8];

/// Adds a follower for good, and tells it of the groups that exist.
pub fn register(follower: &'static dyn Follower) -> Result {
    settings::locked(|_, settings| {
        settings
            .top_down()?
            .iter()
            .try_for_each(|&(id, parent)| follower.group_added(id, parent))?;
        FOLLOWERS.iter().find(|place| place.get().is_none()).ok_or(ENOSPC)?.set(follower).map(drop)
    })
}

pub(crate) fn followers() -> impl Iterator<Item = &'static dyn Follower> {
    FOLLOWERS.iter().filter_map(|place| place.get().copied())
}

const CHUNK: usize = 64;

/// A value for each group id, which is read without a lock and never freed.
pub struct PerGroup<T: 'static>([Chunk<T, CHUNK>; ID_LIMIT / CHUNK]);

impl<T: Default> Default for PerGroup<T> {
    fn default() -> Self {
        PerGroup::new()
    }
}

impl<T: Default> PerGroup<T> {
    /// A table with no values yet.
    pub const fn new() -> Self {
        PerGroup([const { Chunk::new() }; ID_LIMIT / CHUNK])
    }

    /// The value for this id, if there is one.
    #[inline]
    pub fn get(&self, group: usize) -> Option<&'static T> {
        Some(&self.0.get(group / CHUNK)?.get()?[group % CHUNK])
    }

    /// The value for this id, allocated now if need be. This may sleep.
    pub fn ensure(&self, group: usize) -> Result<&'static T> {
        Ok(&self.0.get(group / CHUNK).ok_or(ENOSPC)?.ensure()?[group % CHUNK])
    }
}

struct Counts<const N: usize>([AtomicU64; N]);

impl<const N: usize> Default for Counts<N> {
    fn default() -> Self {
        Counts([const { AtomicU64::new(0) }; N])
    }
}

/// Lines of `palloc.stat`. A group's line includes its descendants, past and present.
pub struct Counters<const N: usize> {
    keys: [&'static str; N],
    counts: PerGroup<Counts<N>>,
}

impl<const N: usize> Counters<N> {
    /// A counter for each key.
    pub const fn new(keys: [&'static str; N]) -> Self {
        Counters { keys, counts: PerGroup::new() }
    }

    #[inline]
    fn counter(&self, group: usize, key: usize) -> Option<&AtomicU64> {
        self.counts.get(group)?.0.get(key)
    }

    /// Adds to the counter at index `key`, in any context.
    #[inline]
    pub fn add(&self, group: usize, key: usize, amount: usize) {
        self.counter(group, key).map(|counter| counter.fetch_add(amount as u64, Relaxed));
    }

    /// The group's own count, without its live descendants'.
    pub fn counted(&self, group: usize, key: usize) -> u64 {
        self.counter(group, key).map_or(0, |counter| counter.load(Relaxed))
    }
}

impl<const N: usize> Follower for Counters<N> {
    fn group_added(&self, group: usize, _: usize) -> Result {
        self.counts.ensure(group)?.0.iter().for_each(|counter| counter.store(0, Relaxed));
        Ok(())
    }

    fn group_freed(&self, group: usize, parent: usize) {
        (0..N).for_each(|key| self.add(parent, key, self.counted(group, key) as usize));
    }

    fn stat(&self, subtree: &[usize], out: &mut dyn fmt::Write) -> Result {
        let sum = |key| subtree.iter().map(|&id| self.counted(id, key)).fold(0, u64::wrapping_add);
        Ok((0..N).try_for_each(|key| writeln!(out, "{} {}", self.keys[key], sum(key)))?)
    }
}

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
pub struct Choice {
    words: &'static [&'static str],
    prepare: Prepare,
    chosen: PerGroup<Chosen>,
    /// The words that unprivileged writers have used since the last privileged write. They stay
    /// prepared, so that no such writer can have the whole machine surveyed over and over.
    lingering: AtomicU32,
}

impl Choice {
    /// A choice among at most 32 words.
    pub const fn new(words: &'static [&'static str], prepare: Prepare) -> Choice {
        assert!(!words.is_empty() && words.len() <= u32::BITS as usize);
        Choice { words, prepare, chosen: PerGroup::new(), lingering: AtomicU32::new(0) }
    }

    /// The index of the word that holds for a group, in any context.
    #[inline]
    pub fn effective(&self, group: usize) -> usize {
        self.chosen.get(group).map_or(0, |chosen| chosen.effective.load(Acquire).into())
    }

    /// Prints what was written.
    pub fn show(&self, group: usize, out: &mut dyn fmt::Write) -> Result {
        let written = self.chosen.get(group).ok_or(ENODEV)?.written.load(Relaxed);
        Ok(writeln!(out, "{}", self.words.get(usize::from(written)).unwrap_or(&"inherit"))?)
    }

    /// Prints the word that holds.
    pub fn show_effective(&self, group: usize, out: &mut dyn fmt::Write) -> Result {
        Ok(writeln!(out, "{}", self.words[self.effective(group)])?)
    }

    /// Takes a write. On the root, `inherit` brings back the first word.
    pub fn store(&self, write: &Write<'_>) -> Result<(), Refusal> {
        let Write { group, privileged, text } = *write;
        let written = match trim(text) {
            b"" | b"inherit" if group == ROOT => 0,
            b"" | b"inherit" => INHERIT,
            word => {
                self.words.iter().position(|known| known.as_bytes() == word).ok_or_else(|| {
                    refuse!(EINVAL, "{} is not one of inherit{}", Quoted(word), Listed(self.words))
                })? as u8
            }
        };
        Ok(settings::locked(|cpus, settings| {
            settings.check_live(group)?;
            let word = 1u32.checked_shl(written.into()).unwrap_or(0);
            let lingering = if privileged { 0 } else { self.lingering.load(Relaxed) | word };
            self.lingering.store(lingering, Relaxed);
            self.set(cpus, settings, group, written)
        })?)
    }

    fn set(&self, cpus: CpusLocked<'_>, settings: &Settings, group: usize, written: u8) -> Result {
        let groups = settings.top_down()?;
        let lingering = self.lingering.load(Relaxed);
        let in_use =
            || groups.iter().fold(lingering, |words, &(id, _)| words | 1 << self.effective(id));
        (self.prepare)(cpus, in_use() | 1u32.checked_shl(written.into()).unwrap_or(0))?;
        self.chosen.get(group).ok_or(ENODEV)?.written.store(written, Relaxed);
        groups.iter().for_each(|&(id, parent)| self.resolve(id, parent));
        // The change is made. A policy that cannot wind down only stays ready for more.
        let _ = (self.prepare)(cpus, in_use());
        Ok(())
    }

    fn resolve(&self, group: usize, parent: usize) {
        let Some(chosen) = self.chosen.get(group) else { return };
        let word = match chosen.written.load(Relaxed) {
            INHERIT => self.effective(parent) as u8,
            word => word,
        };
        chosen.effective.store(word, Release);
    }
}

impl Follower for Choice {
    fn group_added(&self, group: usize, parent: usize) -> Result {
        self.chosen.ensure(group)?.written.store(if group == ROOT { 0 } else { INHERIT }, Relaxed);
        self.resolve(group, parent);
        Ok(())
    }

    fn group_removed(&self, cpus: CpusLocked<'_>, settings: &Settings, group: usize) {
        if self.chosen.get(group).is_some_and(|chosen| chosen.written.load(Relaxed) != INHERIT) {
            // Without memory for this, the word counts as in use until the id is freed.
            let _ = self.set(cpus, settings, group, INHERIT);
        }
    }
}

struct Listed(&'static [&'static str]);

impl fmt::Display for Listed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|word| write!(f, ", {word}"))
    }
}
