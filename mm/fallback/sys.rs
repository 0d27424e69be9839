// SPDX-License-Identifier: GPL-2.0-only
//! The page allocator's fallback, compaction's choice of source, and whole pageblocks.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};

use kernel::error::to_result;
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;
use pagewright_core::{GroupId, ListType, MigrateType, Order, Pfn, PfnRange};
use pagewright_sys::ffi::{erase, unerase};
use pagewright_sys::folio::FolioList;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::zone::{list_type, migratetype_number, pageblock_order, ZoneLock};

use crate::logic::{Action, Evacuation, FallbackRequest, Level, PageState, Policy, Rescan, Scan};

pagewright_sys::bindings!();

/// The hooks. Only the last may sleep.
pub trait FallbackHooks {
    /// Linux has taken a kernel page from a pageblock of another migratetype.
    fn tainted(zone: &mut ZoneLock<'_>, pfn: Pfn);
    /// Decides a fallback that this group has caused. `None` leaves it to Linux.
    fn decide(
        zone: &mut ZoneLock<'_>,
        group: GroupId,
        request: &FallbackRequest,
    ) -> Option<(Policy, Level, Action)>;
    /// Whether this group's compaction passes over a pageblock. It is after a free block of order
    /// `goal`, or after as many as it can get.
    fn skips(group: GroupId, pfn: Pfn, goal: Option<Order>) -> bool;
    /// Whether proactive compaction should wait for its next turn.
    fn postpones() -> bool;
    /// Whether this group's task compacts for a free block of order `goal` although Linux would defer
    /// that. It `tries_hard` if it has `__GFP_RETRY_MAYFAIL`, as for hugetlb.
    fn insists(group: GroupId, goal: Order, tries_hard: bool) -> bool;
    /// Whether the zone's per-CPU lists are drained before such a task compacts synchronously.
    fn drains(group: GroupId, goal: Order, tries_hard: bool) -> bool;
    /// How it goes on when the scanners have then met.
    fn rescan(group: GroupId, goal: Order, scan: Scan) -> Option<Rescan>;
    /// The worker, which runs after [`wake_worker`].
    fn work();
}

/// The migratetype of the pageblock around a frame. One that is not online counts as isolated.
pub fn pageblock_type(pfn: Pfn) -> ListType {
    // SAFETY: the helper accepts any frame.
    list_type(unsafe { c::pagewright_fallback_migratetype(pfn.0) })
}

/// Gives the partly used pageblock that starts at `pfn` to `migratetype`, and tells whether it could.
pub fn relabel(zone: &mut ZoneLock<'_>, pfn: Pfn, migratetype: MigrateType) -> bool {
    let zone = zone.as_raw();
    // SAFETY: the zone's lock is held, and the helper checks the rest. The hooks that it calls make
    // proofs of their own, and ours is borrowed exclusively meanwhile.
    !zone.is_null()
        && unsafe { c::pagewright_fallback_relabel(zone, pfn.0, migratetype_number(migratetype)) }
}

/// Gives a look at each page of the pageblock around a frame, by its offset. Pages that are not
/// there show nothing.
pub fn page_states(pfn: Pfn) -> impl Fn(usize) -> PageState {
    let order = pageblock_order();
    // SAFETY: the helper accepts any frame.
    let first = unsafe { c::pagewright_fallback_online_page(pfn.align_down(order).0) };
    move |offset: usize| {
        if first.is_null() || offset >= order.pages() {
            return PageState::default();
        }
        // SAFETY: a pageblock lies within one section, so each of its pages has a struct.
        let state = unsafe { c::pagewright_fallback_page_state(first, offset) };
        let has = |flag: u32| state.flags & flag != 0;
        PageState {
            free: u32::try_from(state.free_order).ok().map(Order),
            lru: has(c::PAGEWRIGHT_PAGE_LRU),
            slab: has(c::PAGEWRIGHT_PAGE_SLAB),
            page_table: has(c::PAGEWRIGHT_PAGE_TABLE),
            reserved: has(c::PAGEWRIGHT_PAGE_RESERVED),
            has_mapping: has(c::PAGEWRIGHT_PAGE_MAPPING),
            hugetlb: has(c::PAGEWRIGHT_PAGE_HUGETLB),
            referenced: has(c::PAGEWRIGHT_PAGE_REFERENCED),
        }
    }
}

/// The caller must not wait, and wakes kswapd if memory is short.
pub const GFP_NOWAIT: Gfp = Gfp(c::PAGEWRIGHT_GFP_NOWAIT);
/// The emergency reserves are out of bounds.
pub const GFP_NOMEMALLOC: Gfp = Gfp(c::PAGEWRIGHT_GFP_NOMEMALLOC);

/// A folio that is about to be migrated.
///
/// # Invariants
///
/// It is isolated, and stays so for `'a`.
pub struct Source<'a>(*mut c::folio, PhantomData<&'a ()>);

