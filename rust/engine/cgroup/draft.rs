// SPDX-License-Identifier: GPL-2.0-only
//! Placements that a task builds while it holds no lock.
//!
//! They are charged to its memory cgroup, where a charge can sleep for seconds, and one write can need
//! some for each group of a subtree. So an attempt at a change only *orders* those that it lacks, and
//! fails. The task then builds them, and tries again.

use kernel::prelude::*;
use pagewright_core::{
    share, Frames, GroupId, Layout, Placement, PresentClasses, Shared, Spread, Table,
};
use pagewright_sys::machine::{cond_resched, task_is_dying};

use crate::group::Placements;

/// The frames of a placement, and the order in which it deals them out.
pub(super) type Outline = (Frames, Spread);

/// What a placement is laid over.
pub(super) type Ground = (Shared<Layout>, Shared<PresentClasses>);

/// See the module's description.
#[derive(Default)]
pub(super) struct Draft {
    /// Each for one place among a group's placements.
    orders: Table<(GroupId, usize, Outline, Ground)>,
    built: Table<Option<Placements>>,
}

impl Draft {
    pub(super) fn order(
        &mut self,
        group: GroupId,
        place: usize,
        outline: Outline,
        ground: Ground,
    ) -> Result {
        Ok(self.orders.push((group, place, outline, ground))?)
    }

    pub(super) fn has_orders(&self) -> bool {
        !self.orders.is_empty()
    }

    /// What has been built for a group.
    pub(super) fn built(&self, group: GroupId) -> Option<&Placements> {
        self.built.get(group.index())?.as_ref()
    }

    /// Builds what has been ordered. This fails if the task is killed.
    pub(super) fn build(&mut self) -> Result {
        for (group, place, (frames, spread), (layout, present)) in
            core::mem::take(&mut self.orders).iter()
        {
            if task_is_dying() {
                return Err(EINTR);
            }
            let placement = share(Placement::new(layout, present, *frames, *spread)?)?;
            self.built
                .entry(group.index())?
                .get_or_insert_with(Default::default)[*place] = Some(placement);
            cond_resched();
        }
        Ok(())
    }
}
