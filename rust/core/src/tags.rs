// SPDX-License-Identifier: GPL-2.0-only
//! What stands for a group in the records of its pages.
//!
//! Linux gives a group's id out again as soon as the group is gone, while its pages live on as its
//! parent's. So records hold a *tag*, and the tag of a group that is gone leads to its parent's. Only
//! when the tags run out does anyone have to go through the records.

use core::sync::atomic::{AtomicU16, AtomicUsize, Ordering::Relaxed};

use crate::GroupId;

const COUNT: usize = GroupId::LIMIT;
/// In a tag's meaning, this marks the rest as another tag.
const RETIRED: u16 = COUNT as u16;

/// A number below [`GroupId::LIMIT`]. Tag 0 stands for id 0, which no group has.
pub type Tag = u16;

/// Anyone may read these without a lock. Changes must not run at the same time as one another.
pub struct Tags {
    of_group: [AtomicU16; COUNT],
    /// For each tag: 0 while it is not in use, a group's id, or [`RETIRED`] and an heir.
    meanings: [AtomicU16; COUNT],
    last: AtomicUsize,
}

impl Default for Tags {
    fn default() -> Tags {
        Tags::new()
    }
}

impl Tags {
    /// No group has a tag yet.
    pub const fn new() -> Tags {
        Tags {
            of_group: [const { AtomicU16::new(0) }; COUNT],
            meanings: [const { AtomicU16::new(0) }; COUNT],
            last: AtomicUsize::new(0),
        }
    }

    #[inline(always)]
    fn meaning(&self, tag: Tag) -> &AtomicU16 {
        &self.meanings[usize::from(tag) % COUNT]
    }

    /// A group's tag.
    #[inline(always)]
    pub fn of(&self, group: GroupId) -> Tag {
        self.of_group[group.index() % COUNT].load(Relaxed)
    }

    /// The group that has the pages with this tag now.
    #[inline(always)]
    pub fn group(&self, tag: Tag) -> GroupId {
        let mut id = self.meaning(tag).load(Relaxed);
        // The heir may be retired too by the time that it is read.
        while id & RETIRED != 0 {
            id = self.meaning(self.heir(tag)).load(Relaxed);
        }
        GroupId(id.into())
    }

    /// That group's own tag.
    #[cold]
    #[inline(never)]
    pub fn heir(&self, tag: Tag) -> Tag {
        let next = |&tag: &Tag| self.meaning(tag).load(Relaxed).checked_sub(RETIRED);
        let first = self.meaning(tag).load(Relaxed);
        let chain = core::iter::successors(Some(tag), next).take(COUNT);
        let heir = chain.last().unwrap_or(tag);
        // So that a deep hierarchy is climbed only once.
        if first & RETIRED != 0 && first != RETIRED | heir {
            let _ = self
                .meaning(tag)
                .compare_exchange(first, RETIRED | heir, Relaxed, Relaxed);
        }
        heir
    }

    /// Gives a new group a tag. False if none is left until [`Tags::recycle`].
    pub fn assign(&self, group: GroupId) -> bool {
        // A group with this id may have been refused after it got one.
        if self.meaning(self.of(group)).load(Relaxed) == group.0 as u16 {
            return true;
        }
        let last = self.last.load(Relaxed);
        let mut tags = (last + 1..COUNT).chain(1..=last);
        let Some(tag) = tags.find(|&tag| self.meanings[tag].load(Relaxed) == 0) else {
            return false;
        };
        self.meanings[tag].store(group.0 as u16, Relaxed);
        self.of_group[group.index() % COUNT].store(tag as Tag, Relaxed);
        self.last.store(tag, Relaxed);
        true
    }

    /// Hands a group's pages to its parent.
    pub fn retire(&self, group: GroupId, parent: GroupId) {
        let heir = self.of(parent);
        let tag = self.of_group[group.index() % COUNT].swap(heir, Relaxed);
        // A group can go before it has been given a tag.
        if self.meaning(tag).load(Relaxed) == group.0 as u16 {
            self.meaning(tag).store(RETIRED | heir, Relaxed);
        }
    }

    /// Frees the tags of all groups that are gone. Every record must hold its [`Tags::heir`] by now.
    pub fn recycle(&self) {
        for tag in &self.of_group {
            tag.store(self.heir(tag.load(Relaxed)), Relaxed);
        }
        let retired = self
            .meanings
            .iter()
            .filter(|it| it.load(Relaxed) & RETIRED != 0);
        retired.for_each(|meaning| meaning.store(0, Relaxed));
    }
}