/// A new folio, which is freed unless a migration takes it.
///
/// # Invariants
///
/// This value owns the only reference. The folio has the order of the [`Source`] with the same `'a`.
pub struct Target<'a>(NonNull<c::folio>, PhantomData<fn(&'a ()) -> &'a ()>);

impl<'a> Source<'a> {
    /// Allocates a target on the same node, and gives the migratetype of its pageblock too.
    pub fn allocate_target(&self, gfp: Gfp) -> Option<(Target<'a>, ListType)> {
        let mut migratetype = 0;
        // SAFETY: by the invariant. INVARIANT: the helper gives us its reference.
        let folio = unsafe { c::pagewright_fallback_alloc_target(self.0, gfp.0, &mut migratetype) };
        Some((
            Target(NonNull::new(folio)?, PhantomData),
            list_type(migratetype),
        ))
    }
}

impl Drop for Target<'_> {
    fn drop(&mut self) {
        // SAFETY: by the invariant.
        unsafe { c::pagewright_folio_put(self.0.as_ptr()) }
    }
}

/// Adds the first movable pages of `frames`, which end with a pageblock, to `batch`, as compaction
/// would. Returns the frame at which it stopped. This sleeps.
pub fn isolate(batch: &mut FolioList<'_>, frames: PfnRange) -> Result<Pfn> {
    let mut reached = frames.start.0;
    // SAFETY: the helper checks the frames, and isolates as the batch's invariant requires.
    to_result(unsafe {
        c::pagewright_fallback_isolate(batch.as_raw(), &mut reached, frames.end.0)
    })?;
    Ok(Pfn(reached))
}

/// Migrates a batch to the targets that `find` gives, and adds the pages that went to `moved`. It is
/// an error if a target is lacking, but not if pages are busy. This sleeps.
pub fn migrate<F>(batch: &mut FolioList<'_>, moved: &mut usize, mut find: F) -> Result
where
    F: for<'a> FnMut(&Source<'a>) -> Option<Target<'a>>,
{
    /// # Safety
    ///
    /// `closure` is the erased `find`, and `source` is being migrated.
    unsafe extern "C" fn target<F>(source: *mut c::folio, closure: usize) -> *mut c::folio
    where
        F: for<'a> FnMut(&Source<'a>) -> Option<Target<'a>>,
    {
        // SAFETY: by this function's requirements.
        let find = unsafe { unerase::<F>(closure as *mut c_void) };
        find(&Source(source, PhantomData)).map_or(ptr::null_mut(), |target| {
            ManuallyDrop::new(target).0.as_ptr()
        })
    }
    let mut pages = 0;
    // SAFETY: by the batch's invariant. The helper keeps nothing after the call.
    let outcome = unsafe {
        c::pagewright_fallback_migrate(
            batch.as_raw(),
            Some(target::<F>),
            erase(&mut find) as usize,
            &mut pages,
        )
    };
    *moved += pages as usize;
    to_result(outcome)
}

/// Empties this CPU's lists for the zone around a frame, so that what it has freed there merges.
pub fn drain_local_pages(pfn: Pfn) {
    // SAFETY: the helper accepts any frame.
    unsafe { c::pagewright_fallback_drain(pfn.0) }
}

/// Fires the tracepoint `mm_fallback_evacuate`.
pub fn trace_evacuation(block: Pfn, moved: usize) {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_fallback_trace_evacuation(block.0, moved) }
}

