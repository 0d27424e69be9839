// SPDX-License-Identifier: GPL-2.0-only
//! Who fills the frames, found in constant space, since memory is short when that is asked.

use crate::GroupId;

/// Counts pages by group. It is exact for up to [`Fillers::PLACES`] groups. With more, a newcomer
/// takes over the smallest count, so none is too high by more than that share of the total.
#[derive(Default)]
pub struct Fillers([(Option<GroupId>, usize); Fillers::PLACES]);

impl Fillers {
    /// How many groups are followed at once.
    pub const PLACES: usize = 32;

    /// Counts pages of a group.
    pub fn add(&mut self, group: GroupId, pages: usize) {
        let known = self.0.iter().position(|&(id, _)| id == Some(group));
        let smallest = || (0..Fillers::PLACES).min_by_key(|&place| self.0[place].1);
        let place = &mut self.0[known.or_else(smallest).unwrap_or(0)];
        *place = (Some(group), place.1 + pages);
    }

    /// The group with the most pages.
    pub fn largest(&self) -> Option<GroupId> {
        self.0.iter().max_by_key(|&&(_, pages)| pages)?.0
    }
}
