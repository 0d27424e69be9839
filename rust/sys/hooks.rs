// SPDX-License-Identifier: GPL-2.0-only
//! Every call from Linux's memory management into Rust. [`export_hooks!`](crate::export_hooks)
//! gives the C symbols to one safe implementation of [`Hooks`].

use core::marker::PhantomData;

use core::ptr;

use kernel::ffi::{c_int, c_uint};
use kernel::prelude::*;
use pagewright_core::lists::ListKey;
use pagewright_core::{Found, GroupId, ListType, MigrateType, Order, Pfn, PfnRange};

use crate::c;
use crate::ffi::errno;
use crate::machine::{CpusLocked, GEOMETRY};
use crate::rcu::Reading;
use crate::request::{lend, without_runs, AllocRequest, Pages, Picker, NO_KEY};
use crate::scope::SwapSlot;
use crate::zone::{list_type, ZoneId, ZoneLock};

/// Compaction's need for a place to move one folio to.
///
/// # Invariants
///
/// `zone` is valid, and `page` is null or a block of `order` that has left its free lists.
pub struct Compaction<'a> {
    zone: *mut c::zone,
    page: *mut c::page,
    order: c_uint,
    call: PhantomData<&'a ()>,
}

impl Compaction<'_> {
    /// Takes the target that `picker` chooses in the folio's zone, and tells whether there is one.
    pub fn pick(&mut self, picker: impl Picker) -> bool {
        if self.page.is_null() {
            // SAFETY: the zone is valid, and the helper uses the picker only during the call.
            self.page = unsafe {
                c::pagewright_isolate_picked(
                    self.zone,
                    self.order,
                    &mut lend(&mut without_runs(picker), NO_KEY),
                )
            };
        }
        !self.page.is_null()
    }
}

/// What compaction is for.
#[derive(Clone, Copy)]
pub enum Need {
    /// For as many free pageblocks as it can get. So many per cent of the free pages are in none.
    Upkeep(u32),
    /// For a block of this order.
    Block(Order),
    /// The same, and without one a process is killed.
    Vital(Order),
}

/// Where a freed page goes.
#[derive(Clone, Copy)]
pub enum Destination {
    /// To Linux's per-CPU lists.
    Linux,
    /// To the zone's free lists.
    Zone,
    /// To a placement's per-CPU lists if it is a single page and there is room, or else to the zone.
    Lists(ListKey),
}

/// A step of memory hotplug.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// The zone spans the frames, which are about to be freed into it.
    Coming,
    /// They have been.
    Came,
    /// They may be about to go.
    Leaving,
    /// They have gone, or are not coming after all.
    Gone,
}

/// What happens to which frames.
#[derive(Clone, Copy)]
pub struct Hotplug {
    /// What happens.
    pub step: Step,
    /// Their zone.
    pub zone: ZoneId,
    /// The frames, in whole windows.
    pub frames: PfnRange,
}