/// Patches the hooks in or out.
pub fn set_active(_: CpusLocked<'_>, active: bool) {
    // SAFETY: the lock that the helper needs is held.
    unsafe { c::pagewright_fallback_set_active(active) }
}

/// Makes the worker. Call it once, from an initcall.
pub fn start_worker() -> Result {
    // SAFETY: the helper has no requirements.
    to_result(unsafe { c::pagewright_fallback_start() })
}

/// Has the worker run soon, in any context.
pub fn wake_worker() {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_fallback_wake() }
}

/// Waits for the worker to finish what it has been woken for.
pub fn flush_worker() {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_fallback_flush() }
}

/// What the macro below forwards to. Each trusts its caller in C to pass what `helpers.h` declares.
#[allow(clippy::missing_safety_doc)]
pub(crate) mod entry {
    use super::*;

    // `FallbackRequest::stocked` is indexed by our numbers here, and by Linux's in C.
    const _: () = assert!(
        MigrateType::Unmovable as u32 == c::PAGEWRIGHT_MIGRATE_UNMOVABLE
            && MigrateType::Movable as u32 == c::PAGEWRIGHT_MIGRATE_MOVABLE
            && MigrateType::Reclaimable as u32 == c::PAGEWRIGHT_MIGRATE_RECLAIMABLE
    );

    pub(crate) unsafe fn tainted<H: FallbackHooks>(zone: u32, pfn: usize) {
        // SAFETY: Linux steals under the zone's lock, and never while a proof is in use.
        H::tainted(&mut unsafe { ZoneLock::new(zone as usize) }, Pfn(pfn));
    }

    pub(crate) unsafe fn decide<H: FallbackHooks>(
        request: *const c::pagewright_fallback_request,
        place: *mut c::pagewright_fallback_verdict,
    ) -> bool {
        // SAFETY: the request is the caller's variable, and the caller holds the lock of its zone.
        let (facts, mut zone) = unsafe { (&*request, ZoneLock::new((*request).zone as usize)) };
        let Some(migratetype) = list_type(facts.migratetype).usable() else {
            return false;
        };
        let c::pagewright_fallback_request {
            group,
            order,
            spare,
            may_fragment,
            stocked,
            ..
        } = *facts;
        let request = FallbackRequest {
            order: Order(order),
            migratetype,
            spare,
            may_fragment,
            stocked,
        };
        let Some((policy, level, action)) = H::decide(&mut zone, GroupId(group), &request) else {
            return false;
        };
        let (code, from, pfn) = match action {
            Action::Linux => (c::PAGEWRIGHT_FALLBACK_LINUX, migratetype, 0),
            Action::Stop => (c::PAGEWRIGHT_FALLBACK_STOP, migratetype, 0),
            Action::Steal => (c::PAGEWRIGHT_FALLBACK_STEAL, migratetype, 0),
            Action::Borrow(from) => (c::PAGEWRIGHT_FALLBACK_BORROW, from, 0),
            Action::Claim { block, .. } => (c::PAGEWRIGHT_FALLBACK_CLAIM, migratetype, block.0),
        };
        let verdict = c::pagewright_fallback_verdict {
            action: code,
            migratetype: migratetype_number(from),
            pfn,
            boost: matches!(
                action,
                Action::Claim {
                    steered: false,
                    evacuation: Evacuation::Never,
                    ..
                }
            ),
            policy: policy as u8,
            level: level as u8,
        };
        // SAFETY: the place is the caller's variable.
        unsafe { place.write(verdict) };
        true
    }

    pub(crate) unsafe fn skips<H: FallbackHooks>(group: u32, pfn: usize, goal: c_int) -> bool {
        H::skips(GroupId(group), Pfn(pfn), goal.try_into().ok().map(Order))
    }

    pub(crate) unsafe fn postpones<H: FallbackHooks>() -> bool {
        H::postpones()
    }

    pub(crate) unsafe fn insists<H: FallbackHooks>(group: u32, goal: u32, hard: bool) -> bool {
        H::insists(GroupId(group), Order(goal), hard)
    }

