// SPDX-License-Identifier: GPL-2.0-only
//! Who pays when nothing more can be freed: whoever fills the frames.

use pagewright_core::reclaim::Fillers;
use pagewright_core::text::Line;
use pagewright_core::{Dimension, GroupId, Order, Pfn};
use pagewright_sys::cgroup::Path;
use pagewright_sys::folio::Folio;
use pagewright_sys::rcu;
use pagewright_sys::request::{AllocRequest, Kill, OomLock};
use pagewright_sys::zone::frame_is_free;

use super::frames::FrameSet;
use crate::group::Group;
use crate::owner::{self, Owner};

/// What is in full frames.
pub(super) struct Survey {
    /// Of the groups that are confined to them, the one with the most pages there.
    pub(super) filler: Option<GroupId>,
    /// How many pages an exclusive group is owed, because others' are stuck in its frames.
    pub(super) owed: usize,
}

/// This reads every frame's record, and sleeps.
pub(super) fn survey(frames: &FrameSet) -> Survey {
    let (mut fillers, mut stuck, mut outside) = (Fillers::default(), 0, 0usize);
    let mut last = None;
    for pfn in frames
        .zones
        .windows(Pfn(0))
        .flat_map(|window| window.iter())
    {
        let owner = owner::of(pfn);
        // The owner's domain, if it is confined to the frames.
        let domain = match last {
            Some((known, domain)) if known == owner => domain,
            _ => {
                let confined = owner.group().filter(|&group| frames.confines(group));
                last.insert((owner, confined.map(Group::domain))).1
            }
        };
        match (frames.placement.contains(pfn, Order::PAGE), domain) {
            (true, _) if owner == Owner::INTRUDER => stuck += usize::from(!frame_is_free(pfn)),
            (true, None) => stuck += usize::from(Folio::movable_at(pfn).is_some()),
            // A confined group's page tables and other kernel pages have its record too.
            (true, Some(domain)) if !frame_is_free(pfn) => fillers.add(domain.id(), 1),
            (false, Some(domain)) if domain.is_under(frames.group) => {
                outside += usize::from(Folio::movable_at(pfn).is_some())
            }
            _ => {}
        }
    }
    Survey {
        filler: fillers.largest(),
        owed: if frames.is_withheld() {
            stuck.saturating_sub(outside)
        } else {
            0
        },
    }
}

/// Kills a process of the filler, or else of the group that needs the frames.
pub(super) fn kill(request: &AllocRequest<'_>, lock: &OomLock, frames: &FrameSet) -> Kill {
    let wanted = frames.placement.frames();
    let shares_frames = |group: Group| {
        rcu::read(|rcu| {
            group
                .frames(rcu)
                .is_some_and(|own| own.frames().overlaps(wanted))
        })
    };
    let (path, bins, colors) = (
        Path(frames.group.id()),
        wanted[Dimension::Bin],
        wanted[Dimension::Color],
    );
    let why = Line::new(format_args!(
        "Out of memory in cgroup {path} (bins {bins}, colours {colors})"
    ));
    let kill_under = |top: Group| {
        let eligible = |id| {
            Group::or_root(id).is_some_and(|group| group.is_under(top) && shares_frames(group))
        };
        request.kill(lock, eligible, &why)
    };
    let suspects = frames
        .state()
        .filler()
        .and_then(Group::get)
        .into_iter()
        .chain([frames.group]);
    suspects
        .map(kill_under)
        .find(|&outcome| outcome != Kill::Nobody)
        .unwrap_or(Kill::Nobody)
}
