// SPDX-License-Identifier: GPL-2.0-only
//! A table by group, for state that allocations read.

use kernel::prelude::*;
use pagewright_core::GroupId;
use pagewright_sys::lazy::Chunk;

const CHUNK: usize = 64;

/// A value for each group id, which is read without a lock and never freed.
pub struct PerGroup<T: 'static>([Chunk<T, CHUNK>; GroupId::LIMIT / CHUNK]);

impl<T: Default> Default for PerGroup<T> {
    fn default() -> Self {
        PerGroup::new()
    }
}

impl<T: Default> PerGroup<T> {
    /// A table with no values yet.
    pub const fn new() -> Self {
        PerGroup([const { Chunk::new() }; GroupId::LIMIT / CHUNK])
    }

    /// The value for this id, if there is one.
    #[inline]
    pub fn get(&self, group: GroupId) -> Option<&'static T> {
        Some(&self.0.get(group.index() / CHUNK)?.get()?[group.index() % CHUNK])
    }

    /// Every id that has a value.
    pub fn ids(&self) -> impl Iterator<Item = GroupId> + '_ {
        let chunks = (0..self.0.len()).filter(|&chunk| self.0[chunk].get().is_some());
        chunks
            .flat_map(|chunk| chunk * CHUNK..(chunk + 1) * CHUNK)
            .map(|id| GroupId(id as u32))
    }

    /// The value for this id, allocated now if need be. This may sleep.
    pub fn ensure(&self, group: GroupId) -> Result<&'static T> {
        Ok(&self.0.get(group.index() / CHUNK).ok_or(ENOSPC)?.ensure()?[group.index() % CHUNK])
    }
}