    pub(crate) unsafe fn drains<H: FallbackHooks>(group: u32, goal: u32, hard: bool) -> bool {
        H::drains(GroupId(group), Order(goal), hard)
    }

    pub(crate) unsafe fn rescan<H: FallbackHooks>(
        group: u32,
        goal: u32,
        tries_hard: bool,
        whole_zone: bool,
        last_resort: bool,
    ) -> c::pagewright_fallback_rescan {
        let scan = Scan {
            tries_hard,
            whole_zone,
            last_resort,
        };
        match H::rescan(GroupId(group), Order(goal), scan) {
            None => c::PAGEWRIGHT_RESCAN_NONE,
            Some(Rescan::WholeZone) => c::PAGEWRIGHT_RESCAN_WHOLE_ZONE,
            Some(Rescan::LastResort) => c::PAGEWRIGHT_RESCAN_LAST_RESORT,
        }
    }

    pub(crate) unsafe fn work<H: FallbackHooks>() {
        H::work();
    }
}

/// Makes a type's implementation of [`FallbackHooks`] the one that Linux calls.
macro_rules! export_hooks {
    ($hooks:ty) => {
        pagewright_sys::export! { entry: crate::sys::entry, c: crate::sys::c, hooks: $hooks;
            pagewright_fallback_hook_tainted = tainted(zone: u32, pfn: usize) -> ();
            pagewright_fallback_hook_decide = decide(
                request: *const c::pagewright_fallback_request, verdict: *mut c::pagewright_fallback_verdict
            ) -> bool;
            pagewright_fallback_hook_skips = skips(group: u32, pfn: usize, goal: i32) -> bool;
            pagewright_fallback_hook_postpones = postpones() -> bool;
            pagewright_fallback_hook_insists = insists(group: u32, goal: u32, hard: bool) -> bool;
            pagewright_fallback_hook_drains = drains(group: u32, goal: u32, hard: bool) -> bool;
            pagewright_fallback_hook_rescan = rescan(
                group: u32, goal: u32, tries_hard: bool, whole_zone: bool, last_resort: bool
            ) -> c::pagewright_fallback_rescan;
            pagewright_fallback_hook_work = work() -> ();
        }
    };
}

pub(crate) use export_hooks;

/// What the KUnit suite builds its scenes from.
#[cfg(CONFIG_PAGEWRIGHT_KUNIT_TEST)]
pub mod testing {
    use super::*;

    /// Takes a page of this migratetype from the lowest zone, down to its last.
    pub fn lowest_zone(migratetype: MigrateType) -> Gfp {
        let mobility = match migratetype {
            MigrateType::Unmovable => 0,
            MigrateType::Reclaimable => c::PAGEWRIGHT_GFP_RECLAIMABLE,
            MigrateType::Movable | MigrateType::Cma => c::PAGEWRIGHT_GFP_MOVABLE,
        };
        Gfp(c::PAGEWRIGHT_GFP_LOWEST_ZONE | mobility)
    }

    /// A tmpfs file, whose pages can be migrated.
    ///
    /// # Invariants
    ///
    /// This value owns a reference to the file.
    pub struct UserFile(NonNull<c::file>);

    impl UserFile {
        /// A file with room for this many pages.
        pub fn new(pages: usize) -> Result<UserFile> {
            // SAFETY: the helper has no requirements. INVARIANT: it gives us its reference.
            NonNull::new(unsafe { c::pagewright_fallback_test_file(pages) })
                .map(UserFile)
                .ok_or(ENOMEM)
        }

        /// The frame of a page, which is made if need be.
        pub fn frame(&self, index: usize) -> Result<Pfn> {
            // SAFETY: by the invariant.
            let frame = unsafe { c::pagewright_fallback_test_frame(self.0.as_ptr(), index) };
            usize::try_from(frame).map(Pfn).map_err(|_| ENOMEM)
        }
    }

    impl Drop for UserFile {
        fn drop(&mut self) {
            // SAFETY: by the invariant.
            unsafe { c::pagewright_fallback_test_close(self.0.as_ptr()) }
        }
    }
}
