// SPDX-License-Identifier: GPL-2.0-only
//! A policy's own lines in `palloc.stat`.

use core::fmt;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::GroupId;

use super::observer::GroupObserver;
use crate::per_group::PerGroup;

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
        Counters {
            keys,
            counts: PerGroup::new(),
        }
    }

    #[inline]
    fn counter(&self, group: GroupId, key: usize) -> Option<&AtomicU64> {
        self.counts.get(group)?.0.get(key)
    }

    /// Adds to the counter at index `key`, in any context.
    #[inline]
    pub fn add(&self, group: GroupId, key: usize, amount: usize) {
        self.counter(group, key)
            .map(|counter| counter.fetch_add(amount as u64, Relaxed));
    }

    /// The group's own count, without its live descendants'.
    pub fn counted(&self, group: GroupId, key: usize) -> u64 {
        self.counter(group, key)
            .map_or(0, |counter| counter.load(Relaxed))
    }
}

impl<const N: usize> GroupObserver for Counters<N> {
    fn group_added(&self, group: GroupId, _: Option<GroupId>) -> Result {
        self.counts
            .ensure(group)?
            .0
            .iter()
            .for_each(|counter| counter.store(0, Relaxed));
        Ok(())
    }

    fn group_freed(&self, group: GroupId, parent: GroupId) {
        (0..N).for_each(|key| self.add(parent, key, self.counted(group, key) as usize));
    }

    fn stat(&self, subtree: &[GroupId], out: &mut dyn fmt::Write) -> Result {
        let sum = |key| {
            subtree
                .iter()
                .map(|&id| self.counted(id, key))
                .fold(0, u64::wrapping_add)
        };
        Ok((0..N).try_for_each(|key| writeln!(out, "{} {}", self.keys[key], sum(key)))?)
    }
}