/// The hooks. Only those that say so may sleep.
pub trait Hooks {
    /// Serves a call of the page allocator. It may sleep if the request may.
    fn allocate(request: &AllocRequest<'_>) -> Option<Pages>;
    /// A block has joined a free list.
    fn block_added(zone: ZoneLock<'_>, list: ListType, order: Order, pfn: Pfn);
    /// A block has left a free list.
    fn block_removed(zone: ZoneLock<'_>, list: ListType, order: Order, pfn: Pfn);
    /// The next run of up to `pages` for Linux's per-CPU list, as a frame and the order around it.
    /// Linux would take from `first`. With none, it fills the rest of the list by itself.
    fn next_run(
        zone: &ZoneLock<'_>,
        group: GroupId,
        list: MigrateType,
        first: Found,
        pages: usize,
    ) -> Option<(Found, Order)>;
    /// Whether this group's tasks must not be served from the per-CPU lists.
    fn constrains(group: GroupId) -> bool;
    /// The block at `pfn` is being freed, and Linux would keep it on a per-CPU list.
    fn freed(rcu: Reading<'_>, pfn: Pfn, order: Order) -> Destination;
    /// Whether the group's frames have a block of this order, free or not.
    fn fits(group: GroupId, order: Order, is_sheltered: bool) -> bool;
    /// Whether the pageblock at `pfn` has a placed page that compaction has nowhere to move to.
    fn holds_block(zone: ZoneId, pfn: Pfn) -> bool;
    /// Whether proactive compaction for blocks of this order should leave a node alone for now.
    /// It `is_asked_for` if an administrator has just started it.
    fn postpones(node: usize, order: Order, is_asked_for: bool) -> bool;
    /// Whether the folio at `pfn` may become part of a huge page of this group.
    fn may_collapse(pfn: Pfn, group: GroupId) -> bool;
    /// KSM merges only pages for which this is the same.
    fn merge_class(pfn: Pfn) -> u32;
    /// Whether a large folio must be split before it is moved.
    fn must_split(frames: PfnRange) -> bool;
    /// A folio is about to be copied to `to`.
    fn moved(from: PfnRange, to: Pfn);
    /// Picks a target, and returns false to leave that to Linux.
    fn compact(job: &mut Compaction<'_>, pfn: Pfn, need: Need) -> bool;
    /// Whether the page at `pfn` has a preference that its program chose.
    fn is_scattered(pfn: Pfn) -> bool;
    /// Takes that away, before the page is pinned for long.
    fn drop_preference(pfn: Pfn);
    /// These frames stand for the slots from `first` on.
    fn swapped(frames: PfnRange, first: SwapSlot);
    /// A swap area now has this many slots. It may sleep.
    fn swap_resized(area: usize, slots: usize) -> Result;
    /// Runs a worker that [`crate::worker::wake`] has woken. It may sleep.
    fn reclaim(group: GroupId);
    /// A group has been made. It may sleep, as may all that follow. This one and the next two run
    /// under `cgroup_mutex`, for which every `mkdir` and every move of a task waits.
    fn group_added(group: GroupId, parent: GroupId) -> Result;
    /// Tasks have been moved into a group, while some group has a placement.
    fn group_entered(group: GroupId);
    /// A group has no tasks or children left, and is being removed. True has
    /// [`Hooks::group_settles`] called before `rmdir` returns.
    fn group_removed(group: GroupId) -> bool;
    /// Does what making or removing a group has left to do. After an error a worker tries once more.
    fn group_settles(group: GroupId) -> Result;
    /// A group's id is about to be reused. The group may never have been added.
    fn group_freed(group: GroupId);
    /// Memory is coming or going. An error keeps it from [coming](Step::Coming).
    fn memory_changes(cpus: CpusLocked<'_>, change: Hotplug) -> Result;
}

/// The functions that the macro forwards to. Each trusts its caller in C to pass what the
/// declaration in `rust/helpers` describes, in the context that [`Hooks`] describes.
#[doc(hidden)]
#[allow(clippy::missing_safety_doc)]
pub mod entry {
    use super::*;

    #[inline(always)]
    pub unsafe fn allocate<H: Hooks>(request: *mut c::pagewright_request) -> *mut c::page {
        // SAFETY: the request is the caller's own, on its stack.
        H::allocate(&unsafe { AllocRequest::new(request) }).map_or(ptr::null_mut(), Pages::into_raw)
    }

    #[inline(always)]
    pub unsafe fn block_added<H: Hooks>(zone: c_uint, pfn: usize, order: c_uint, mt: c_int) {
        // SAFETY: free lists change under their zone's lock, and never while a proof is in use.
        H::block_added(
            unsafe { ZoneLock::new(zone as usize) },
            list_type(mt),
            Order(order),
            Pfn(pfn),
        );
    }

    #[inline(always)]
    pub unsafe fn block_removed<H: Hooks>(zone: c_uint, pfn: usize, order: c_uint, mt: c_int) {
        // SAFETY: as in `block_added`.
        H::block_removed(
            unsafe { ZoneLock::new(zone as usize) },
            list_type(mt),
            Order(order),
            Pfn(pfn),
        );
    }

    pub unsafe fn next_run<H: Hooks>(
        zone: c_uint,
        group: c_uint,
        mt: c_int,
        pages: c_uint,
        choice: *mut c::pagewright_choice,
    ) -> bool {
        // SAFETY: `rmqueue_bulk()` holds the zone's lock, and no proof is in use. `choice` is its
        // variable, in which it has filled in these two members.
        let (zone, block, order) = unsafe {
            (
                ZoneLock::new(zone as usize),
                Pfn((*choice).block),
                Order((*choice).order),
            )
        };
        let first = Found {
            block,
            order,
            frame: block,
        };
        let find = |list| H::next_run(&zone, GroupId(group), list, first, pages as usize);
        // SAFETY: `choice` is the caller's variable.
        unsafe { crate::withheld::entry::answer(list_type(mt).usable().and_then(find), choice) }
    }

    pub unsafe fn constrains<H: Hooks>(group: c_uint) -> bool {
        H::constrains(GroupId(group))
    }

    #[inline(always)]
    pub unsafe fn freed<H: Hooks>(pfn: usize, order: c_uint) -> u64 {
        // SAFETY: the helpers ask in a read-side critical section.
        match H::freed(unsafe { Reading::new() }, Pfn(pfn), Order(order)) {
            Destination::Linux => NO_KEY,
            Destination::Zone => c::PAGEWRIGHT_KEY_ZONE.into(),
            Destination::Lists(key) => key.get(),
        }
    }

    pub unsafe fn fits<H: Hooks>(group: c_uint, order: c_uint, sheltered: bool) -> bool {
        H::fits(GroupId(group), Order(order), sheltered)
    }

    pub unsafe fn holds_block<H: Hooks>(pfn: usize, zone: c_uint) -> bool {
        H::holds_block(ZoneId(zone as usize), Pfn(pfn))
    }

    pub unsafe fn postpones<H: Hooks>(node: c_uint, order: c_uint, asked: bool) -> bool {
        H::postpones(node as usize, Order(order), asked)
    }

    pub unsafe fn may_collapse<H: Hooks>(pfn: usize, group: c_uint) -> bool {
        H::may_collapse(Pfn(pfn), GroupId(group))
    }

    pub unsafe fn merge_class<H: Hooks>(pfn: usize) -> c_int {
        H::merge_class(Pfn(pfn)) as c_int
    }

    pub unsafe fn must_split<H: Hooks>(pfn: usize, order: c_uint) -> bool {
        H::must_split(Pfn(pfn).block(Order(order)))
    }

    pub unsafe fn moved<H: Hooks>(from: usize, to: usize, order: c_uint) {
        H::moved(Pfn(from).block(Order(order)), Pfn(to));
    }

    pub unsafe fn compaction_target<H: Hooks>(
        zone: *mut c::zone,
        pfn: usize,
        order: c_uint,
        why: *const c::pagewright_compaction,
        target: *mut *mut c::page,
    ) -> bool {
        let mut job = Compaction {
            zone,
            page: ptr::null_mut(),
            order,
            call: PhantomData,
        };
        // SAFETY: `why` is the caller's variable.
        let why = unsafe { &*why };
        let need = match why.goal.try_into().map(Order) {
            Err(_) => Need::Upkeep(why.fragmentation),
            Ok(goal) if why.last_resort => Need::Vital(goal),
            Ok(goal) => Need::Block(goal),
        };
        let decided = H::compact(&mut job, Pfn(pfn), need);
        // SAFETY: `target` is the caller's variable.
        unsafe { target.write(job.page) };
        decided || !job.page.is_null()
    }

    pub unsafe fn is_scattered<H: Hooks>(pfn: usize) -> bool {
        H::is_scattered(Pfn(pfn))
    }

    pub unsafe fn drop_preference<H: Hooks>(pfn: usize) {
        H::drop_preference(Pfn(pfn));
    }

    pub unsafe fn swapped<H: Hooks>(pfn: usize, order: c_uint, area: c_uint, offset: usize) {
        H::swapped(
            Pfn(pfn).block(Order(order)),
            SwapSlot {
                area: area as usize,
                offset,
            },
        );
    }

    pub unsafe fn swap_resize<H: Hooks>(area: c_uint, slots: usize) -> c_int {
        errno(H::swap_resized(area as usize, slots))
    }

    pub unsafe fn reclaim<H: Hooks>(group: c_uint) {
        H::reclaim(GroupId(group));
    }

    pub unsafe fn group_added<H: Hooks>(group: c_uint, parent: c_uint) -> c_int {
        errno(H::group_added(GroupId(group), GroupId(parent)))
    }

    pub unsafe fn group_entered<H: Hooks>(group: c_uint) {
        H::group_entered(GroupId(group));
    }

    pub unsafe fn group_removed<H: Hooks>(group: c_uint) -> bool {
        H::group_removed(GroupId(group))
    }

    pub unsafe fn group_settles<H: Hooks>(group: c_uint) -> c_int {
        errno(H::group_settles(GroupId(group)))
    }

    pub unsafe fn group_freed<H: Hooks>(group: c_uint) {
        H::group_freed(GroupId(group));
    }

    pub unsafe fn memory_changes<H: Hooks>(
        step: c_uint,
        zone: c_uint,
        start: usize,
        end: usize,
    ) -> c_int {
        let step = match step {
            c::PAGEWRIGHT_COMING => Step::Coming,
            c::PAGEWRIGHT_CAME => Step::Came,
            c::PAGEWRIGHT_LEAVING => Step::Leaving,
            _ => Step::Gone,
        };
        let frames = Pfn(start).align_down(GEOMETRY.max_order).until(Pfn(end));
        let change = Hotplug {
            step,
            zone: ZoneId(zone as usize),
            frames,
        };
        // SAFETY: memory notifiers run inside `mem_hotplug_begin()`, which takes the lock.
        let outcome = H::memory_changes(unsafe { CpusLocked::new() }, change);
        if step == Step::Coming {
            errno(outcome)
        } else {
            0
        }
    }
}

/// Makes a type's implementation of [`Hooks`] the one that Linux calls.
#[macro_export]
macro_rules! export_hooks {
    ($hooks:ty) => {
        $crate::export! { entry: $crate::hooks::entry, c: $crate::c, hooks: $hooks;
            pagewright_hook_allocate = allocate(request: *mut c::pagewright_request) -> *mut c::page;
            pagewright_hook_block_added = block_added(zone: u32, pfn: usize, order: u32, mt: i32) -> ();
            pagewright_hook_block_removed =
                block_removed(zone: u32, pfn: usize, order: u32, mt: i32) -> ();
            pagewright_hook_next_run = next_run(
                zone: u32, group: u32, mt: i32, pages: u32, choice: *mut c::pagewright_choice
            ) -> bool;
            pagewright_hook_constrains = constrains(group: u32) -> bool;
            pagewright_hook_freed = freed(pfn: usize, order: u32) -> u64;
            pagewright_hook_fits = fits(group: u32, order: u32, sheltered: bool) -> bool;
            pagewright_hook_holds_block = holds_block(pfn: usize, zone: u32) -> bool;
            pagewright_hook_postpones = postpones(node: u32, order: u32, asked: bool) -> bool;
            pagewright_hook_may_collapse = may_collapse(pfn: usize, group: u32) -> bool;
            pagewright_hook_merge_class = merge_class(pfn: usize) -> i32;
            pagewright_hook_must_split = must_split(pfn: usize, order: u32) -> bool;
            pagewright_hook_moved = moved(from: usize, to: usize, order: u32) -> ();
            pagewright_hook_compaction_target = compaction_target(
                zone: *mut c::zone, pfn: usize, order: u32, why: *const c::pagewright_compaction,
                target: *mut *mut c::page
            ) -> bool;
            pagewright_hook_is_scattered = is_scattered(pfn: usize) -> bool;
            pagewright_hook_drop_preference = drop_preference(pfn: usize) -> ();
            pagewright_hook_swapped = swapped(pfn: usize, order: u32, area: u32, offset: usize) -> ();
            pagewright_hook_swap_resize = swap_resize(area: u32, slots: usize) -> i32;
            pagewright_hook_reclaim = reclaim(group: u32) -> ();
            pagewright_hook_group_added = group_added(group: u32, parent: u32) -> i32;
            pagewright_hook_group_entered = group_entered(group: u32) -> ();
            pagewright_hook_group_removed = group_removed(group: u32) -> bool;
            pagewright_hook_group_settles = group_settles(group: u32) -> i32;
            pagewright_hook_group_freed = group_freed(group: u32) -> ();
            pagewright_hook_memory_changes =
                memory_changes(step: u32, zone: u32, start: usize, end: usize) -> i32;
        }
    };
}
