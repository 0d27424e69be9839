// SPDX-License-Identifier: GPL-2.0-only
//! The page allocator's fallback, compaction's choice of source, and whole pageblocks.

use kernel::error::to_result;
use kernel::ffi::c_int;
use kernel::prelude::*;
use pagewright_core::fallback::{Action, Evacuation, Label, Level, Need, Policy};
use pagewright_core::{Kind, Pfn};

use crate::c;
use crate::machine::CpusLocked;
use crate::zone::{kind_of, migratetype, ZoneLock};

/// The hooks. Only the last may sleep.
pub trait FallbackHooks {
    /// A block has joined a free list, of whatever migratetype.
    fn added(zone: &mut ZoneLock<'_>, pfn: Pfn, order: usize, label: Label);
    /// A block has left one.
    fn removed(zone: &mut ZoneLock<'_>, pfn: Pfn, order: usize);
    /// Linux has taken a kernel page from a pageblock of another migratetype.
    fn tainted(zone: &mut ZoneLock<'_>, pfn: Pfn);
    /// Decides a fallback that this group has caused. `None` leaves it to Linux.
    fn decide(
        zone: &mut ZoneLock<'_>,
        group: usize,
        need: &Need,
    ) -> Option<(Policy, Level, Action)>;
    /// Whether this group's compaction passes over a pageblock. It is after a free block of order
    /// `goal`, or after as many as it can get.
    fn skips(group: usize, pfn: Pfn, goal: Option<usize>) -> bool;
    /// Whether proactive compaction should wait for its next turn.
    fn postpones() -> bool;
    /// The worker, which runs after [`wake_worker`].
    fn work();
}

#[inline(always)]
fn label_of(migratetype: c_int) -> Label {
    match migratetype as u32 {
        c::PAGEWRIGHT_MIGRATE_MOVABLE => Label::User,
        c::PAGEWRIGHT_MIGRATE_UNMOVABLE | c::PAGEWRIGHT_MIGRATE_RECLAIMABLE => Label::Kernel,
        c::PAGEWRIGHT_MIGRATE_HIGHATOMIC => Label::Reserve,
        _ => Label::Other,
    }
}

/// The order of a pageblock.
pub fn block_order() -> usize {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_fallback_block_order() as usize }
}

/// The label of the pageblock around a frame.
pub fn label(pfn: Pfn) -> Label {
    // SAFETY: the shim accepts any frame.
    label_of(unsafe { c::pagewright_fallback_migratetype(pfn) })
}

/// Gives the partly used pageblock that starts at `pfn` to `kind`, and tells whether it could.
pub fn relabel(zone: &mut ZoneLock<'_>, pfn: Pfn, kind: Kind) -> bool {
    let zone = zone.zone();
    // SAFETY: the zone's lock is held, and the shim checks the rest. The hooks that it calls make
    // proofs of their own, and ours is borrowed exclusively meanwhile.
    !zone.is_null() && unsafe { c::pagewright_fallback_relabel(zone, pfn, migratetype(kind)) }
}

/// What a pageblock held a moment ago, in pages. Taking one reads each page struct of the block, so
/// it is not for use under a zone's lock.
pub struct Census {
    /// Pages that can be moved.
    pub user: usize,
    /// Pages that cannot.
    pub kernel: usize,
}

impl Census {
    fn count(pfn: Pfn, until_kernel: bool) -> Census {
        let mut census = c::pagewright_fallback_census { user: 0, kernel: 0 };
        // SAFETY: the shim accepts any frame, and only writes to `census`.
        unsafe { c::pagewright_fallback_count(pfn, until_kernel, &mut census) };
        Census { user: census.user as usize, kernel: census.kernel as usize }
    }

    /// Counts the pageblock around a frame.
    pub fn of(pfn: Pfn) -> Census {
        Census::count(pfn, false)
    }

    /// Whether it would count a kernel page.
    pub fn is_tainted(pfn: Pfn) -> bool {
        Census::count(pfn, true).kernel > 0
    }
}

/// Moves the user pages of the pageblock around a frame to movable pageblocks, as far as free memory
/// and their placements allow, and returns how many went. This sleeps.
pub fn evacuate(pfn: Pfn) -> usize {
    // SAFETY: the shim accepts any frame.
    unsafe { c::pagewright_fallback_evacuate(pfn) }
}

/// Patches the hooks in or out.
pub fn set_active(_: CpusLocked<'_>, active: bool) {
    // SAFETY: the lock that the shim needs is held.
    unsafe { c::pagewright_fallback_set_active(active) }
}

/// Makes the worker. Call it once, from an initcall.
pub fn start_worker() -> Result {
    // SAFETY: the shim has no requirements.
    to_result(unsafe { c::pagewright_fallback_start() })
}

/// Has the worker run soon, in any context.
pub fn wake_worker() {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_fallback_wake() }
}

/// Waits for the worker to finish what it has been woken for.
pub fn flush_worker() {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_fallback_flush() }
}

/// As [`crate::hooks::entry`].
#[doc(hidden)]
#[allow(clippy::missing_safety_doc)]
pub mod entry {
    use super::*;

    // `Need::stocked` is indexed by kind here and by migratetype in C.
    const _: () = assert!(
        Kind::Unmovable as u32 == c::PAGEWRIGHT_MIGRATE_UNMOVABLE
            && Kind::Movable as u32 == c::PAGEWRIGHT_MIGRATE_MOVABLE
            && Kind::Reclaimable as u32 == c::PAGEWRIGHT_MIGRATE_RECLAIMABLE
    );

