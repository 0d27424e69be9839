// SPDX-License-Identifier: GPL-2.0-only
//! What the policies share: groups, their placements, and the upkeep of the guarantee.
//!
//! Lock order: `cgroup_mutex`, `cpus_read_lock`, the [`settings`] mutex, `zone->lock`.
//! Allocation and the making of room never take the settings mutex; they read what it has published
//! with RCU.

#![deny(unsafe_code)]

mod allocate;
mod errand;
mod fault;
pub mod files;
pub mod gather;
pub mod group;
pub mod indexes;
mod moves;
mod omit;
pub mod owner;
pub mod policy;
mod publish;
pub mod ranking;
mod room;
mod scan;
pub mod settings;

use core::ops::Range;

use kernel::prelude::*;
use pagewright_core::{Kind, Pfn};
use pagewright_sys::hooks::{Compaction, Hooks};
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::request::{Pages, Request};
use pagewright_sys::scope::SwapSlot;
use pagewright_sys::zone::ZoneLock;

use group::{Group, Mode};
use omit::Hook;

module! {
    type: Pagewright,
    name: "pagewright",
    description: "Chooses which physical pages a cgroup gets",
    license: "GPL v2",
}

struct Pagewright;

impl kernel::Module for Pagewright {
    fn init(_: &'static ThisModule) -> Result<Self> {
        settings::init()?;
        files::register()?;
        omit::register()?;
        Ok(Pagewright)
    }
}

pagewright_sys::export_hooks!(Pagewright);

/// This runs four times for each page, so all that it seldom does is out of line.
#[inline(always)]
fn block_changed<const FREE: bool>(zone: &mut ZoneLock<'_>, kind: Kind, order: usize, pfn: Pfn) {
    #[cold]
    #[inline(never)]
    fn with_ranker<const FREE: bool>(mut zone: ZoneLock<'_>, kind: Kind, order: usize, pfn: Pfn) {
        indexes::update::<FREE>(&mut zone, kind, order, pfn);
        ranking::active().inspect(|ranker| ranker.block_changed(&zone, kind, order, pfn, FREE));
    }

    if ranking::is_on() {
        with_ranker::<FREE>(zone.reborrow(), kind, order, pfn);
    } else {
        indexes::update::<FREE>(zone, kind, order, pfn);
    }
}

impl Hooks for Pagewright {
    #[inline(always)]
    fn allocate(request: &Request<'_>) -> Option<Pages> {
        match ranking::active() {
            None => allocate::serve(request),
            Some(ranker) => ranking::serve(ranker, request),
        }
    }

    #[inline(always)]
    fn block_added(zone: &mut ZoneLock<'_>, kind: Kind, order: usize, pfn: Pfn) {
        block_changed::<true>(zone, kind, order, pfn);
    }

    #[inline(always)]
    fn block_removed(zone: &mut ZoneLock<'_>, kind: Kind, order: usize, pfn: Pfn) {
        block_changed::<false>(zone, kind, order, pfn);
    }

    fn constrains(group: usize) -> bool {
        Group::get(group).is_some_and(|group| group.has(Mode::Open)) || ranking::active().is_some()
    }

    fn is_narrow(pfn: Pfn) -> bool {
        owner::of(pfn).is_narrow()
    }

    fn is_placed(pfn: Pfn) -> bool {
        owner::of(pfn).group().is_some_and(|group| group.has(Mode::Open))
    }

    fn may_collapse(pfn: Pfn, group: usize) -> bool {
        (!Hook::Collapse.is_in() || moves::may_collapse(pfn, group))
            && ranking::active().map_or(true, |ranker| ranker.may_collapse(pfn))
    }

    fn merge_class(pfn: Pfn) -> u16 {
        if Hook::Merge.is_in() {
            moves::merge_class(pfn)
        } else {
            0
        }
    }

    fn must_split(frames: Range<Pfn>) -> bool {
        owner::of_all(frames).is_none()
    }

    fn moved(from: Range<Pfn>, to: Pfn) {
        ranking::active().inspect(|ranker| ranker.moved(from.clone(), to));
        moves::moved(from, to);
    }

    fn compact(job: &mut Compaction<'_>, pfn: Pfn, order: usize, goal: Option<usize>) -> bool {
        Hook::Compaction.is_in() && moves::compact(job, pfn, order, goal)
    }

    fn swapped(frames: Range<Pfn>, first: SwapSlot) {
        moves::swapped(frames, first);
    }

    fn swap_resized(area: usize, slots: usize) -> Result {
        owner::resize_swap(area, slots)
    }

    fn group_added(group: usize, parent: usize) -> Result {
        settings::add_group(group, parent)
    }

    fn group_removed(group: usize) {
        settings::retire_group(group);
    }

    fn group_freed(group: usize) {
        settings::forget_group(group);
    }

    fn memory_changed(cpus: CpusLocked<'_>, incoming: Range<Pfn>) -> Result {
        settings::follow_memory(cpus, incoming)
    }
}
