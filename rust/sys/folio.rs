// SPDX-License-Identifier: GPL-2.0-only
//! User folios, found by frame, and batches of them to move or reclaim. All of this may sleep.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Range;

use pagewright_core::Pfn;

use crate::c;
use crate::request::Gfp;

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
        // SAFETY: the shim accepts any frame, and fills in `facts` if it returns true.
        // INVARIANT: it has then taken a reference.
        unsafe {
            c::pagewright_folio_get(pfn, facts.as_mut_ptr()).then(|| Folio(facts.assume_init()))
        }
    }

    #[cfg(CONFIG_PAGEWRIGHT_WBUDDY)]
    pub(crate) fn raw(&self) -> *mut c::folio {
        self.0.folio
    }

    /// The order.
    pub fn order(&self) -> usize {
        self.0.order as usize
    }

    /// The frames.
    pub fn frames(&self) -> Range<Pfn> {
        self.0.pfn..self.0.pfn + (1 << self.0.order)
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

/// How long a migration may wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// Hardly: the caller is an allocation. Folios stay on their node.
    Allocation,
    /// For locks and for writeback: the caller holds no lock that they could need.
    SystemCall,
}

/// Folios that have been taken off their LRU lists.
///
/// # Invariants
///
/// The pointer is to a list head that is valid for `'a`, whose folios are isolated as by
/// `isolate_folio_to_list()`.
pub struct Batch<'a>(pub(crate) *mut c::list_head, PhantomData<&'a ()>);

impl Batch<'_> {
    /// Runs `body` with an empty batch, and puts back what is left in it.
    pub fn with<R>(body: impl FnOnce(&mut Batch<'_>) -> R) -> R {
        let mut head: MaybeUninit<c::list_head> = MaybeUninit::uninit();
        let list = head.as_mut_ptr();
        // SAFETY: `head` stays in place until the list is empty again.
        unsafe {
            list.write(c::list_head { next: list, prev: list });
            let result = body(&mut Batch(list, PhantomData));
            c::pagewright_putback(list);
            result
        }
    }

    /// Adds a folio, unless someone else has isolated it.
    pub fn add(&mut self, folio: Folio) -> bool {
        // SAFETY: the folio is referenced and the list is valid.
        unsafe { c::pagewright_folio_isolate(folio.0.folio, self.0) }
    }

    /// Empties the batch by migrating what can be, and returns the number of pages moved. The
    /// allocations of the targets see `avoid` and `spread` in their scope.
    pub fn migrate(&mut self, patience: Patience, avoid: u16, spread: bool) -> usize {
        // SAFETY: by the invariant.
        unsafe { c::pagewright_migrate(self.0, patience == Patience::Allocation, avoid, spread) }
    }

    /// Empties the batch by reclaiming what `gfp` allows, and returns the number of pages freed.
    pub fn reclaim(&mut self, gfp: Gfp, ignore_references: bool) -> usize {
        // SAFETY: by the invariant.
        unsafe { c::pagewright_reclaim(self.0, gfp.0, ignore_references) }
    }
}

/// Puts the folios that wait in per-CPU batches on their LRU lists, where [`Folio::at`] sees them.
/// An allocation cannot wait for other CPUs to do so.
pub fn drain_lru_batches(patience: Patience) {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_drain_lru(patience == Patience::SystemCall) }
}

/// Wakes the flusher threads.
pub fn start_writeback() {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_start_writeback() }
}

/// Whether a swap slot is free.
pub fn swap_has_room() -> bool {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_swap_has_room() }
}