    #[inline(always)]
    pub unsafe fn added<H: FallbackHooks>(zone: u32, pfn: Pfn, order: u32, mt: c_int) {
        // SAFETY: free lists change under their zone's lock, and never while a proof is in use.
        H::added(&mut unsafe { ZoneLock::new(zone as usize) }, pfn, order as usize, label_of(mt));
    }

    #[inline(always)]
    pub unsafe fn removed<H: FallbackHooks>(zone: u32, pfn: Pfn, order: u32) {
        // SAFETY: as in `added`.
        H::removed(&mut unsafe { ZoneLock::new(zone as usize) }, pfn, order as usize);
    }

    pub unsafe fn tainted<H: FallbackHooks>(zone: u32, pfn: Pfn) {
        // SAFETY: as in `added`.
        H::tainted(&mut unsafe { ZoneLock::new(zone as usize) }, pfn);
    }

    pub unsafe fn decide<H: FallbackHooks>(
        need: *const c::pagewright_fallback_need,
        place: *mut c::pagewright_fallback_verdict,
    ) -> bool {
        // SAFETY: the need is the caller's variable, and the caller holds the lock of its zone.
        let (facts, mut zone) = unsafe { (&*need, ZoneLock::new((*need).zone as usize)) };
        let Some(kind) = kind_of(facts.migratetype) else { return false };
        let c::pagewright_fallback_need { group, order, spare, may_fragment, stocked, .. } = *facts;
        let need = Need { order: order as usize, kind, spare, may_fragment, stocked };
        let Some((policy, level, action)) = H::decide(&mut zone, group as usize, &need) else {
            return false;
        };
        let (code, from, pfn) = match action {
            Action::Linux => (c::PAGEWRIGHT_FALLBACK_LINUX, kind, 0),
            Action::Stop => (c::PAGEWRIGHT_FALLBACK_STOP, kind, 0),
            Action::Steal => (c::PAGEWRIGHT_FALLBACK_STEAL, kind, 0),
            Action::Borrow(from) => (c::PAGEWRIGHT_FALLBACK_BORROW, from, 0),
            Action::Claim { block, .. } => (c::PAGEWRIGHT_FALLBACK_CLAIM, kind, block),
        };
        let verdict = c::pagewright_fallback_verdict {
            action: code,
            migratetype: migratetype(from),
            pfn,
            boost: matches!(
                action,
                Action::Claim { steered: false, evacuation: Evacuation::Never, .. }
            ),
            policy: policy as u8,
            level: level as u8,
        };
        // SAFETY: the place is the caller's variable.
        unsafe { place.write(verdict) };
        true
    }

    pub unsafe fn skips<H: FallbackHooks>(group: u32, pfn: Pfn, goal: c_int) -> bool {
        H::skips(group as usize, pfn, usize::try_from(goal).ok())
    }

    pub unsafe fn postpones<H: FallbackHooks>() -> bool {
        H::postpones()
    }

    pub unsafe fn work<H: FallbackHooks>() {
        H::work();
    }
}

/// Makes a type's implementation of [`FallbackHooks`] the one that Linux calls.
#[macro_export]
macro_rules! export_fallback_hooks {
    ($hooks:ty) => {
        $crate::export! { fallback, $hooks:
            pagewright_fallback_hook_added = added(zone: u32, pfn: usize, order: u32, mt: i32) -> ();
            pagewright_fallback_hook_removed = removed(zone: u32, pfn: usize, order: u32) -> ();
            pagewright_fallback_hook_tainted = tainted(zone: u32, pfn: usize) -> ();
            pagewright_fallback_hook_decide = decide(
                need: *const c::pagewright_fallback_need, verdict: *mut c::pagewright_fallback_verdict
            ) -> bool;
            pagewright_fallback_hook_skips = skips(group: u32, pfn: usize, goal: i32) -> bool;
            pagewright_fallback_hook_postpones = postpones() -> bool;
            pagewright_fallback_hook_work = work() -> ();
        }
    };
}

/// What the KUnit suite builds its scenes from.
#[cfg(CONFIG_PAGEWRIGHT_KUNIT_TEST)]
pub mod testing {
    use core::ptr::NonNull;

    use super::*;
    use crate::request::Gfp;

    /// Takes a page of this kind from the lowest zone, down to its last.
    pub fn lowest_zone(kind: Kind) -> Gfp {
        let mobility = match kind {
            Kind::Unmovable => 0,
            Kind::Reclaimable => c::PAGEWRIGHT_GFP_RECLAIMABLE,
            Kind::Movable | Kind::Cma => c::PAGEWRIGHT_GFP_MOVABLE,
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
            // SAFETY: the shim has no requirements. INVARIANT: it gives us its reference.
            NonNull::new(unsafe { c::pagewright_fallback_test_file(pages) })
                .map(UserFile)
                .ok_or(ENOMEM)
        }

        /// The frame of a page, which is made if need be.
        pub fn frame(&self, index: usize) -> Result<Pfn> {
            // SAFETY: by the invariant.
            let frame = unsafe { c::pagewright_fallback_test_frame(self.0.as_ptr(), index) };
            Pfn::try_from(frame).map_err(|_| ENOMEM)
        }
    }

    impl Drop for UserFile {
        fn drop(&mut self) {
            // SAFETY: by the invariant.
            unsafe { c::pagewright_fallback_test_close(self.0.as_ptr()) }
        }
    }
}
