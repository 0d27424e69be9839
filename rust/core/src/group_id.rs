// SPDX-License-Identifier: GPL-2.0-only
//! The name by which a cgroup is known.

use core::ops::{Index, IndexMut};

/// A group: the id of its `palloc` css. Linux keeps ids small, and gives one out again after its
/// group has been freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct GroupId(pub u32);

impl GroupId {
    /// The root's.
    pub const ROOT: GroupId = GroupId(1);
    /// A group is refused unless its id is below this, so that one fits in a page's owner record.
    pub const LIMIT: usize = 1 << 15;

    /// Its place in a table.
    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// Reads a number in which 0, which no css has, stands for no group.
    #[inline]
    pub fn unless_zero(id: u32) -> Option<GroupId> {
        (id != 0).then_some(GroupId(id))
    }
}

impl<T> Index<GroupId> for [T] {
    type Output = T;

    fn index(&self, id: GroupId) -> &T {
        &self[id.index()]
    }
}

impl<T> IndexMut<GroupId> for [T] {
    fn index_mut(&mut self, id: GroupId) -> &mut T {
        &mut self[id.index()]
    }
}
