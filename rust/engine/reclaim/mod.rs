// SPDX-License-Identifier: GPL-2.0-only
//! Makes room when a group's frames are full although the machine has memory.
//!
//! A placement has watermarks of its own. Allocations [`look`] at them now and then, and below the
//! low one a [`worker`] frees frames up to the high one. A task that finds none is a [`Waiter`]: it
//! does a bounded amount of the work itself, then waits, and at last has a process killed.

mod blocks;
pub(crate) mod crowding;
mod frames;
mod refill;
mod scan;
mod victim;
mod waiter;
pub(crate) mod worker;

use pagewright_core::reclaim::{Level, Watermarks};
use pagewright_core::GroupId;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::percpu::online_cpus;
use pagewright_sys::request::AllocRequest;
use pagewright_sys::zone_set::ZoneSet;

use crate::group::Group;
use frames::FrameSet;
pub(crate) use waiter::{Round, Waiter, Want};

/// Has room made ahead of a newcomer's first faults, which would otherwise have to make it themselves.
pub(crate) fn prepare_for(id: GroupId) {
    let frames = Group::or_root(id)
        .filter(|group| group.has_own_frames())
        .and_then(|group| FrameSet::of(group, ZoneSet::of_group(id)));
    let is_short = |it: &FrameSet| it.free(Level::default(), it.marks.low) < it.marks.low;
    if let Some(frames) = frames.filter(is_short) {
        frames.wake_in_background();
    }
}

/// Wakes the worker if few of the frames are free, and sets when to look again.
#[cold]
#[inline(never)]
pub(crate) fn look(request: &AllocRequest<'_>, group: Group) {
    if !group.has_own_frames() {
        return group.allow(Watermarks::LONGEST_WAIT);
    }
    let may_wake = request.gfp().has(Gfp::WAKE) || request.gfp().has(Gfp::BLOCK);
    let Some(frames) = may_wake
        .then(|| FrameSet::of(group, request.zones()))
        .flatten()
    else {
        return;
    };
    let free = frames.free(
        Level::default(),
        frames.marks.low + Watermarks::LONGEST_WAIT,
    );
    group.allow(frames.marks.next_look(free, online_cpus()));
    group.set_low_watermark(frames.marks.low);
    if free < frames.marks.low {
        frames.wake_in_background();
    }
}
