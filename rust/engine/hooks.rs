// SPDX-License-Identifier: GPL-2.0-only
//! Linux's calls, each passed on to the module that deals with it.

use kernel::prelude::*;
use pagewright_core::{Found, GroupId, ListType, MigrateType, Order, Pfn, PfnRange};
use pagewright_sys::hooks::{Compaction, Destination, Hooks, Hotplug, Need};
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::rcu::Reading;
use pagewright_sys::request::{AllocRequest, Pages};
use pagewright_sys::scope::SwapSlot;
use pagewright_sys::zone::{Zone, ZoneId, ZoneLock};

use crate::alloc::{self, balance, lists};
use crate::cgroup::{hotplug, lifetime};
use crate::fault_inject::Hook;
use crate::group::Group;
use crate::indexes::INDEXES;
use crate::migrate::by_linux;
use crate::{mirror, owner, ranker, reclaim, withheld};

struct Engine;

pagewright_sys::export_hooks!(Engine);

impl Hooks for Engine {
    #[inline(always)]
    fn allocate(request: &AllocRequest<'_>) -> Option<Pages> {
        alloc::serve(request)
    }

    #[inline(always)]
    fn block_added(zone: ZoneLock<'_>, list: ListType, order: Order, pfn: Pfn) {
        mirror::report::<true>(&INDEXES, zone, list, order, pfn);
    }

    #[inline(always)]
    fn block_removed(zone: ZoneLock<'_>, list: ListType, order: Order, pfn: Pfn) {
        mirror::report::<false>(&INDEXES, zone, list, order, pfn);
    }

    #[inline(always)]
    fn next_run(
        zone: &ZoneLock<'_>,
        group: GroupId,
        list: MigrateType,
        first: Found,
        pages: usize,
    ) -> Option<(Found, Order)> {
        balance::next_run(zone, group, list, first, pages)
    }

    fn constrains(group: GroupId) -> bool {
        Group::or_root(group).is_some_and(Group::has_own_frames) || ranker::active().is_some()
    }

    #[inline(always)]
    fn freed(rcu: Reading<'_>, pfn: Pfn, order: Order) -> Destination {
        lists::destination(rcu, pfn, order)
    }

    fn fits(group: GroupId, order: Order, is_sheltered: bool) -> bool {
        !Hook::Collapse.is_in() || by_linux::fits(group, order, is_sheltered)
    }

    fn holds_block(zone: ZoneId, pfn: Pfn) -> bool {
        Hook::Compaction.is_in()
            && Zone::with_id(zone).is_some_and(|zone| by_linux::holds_block(zone, pfn))
    }

    fn postpones(node: usize, order: Order, is_asked_for: bool) -> bool {
        withheld::is_active() && !withheld::filters(order)
            || !is_asked_for && reclaim::crowding::breaks_up_huge_pages(node)
    }

    fn may_collapse(pfn: Pfn, group: GroupId) -> bool {
        (!Hook::Collapse.is_in() || by_linux::may_collapse(pfn, group))
            && ranker::active().map_or(true, |ranker| ranker.may_collapse(pfn))
    }

    fn merge_class(pfn: Pfn) -> u32 {
        if Hook::Merge.is_in() {
            by_linux::merge_class(pfn)
        } else {
            0
        }
    }

    fn must_split(frames: PfnRange) -> bool {
        owner::of_all(frames).is_none()
    }

    fn moved(from: PfnRange, to: Pfn) {
        ranker::active().inspect(|ranker| ranker.moved(from, to));
        by_linux::moved(from, to);
    }

    fn compact(job: &mut Compaction<'_>, pfn: Pfn, need: Need) -> bool {
        Hook::Compaction.is_in() && by_linux::compact(job, pfn, need)
    }

    fn is_scattered(pfn: Pfn) -> bool {
        by_linux::is_scattered(pfn)
    }

    fn drop_preference(pfn: Pfn) {
        by_linux::drop_preference(pfn);
    }

    fn swapped(frames: PfnRange, first: SwapSlot) {
        by_linux::swapped(frames, first);
    }

    fn swap_resized(area: usize, slots: usize) -> Result {
        owner::resize_swap(area, slots)
    }

    fn reclaim(group: GroupId) {
        reclaim::worker::run(group);
    }

    fn group_added(group: GroupId, parent: GroupId) -> Result {
        lifetime::add_group(group, parent)
    }

    fn group_entered(group: GroupId) {
        reclaim::prepare_for(group);
    }

    fn group_removed(group: GroupId) -> bool {
        lifetime::remove_group(group)
    }

    fn group_settles(group: GroupId) -> Result {
        lifetime::settle_group(group)
    }

    fn group_freed(group: GroupId) {
        lifetime::forget_group(group);
    }

    fn memory_changes(cpus: CpusLocked<'_>, change: Hotplug) -> Result {
        hotplug::follow_memory(cpus, change)
    }
}
