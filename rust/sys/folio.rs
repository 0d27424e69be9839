// SPDX-License-Identifier: GPL-2.0-only
//! User folios, found by frame, and batches of them to move or reclaim. All of this may sleep.

use core::marker::PhantomData;
use core::mem::MaybeUninit;

use pagewright_core::reclaim::Protection;
use pagewright_core::{GroupId, Order, Pfn, PfnRange};

use crate::c;
use crate::gfp::Gfp;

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

/// What reclaim asks of a folio.
#[derive(Clone, Copy)]
pub struct Usage {
    /// Whether it can be reclaimed only to swap, or not at all.
    pub needs_swap: bool,
    /// Whether it can be swapped out.
    pub can_swap: bool,
    /// Whether Linux's own reclaim would come to it soon.
    pub idle: bool,
    /// Whether a page table maps it.
    pub mapped: bool,
    /// Whether it is in a CMA area.
    pub cma: bool,
    /// What protects it from the group that asks.
    pub protection: Protection,
    /// Its cgroup's.
    pub swappiness: u8,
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

    /// How it is used now, for reclaim on behalf of `group`.
    pub fn usage(&self, group: GroupId) -> Usage {
        // SAFETY: the folio is referenced, and the helper looks the id up.
        let facts = unsafe { c::pagewright_folio_use(self.0.folio, group.0) };
        Usage {
            needs_swap: facts.swap_backed || !self.0.lru,
            can_swap: facts.can_swap,
            idle: facts.idle,
            mapped: facts.mapped,
            cma: facts.cma,
            protection: match (facts.below_min, facts.below_low) {
                (true, _) => Protection::Min,
                (_, true) => Protection::Low,
                _ => Protection::None,
            },
            swappiness: facts.swappiness,
        }
    }

    /// Makes it idle, as `MADV_COLD` does.
    pub fn age(&self) {
        // SAFETY: the folio is referenced. The helper leaves alone one that is on no LRU list.
        unsafe { c::pagewright_folio_age(self.0.folio) }
    }

    /// Splits it into single pages if that takes no waiting, and tells whether it did.
    pub fn split(self) -> bool {
        // SAFETY: the folio is referenced. INVARIANT: afterwards the reference is to its first page.
        self.0.lru && unsafe { c::pagewright_folio_split(self.0.folio) }
    }

    /// Whether it is dirty or being written back.
    pub fn is_unwritten(&self) -> bool {
        self.0.unwritten
    }

    /// Whether a device may be using it, so that it can be neither moved nor reclaimed.
    pub fn is_pinned(&self) -> bool {
        self.0.pinned
    }

    /// Whether it is locked in memory.
    pub fn is_unevictable(&self) -> bool {
        self.0.unevictable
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
    /// See [`Batch::evict`].
    Evict(GroupId),
}

/// Folios that have been taken off their LRU lists.
///
/// # Invariants
///
/// The pointer is to a list head that is valid for `'a`, whose folios are isolated as by
/// `isolate_folio_to_list()`.
pub struct Batch<'a>(*mut c::list_head, PhantomData<&'a ()>);

impl Batch<'_> {
    /// Runs `body` with an empty batch, and puts back what is left in it.
    pub fn with<R>(body: impl FnOnce(&mut Batch<'_>) -> R) -> R {
        let mut head: MaybeUninit<c::list_head> = MaybeUninit::uninit();
        let list = head.as_mut_ptr();
        // SAFETY: `head` stays in place until the list is empty again.
        unsafe {
            list.write(c::list_head {
                next: list,
                prev: list,
            });
            let result = body(&mut Batch(list, PhantomData));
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

    /// Empties the batch by reclaiming what `gfp` allows, and returns the number of pages freed.
    pub fn reclaim(&mut self, gfp: Gfp, ignore_references: bool) -> usize {
        // SAFETY: by the invariant.
        unsafe { c::pagewright_reclaim(self.0, gfp.0, ignore_references) }
    }
}

/// Puts the folios that wait in per-CPU batches on their LRU lists, where [`Folio::at`] sees them.
/// An allocation cannot wait for other CPUs to do so.
pub fn drain_lru_batches(caller: Caller) {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_drain_lru(caller == Caller::SystemCall) }
}

/// Wakes the flusher threads.
pub fn start_writeback() {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_start_writeback() }
}

/// Whether pages that are locked in memory may be moved unasked: `vm.compact_unevictable_allowed`.
pub fn may_move_locked() -> bool {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_may_move_unevictable() }
}

/// Has the shrinkers of a node scan about one object in 2^`priority`, and waits until those are free.
pub fn shrink_slab(node: usize, priority: u8) {
    // SAFETY: the helper checks the node.
    unsafe { c::pagewright_shrink_slab(node as i32, priority.min(12).into()) }
}
