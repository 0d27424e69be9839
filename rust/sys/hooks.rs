// SPDX-License-Identifier: GPL-2.0-only
//! Every call from Linux's memory management into Rust. [`export_hooks!`](crate::export_hooks)
//! gives the C symbols to one safe implementation of [`Hooks`].

use core::marker::PhantomData;
use core::ops::Range;
use core::ptr;

use kernel::ffi::{c_int, c_uint};
use kernel::prelude::*;
use pagewright_core::{Kind, Pfn};

use crate::c;
use crate::files::errno;
use crate::machine::CpusLocked;
use crate::request::{lend, without_runs, Pages, Picker, Request};
use crate::scope::SwapSlot;
use crate::zone::{kind_of, ZoneLock};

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
            // SAFETY: the zone is valid, and the shim uses the picker only during the call.
            self.page = unsafe {
                c::pagewright_isolate_picked(
                    self.zone,
                    self.order,
                    &mut lend(&mut without_runs(picker), 0),
                )
            };
        }
        !self.page.is_null()
    }
}

/// The hooks. Groups are css ids. Only those that say so may sleep.
pub trait Hooks {
    /// Serves a call of the page allocator. It may sleep if the request may.
    fn allocate(request: &Request<'_>) -> Option<Pages>;
    /// A block has joined a free list.
    fn block_added(zone: &mut ZoneLock<'_>, kind: Kind, order: usize, pfn: Pfn);
    /// A block has left a free list.
    fn block_removed(zone: &mut ZoneLock<'_>, kind: Kind, order: usize, pfn: Pfn);
    /// Whether this group's tasks must not be served from the per-CPU lists.
    fn constrains(group: usize) -> bool;
    /// Whether the page that is being freed at `pfn` must not go to the per-CPU lists.
    fn is_narrow(pfn: Pfn) -> bool;
    /// Whether that page was for a group with a placement.
    fn is_placed(pfn: Pfn) -> bool;
    /// Whether the folio at `pfn` may become part of a huge page of this group.
    fn may_collapse(pfn: Pfn, group: usize) -> bool;
    /// KSM merges only pages for which this is the same.
    fn merge_class(pfn: Pfn) -> u16;
    /// Whether a large folio must be split before it is moved.
    fn must_split(frames: Range<Pfn>) -> bool;
    /// A folio is about to be copied to `to`.
    fn moved(from: Range<Pfn>, to: Pfn);
    /// Picks a target, and returns false to leave that to Linux. Compaction is after a free block
    /// of order `goal`, or after as many as it can get.
    fn compact(job: &mut Compaction<'_>, pfn: Pfn, order: usize, goal: Option<usize>) -> bool;
    /// These frames stand for the slots from `first` on.
    fn swapped(frames: Range<Pfn>, first: SwapSlot);
    /// A swap area now has this many slots. It may sleep.
    fn swap_resized(area: usize, slots: usize) -> Result;
    /// A group has been made. It may sleep, as may all that follow.
    fn group_added(group: usize, parent: usize) -> Result;
    /// A group has no tasks or children left, and is being removed.
    fn group_removed(group: usize);
    /// A group's id is about to be reused. The group may never have been added.
    fn group_freed(group: usize);
    /// Memory has come or gone, or `incoming` is about to come.
    fn memory_changed(cpus: CpusLocked<'_>, incoming: Range<Pfn>) -> Result;
}

fn frames(pfn: Pfn, order: c_uint) -> Range<Pfn> {
    pfn..pfn + (1 << order)
}

/// The functions that the macro forwards to. Each trusts its caller in C to pass what the
/// declaration in `rust/shim` describes, in the context that [`Hooks`] describes.
#[doc(hidden)]
#[allow(clippy::missing_safety_doc)]
pub mod entry {
    use super::*;

    #[inline(always)]
    pub unsafe fn allocate<H: Hooks>(request: *mut c::pagewright_request) -> *mut c::page {
        // SAFETY: the request is the caller's own, on its stack.
        H::allocate(&unsafe { Request::new(request) }).map_or(ptr::null_mut(), Pages::into_raw)
    }

    #[inline(always)]
    pub unsafe fn block_added<H: Hooks>(zone: c_uint, pfn: Pfn, order: c_uint, mt: c_int) {
        if let Some(kind) = kind_of(mt) {
            // SAFETY: free lists change under their zone's lock, and never from inside a picker.
            H::block_added(&mut unsafe { ZoneLock::new(zone as usize) }, kind, order as usize, pfn);
        }
    }

    #[inline(always)]
    pub unsafe fn block_removed<H: Hooks>(zone: c_uint, pfn: Pfn, order: c_uint, mt: c_int) {
        if let Some(kind) = kind_of(mt) {
            // SAFETY: as in `block_added`.
            H::block_removed(
                &mut unsafe { ZoneLock::new(zone as usize) },
                kind,
                order as usize,
                pfn,
            );
        }
    }

    pub unsafe fn constrains<H: Hooks>(group: c_uint) -> bool {
        H::constrains(group as usize)
    }

    pub unsafe fn is_narrow<H: Hooks>(pfn: Pfn) -> bool {
        H::is_narrow(pfn)
    }

    pub unsafe fn is_placed<H: Hooks>(pfn: Pfn) -> bool {
        H::is_placed(pfn)
    }

    pub unsafe fn may_collapse<H: Hooks>(pfn: Pfn, group: c_uint) -> bool {
        H::may_collapse(pfn, group as usize)
    }

    pub unsafe fn merge_class<H: Hooks>(pfn: Pfn) -> c_int {
        H::merge_class(pfn).into()
    }

    pub unsafe fn must_split<H: Hooks>(pfn: Pfn, order: c_uint) -> bool {
        H::must_split(frames(pfn, order))
    }

    pub unsafe fn moved<H: Hooks>(from: Pfn, to: Pfn, order: c_uint) {
        H::moved(frames(from, order), to);
    }

    pub unsafe fn compaction_target<H: Hooks>(
        zone: *mut c::zone,
        pfn: Pfn,
        order: c_uint,
        goal: c_int,
        target: *mut *mut c::page,
    ) -> bool {
        let mut job = Compaction { zone, page: ptr::null_mut(), order, call: PhantomData };
        let decided = H::compact(&mut job, pfn, order as usize, usize::try_from(goal).ok());
        // SAFETY: `target` is the caller's variable.
        unsafe { target.write(job.page) };
        decided || !job.page.is_null()
    }

    pub unsafe fn swapped<H: Hooks>(pfn: Pfn, order: c_uint, area: c_uint, offset: usize) {
        H::swapped(frames(pfn, order), SwapSlot { area: area as usize, offset });
    }

    pub unsafe fn swap_resize<H: Hooks>(area: c_uint, slots: usize) -> c_int {
        errno(H::swap_resized(area as usize, slots))
    }

    pub unsafe fn group_added<H: Hooks>(group: c_uint, parent: c_uint) -> c_int {
        errno(H::group_added(group as usize, parent as usize))
    }

    pub unsafe fn group_removed<H: Hooks>(group: c_uint) {
        H::group_removed(group as usize);
    }

    pub unsafe fn group_freed<H: Hooks>(group: c_uint) {
        H::group_freed(group as usize);
    }

    pub unsafe fn memory_changes<H: Hooks>(start: Pfn, end: Pfn) -> c_int {
        // SAFETY: memory notifiers run inside `mem_hotplug_begin()`, which takes the lock.
        errno(H::memory_changed(unsafe { CpusLocked::new() }, start..end))
    }
}

/// Defines C functions that forward to those of an `entry` module.
#[doc(hidden)]
#[macro_export]
macro_rules! export {
    ($module:ident, $hooks:ty:
     $($symbol:ident = $entry:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        const _: () = {
            use $crate::c;
            $(
                /// # Safety
                ///
                /// Only the shims call this.
                #[no_mangle]
                unsafe extern "C" fn $symbol($($argument: $type),*) -> $result {
                    // SAFETY: the shims pass what the entry point expects.
                    unsafe { $crate::$module::entry::$entry::<$hooks>($($argument),*) }
                }
                // The definition and the C declaration must agree.
                const _: [unsafe extern "C" fn($($type),*) -> $result; 2] = [$symbol, c::$symbol];
            )*
        };
    };
}

/// Makes a type's implementation of [`Hooks`] the one that Linux calls.
#[macro_export]
macro_rules! export_hooks {
    ($hooks:ty) => {
        $crate::export! { hooks, $hooks:
            pagewright_hook_allocate = allocate(request: *mut c::pagewright_request) -> *mut c::page;
            pagewright_hook_block_added = block_added(zone: u32, pfn: usize, order: u32, mt: i32) -> ();
            pagewright_hook_block_removed =
                block_removed(zone: u32, pfn: usize, order: u32, mt: i32) -> ();
            pagewright_hook_constrains = constrains(group: u32) -> bool;
            pagewright_hook_is_narrow = is_narrow(pfn: usize) -> bool;
            pagewright_hook_is_placed = is_placed(pfn: usize) -> bool;
            pagewright_hook_may_collapse = may_collapse(pfn: usize, group: u32) -> bool;
            pagewright_hook_merge_class = merge_class(pfn: usize) -> i32;
            pagewright_hook_must_split = must_split(pfn: usize, order: u32) -> bool;
            pagewright_hook_moved = moved(from: usize, to: usize, order: u32) -> ();
            pagewright_hook_compaction_target = compaction_target(
                zone: *mut c::zone, pfn: usize, order: u32, goal: i32, target: *mut *mut c::page
            ) -> bool;
            pagewright_hook_swapped = swapped(pfn: usize, order: u32, area: u32, offset: usize) -> ();
            pagewright_hook_swap_resize = swap_resize(area: u32, slots: usize) -> i32;
            pagewright_hook_group_added = group_added(group: u32, parent: u32) -> i32;
            pagewright_hook_group_removed = group_removed(group: u32) -> ();
            pagewright_hook_group_freed = group_freed(group: u32) -> ();
            pagewright_hook_memory_changes = memory_changes(start: usize, end: usize) -> i32;
        }
    };
}
