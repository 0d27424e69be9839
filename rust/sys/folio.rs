// SPDX-License-Identifier: GPL-2.0-only
//! User folios, found by frame, and batches of them to move or reclaim. All of this may sleep.

use core::marker::PhantomData;
use core::mem::MaybeUninit;

use pagewright_core::reclaim::{Content, Level, Protection, Usage};
use pagewright_core::{GroupId, Order, Pfn, PfnRange};

use crate::c;
use crate::gfp::Gfp;
use crate::zone_set::ZoneSet;

/// A folio that could be moved or reclaimed. What it says of itself is as of then.
///
/// # Invariants
///
/// This value owns a reference to the folio.
pub struct Folio(c::pagewright_folio);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sort {
    Lru,
    Movable,
}

impl Folio {
    /// The folio that has this frame in it, if it is on an LRU list.
    pub fn at(pfn: Pfn) -> Option<Folio> {
        Folio::find(pfn, Sort::Lru)
    }

    /// The same, or one that a driver can move, as zram and zswap can theirs.
    pub fn movable_at(pfn: Pfn) -> Option<Folio> {
        Folio::find(pfn, Sort::Movable)
    }

    fn find(pfn: Pfn, sort: Sort) -> Option<Folio> {
        let mut facts = MaybeUninit::uninit();
        // SAFETY: the helper accepts any frame, and fills in `facts` if it returns true.
        // INVARIANT: it has then taken a reference.
        unsafe {
            c::pagewright_folio_get(pfn.0, sort == Sort::Lru, facts.as_mut_ptr())
                .then(|| Folio(facts.assume_init()))
        }
    }

    /// The pointer, for a helper.
    pub fn as_raw(&self) -> *mut c::folio {
        self.0.folio
    }

    /// The order.
    pub fn order(&self) -> Order {
        Order(self.0.order)
    }

    /// The frames.
    pub fn frames(&self) -> PfnRange {
        Pfn(self.0.pfn).block(self.order())
    }

    /// Whether it is anonymous memory, which no file system has a say in.
    pub fn is_anonymous(&self) -> bool {
        self.0.anon
    }

    /// Whether it caches a file that has a copy elsewhere, as tmpfs has not.
    pub fn is_file_cache(&self) -> bool {
        self.0.file
    }

    /// How it is used now, for reclaim on behalf of `group`. There is no answer if it is pinned, or if
    /// its frames are of no use in `zones`.
    pub fn usage(&self, group: GroupId, zones: &ZoneSet) -> Option<Usage> {
        // SAFETY: the folio is referenced, and the helper looks the id up.
        let facts = unsafe { c::pagewright_folio_use(self.0.folio, group.0) };
        (!self.0.pinned && (!facts.cma || zones.has_cma())).then_some(Usage {
            content: match (facts.swap_backed || !self.0.lru, facts.can_swap) {
                (false, _) => Content::Cache,
                (true, true) => Content::Swappable,
                (true, false) => Content::Resident,
            },
            protection: match (facts.below_min, facts.below_low) {
                (true, _) => Protection::Min,
                (_, true) => Protection::Low,
                _ => Protection::None,
            },
            idle: facts.idle,
            mapped: facts.mapped,
            unwritten: self.0.unwritten,
            locked: self.0.unevictable,
        })
    }

    /// Splits it into single pages if that takes no waiting, and tells whether it did.
    pub fn split(self) -> bool {
        // SAFETY: the folio is referenced. INVARIANT: afterwards the reference is to its first page.
        self.0.lru && unsafe { c::pagewright_folio_split(self.0.folio) }
    }

    /// Whether a device may be using it, so that it can be neither moved nor reclaimed.
    pub fn is_pinned(&self) -> bool {
        self.0.pinned
    }
}

impl Drop for Folio {
    fn drop(&mut self) {
        // SAFETY: by the invariant.
        unsafe { c::pagewright_folio_put(self.0.folio) }
    }
}

/// Who is migrating, which decides how long that may wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// An allocation, or the like of one. It hardly waits, folios stay on their node, and locked
    /// ones move only if [`may_move_locked`].
    Allocation,
    /// A task that holds no lock. It waits for locks and for writeback.
    SystemCall,
}

/// Where a batch is to go. The allocations of its targets see this in their scope.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MoveGoal {
    /// Each folio to where it belongs.
    Place,
    /// The same, for a mapping that has been switched to other colours.
    Recolor,
    /// See [`FolioList::evict`].
    Evict(GroupId),
}

/// Folios that have been taken off their LRU lists.
///
/// # Invariants
///
/// The pointer is to a list head that is valid for `'a`, whose folios are isolated as by
/// `isolate_folio_to_list()`.
pub struct FolioList<'a>(*mut c::list_head, PhantomData<&'a ()>);

impl FolioList<'_> {
    /// Runs `body` with an empty batch, and puts back what is left in it.
    pub fn with<R>(body: impl FnOnce(&mut FolioList<'_>) -> R) -> R {
        let mut head: MaybeUninit<c::list_head> = MaybeUninit::uninit();
        let list = head.as_mut_ptr();
        // SAFETY: `head` stays in place until the list is empty again.
        unsafe {
            list.write(c::list_head {
                next: list,
                prev: list,
            });
            let result = body(&mut FolioList(list, PhantomData));
            c::pagewright_putback(list);
            result
        }
    }

    /// The list, for a helper that keeps the invariant.
    pub fn as_raw(&mut self) -> *mut c::list_head {
        self.0
    }

    /// Adds a folio, unless someone else has isolated it.
    pub fn add(&mut self, folio: Folio) -> bool {
        // SAFETY: the folio is referenced and the list is valid.
        unsafe { c::pagewright_folio_isolate(folio.0.folio, self.0) }
    }

    /// Puts back the folios that are locked in memory, unless [`may_move_locked`].
    pub fn leave_locked(&mut self) {
        if !may_move_locked() {
            // SAFETY: by the invariant.
            unsafe { c::pagewright_putback_unevictable(self.0) }
        }
    }

    /// Empties the batch by migrating what can be, and returns the number of pages moved.
    pub fn migrate(&mut self, caller: Caller, goal: MoveGoal) -> usize {
        let in_reclaim = caller == Caller::Allocation;
        if in_reclaim {
            self.leave_locked();
        }
        // SAFETY: by the invariant.
        unsafe { c::pagewright_migrate(self.0, in_reclaim, goal == MoveGoal::Recolor) }
    }

    /// The same, out of the frames of this group. It waits for no
    /// folio, but Linux may reclaim for the targets.
    pub fn evict(&mut self, group: GroupId) -> usize {
        self.leave_locked();
        // SAFETY: by the invariant.
        unsafe { c::pagewright_evict(self.0, group.0) }
    }

    /// Empties the batch by reclaiming what `gfp` and `level` allow, and returns the number of pages freed.
    pub fn reclaim(&mut self, gfp: Gfp, level: Level) -> usize {
        // SAFETY: by the invariant.
        unsafe { c::pagewright_reclaim(self.0, gfp.0, level >= Level::Forced, level >= Level::Low) }
    }
}

/// Puts the folios that wait in per-CPU batches on their LRU lists, where [`Folio::at`] sees them.
/// An allocation cannot wait for other CPUs to do so.
pub fn drain_lru_batches(caller: Caller) {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_drain_lru(caller == Caller::SystemCall) }
}

/// Whether pages that are locked in memory may be moved unasked: `vm.compact_unevictable_allowed`.
pub fn may_move_locked() -> bool {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_may_move_unevictable() }
}
