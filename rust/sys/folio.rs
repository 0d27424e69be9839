// SPDX-License-Identifier: GPL-2.0-only
//! User folios, found by frame, and batches of them to move or reclaim. All of this may sleep.

use core::marker::PhantomData;
use core::mem::MaybeUninit;

use pagewright_core::{Order, Pfn, PfnRange};

use crate::c;
use crate::gfp::Gfp;

/// A folio that was on an LRU list. What it says of itself is as of then.
///
/// # Invariants
///
/// This value owns a reference to the folio.
pub struct Folio(c::pagewright_folio);

impl Folio {
    /// The folio that has this frame in it.
    pub fn at(pfn: Pfn) -> Option<Folio> {
        let mut facts = MaybeUninit::uninit();
        // SAFETY: the helper accepts any frame, and fills in `facts` if it returns true.
        // INVARIANT: it has then taken a reference.
        unsafe {
            c::pagewright_folio_get(pfn.0, facts.as_mut_ptr()).then(|| Folio(facts.assume_init()))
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

    /// Whether reclaim would need a swap slot for it.
    pub fn needs_swap(&self) -> bool {
        self.0.needs_swap
    }

    /// Whether it is dirty or being written back.
    pub fn is_unwritten(&self) -> bool {
        self.0.unwritten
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
    /// An allocation, or the like of one. It hardly waits, and folios stay on their node.
    Allocation,
    /// A task that holds no lock. It waits for locks and for writeback.
    SystemCall,
}

/// Where a batch is to go. The allocations of its targets see this in their scope.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MoveGoal {
    /// Each folio to where it belongs.
    Place,
    /// The same, for a mapping that has been switched between open and restricted.
    Recolor,
    /// Out of the frames of the owner with this record, which is not 0.
    Evict(u16),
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

    /// Empties the batch by migrating what can be, and returns the number of pages moved.
    pub fn migrate(&mut self, caller: Caller, goal: MoveGoal) -> usize {
        let avoid = if let MoveGoal::Evict(owner) = goal {
            owner
        } else {
            0
        };
        let spread = goal == MoveGoal::Recolor;
        // SAFETY: by the invariant.
        unsafe { c::pagewright_migrate(self.0, caller == Caller::Allocation, avoid, spread) }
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

/// Whether a swap slot is free.
pub fn swap_has_room() -> bool {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_swap_has_room() }
}
