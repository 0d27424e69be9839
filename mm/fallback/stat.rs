// SPDX-License-Identifier: GPL-2.0-only
//! The policy's lines in `palloc.stat`.

use pagewright::cgroup::counters::Counters;
use pagewright::group::Group;
use pagewright_core::{GroupId, MigrateType};

use crate::logic::{Action, FallbackRequest, Level};

/// The lines of `palloc.stat`. The first four count the kernel's fallbacks at each [`Level`].
#[derive(Clone, Copy)]
pub enum Count {
    /// Fallbacks of user pages into the kernel's blocks.
    User = Level::Critical as isize + 1,
    /// Partly used blocks that the kernel took over.
    Claims,
    /// Fallbacks that went to a block with kernel pages in it.
    Steered,
    /// Blocks that the worker went through.
    Evacuations,
    /// Pages that it moved.
    Evacuated,
    /// Blocks that compaction passed over.
    Skipped,
    /// Thinly tainted blocks that went back to the users.
    Released,
}

/// See [`Count`].
pub static COUNTS: Counters<11> = Counters::new([
    "fallback_low",
    "fallback_medium",
    "fallback_high",
    "fallback_critical",
    "fallback_user",
    "fallback_claims",
    "fallback_steered",
    "fallback_evacuations",
    "fallback_evacuated",
    "fallback_compaction_skipped",
    "fallback_released",
]);

/// The root stands in for a group that has gone.
pub(crate) fn count(group: GroupId, key: usize, amount: usize) {
    COUNTS.add(
        Group::or_root(group).map_or(GroupId::ROOT, Group::id),
        key,
        amount,
    );
}

pub(crate) fn record(group: GroupId, request: &FallbackRequest, level: Level, action: Action) {
    let (claimed, steered) = match action {
        Action::Stop => return,
        Action::Linux | Action::Steal => (false, false),
        Action::Borrow(_) => (false, true),
        Action::Claim { steered, .. } => (true, steered),
    };
    count(
        group,
        if request.migratetype == MigrateType::Movable {
            Count::User as usize
        } else {
            level as usize
        },
        1,
    );
    if claimed {
        count(group, Count::Claims as usize, 1);
    }
    if steered {
        count(group, Count::Steered as usize, 1);
    }
}
