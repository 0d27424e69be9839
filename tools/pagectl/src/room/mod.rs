// SPDX-License-Identifier: GPL-2.0-only
//! Whether groups fit their frames. The kernel accepts frames that are too few for what a group
//! holds, and kills one of its processes once they are full.

mod capacity;
mod usage;

use std::cmp::Reverse;
use std::fmt;
use std::path::PathBuf;

use anyhow::Result;
use pagewright_core::{Frames, Set, MAX_FUNCTIONS};

use crate::cgroups::{subtree, Cgroups};
use crate::kernel::Dir;
use crate::memory::Memory;
use crate::model::Grants;
use crate::output::size;
use capacity::Capacities;
use usage::Meter;

/// The kernel keeps up to one in so many of a group's frames free.
const KEPT_FREE: u64 = 32;

/// Where a group's pages can be.
#[derive(Clone, Copy, PartialEq)]
struct Room {
    frames: Frames,
    nodes: Set,
}

impl Room {
    fn of(cgroups: &Cgroups, group: &Dir, grants: &Grants<'_>) -> Room {
        let cpuset = |group: &Dir| {
            let text = group.get("cpuset.mems.effective").ok()?;
            Set::parse(text.as_bytes(), 1 << MAX_FUNCTIONS).ok()
        };
        let nodes = cgroups.descent(group).iter().rev().find_map(cpuset);
        let nodes = nodes.unwrap_or(Set::below(1 << MAX_FUNCTIONS));
        Room { frames: grants.frames(&cgroups.path(group)), nodes }
    }

    fn within(&self, other: &Room) -> bool {
        self.frames.within(&other.frames) && (self.nodes - other.nodes).is_empty()
    }
}

/// Frames that are too few for the groups that are confined to them.
pub struct Shortage {
    /// The topmost group that has just these frames.
    group: PathBuf,
    /// The one that holds most, if that is another.
    largest: Option<PathBuf>,
    unreclaimable: u64,
    capacity: u64,
}

impl fmt::Display for Shortage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (needed, capacity) = (size(self.unreclaimable), size(self.capacity));
        write!(f, "the frames of {:?} have to hold {needed} that cannot be reclaimed", self.group)?;
        if let Some(largest) = &self.largest {
            write!(f, " (the largest part is that of {largest:?})")?;
        }
        write!(f, ", and their capacity is {capacity}")?;
        match self.unreclaimable <= self.capacity {
            true => write!(f, ", of which {} has to stay free", size(self.capacity / KEPT_FREE)),
            false => Ok(()),
        }
    }
}

/// The shortages under `grants`. With the grants from `before` a change, it gives only those that the
/// change brings about or makes worse, so that nothing stands in the way of a cure.
pub fn shortages(
    cgroups: &Cgroups,
    memory: &Memory,
    grants: &Grants<'_>,
    before: Option<&Grants<'_>>,
) -> Result<Vec<Shortage>> {
    let groups = subtree(&cgroups.root).into_iter();
    let groups: Vec<(Room, Dir)> = groups.map(|it| (Room::of(cgroups, &it, grants), it)).collect();
    let inside = |room: Room| groups.iter().filter(move |it| it.0.within(&room)).map(|it| &it.1);
    let mut rooms: Vec<(Room, &Dir)> = Vec::new();
    for (room, group) in &groups {
        if rooms.iter().all(|known| known.0 != *room) {
            rooms.push((*room, group));
        }
    }
    rooms.retain(|&(room, _)| {
        let had = |group: &Dir| before.map(|before| before.frames(&cgroups.path(group)));
        let loses_frames = |(own, group): &(Room, Dir)| {
            own.within(&room) && had(group).is_none_or(|had| !had.within(&room.frames))
        };
        room.frames != Frames::all(&memory.layout) && groups.iter().any(loses_frames)
    });
    if rooms.is_empty() {
        return Ok(Vec::new());
    }

    let (capacities, mut meter) = (Capacities::new(&memory.layout)?, Meter::new(cgroups)?);
    let mut found = Vec::new();
    for (room, top) in rooms {
        let capacity = capacities.of(&room.frames, &room.nodes);
        let share = capacity as f64 / capacities.total() as f64;
        let kernels = (meter.kernels() as f64 * share) as u64;
        let fits = |bytes: u64| bytes + kernels <= capacity - capacity / KEPT_FREE;
        // A cpuset that rules out all of the frames wins over them.
        if capacity == 0 || fits(meter.most()) {
            continue;
        }
        let each: Vec<_> = inside(room).map(|group| (meter.usage(group), group)).collect();
        let held = meter.unreclaimable(each.iter().map(|it| it.0));
        if held > 0 && !fits(held) {
            let largest =
                each.iter().min_by_key(|it| Reverse(meter.unreclaimable([it.0].into_iter())));
            found.push(Shortage {
                group: cgroups.path(top),
                largest: largest.filter(|it| it.1 != top).map(|it| cgroups.path(it.1)),
                unreclaimable: held + kernels,
                capacity,
            });
        }
    }
    Ok(found)
}
