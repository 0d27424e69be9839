// SPDX-License-Identifier: GPL-2.0-only
//! Address spaces.

use core::marker::PhantomData;
use core::ops::Range;

use kernel::error::to_result;
use kernel::ffi::c_void;
use kernel::prelude::*;
use pagewright_core::{GroupId, Order, Pfn, PfnRange};

use crate::c;
use crate::ffi::{erase, unerase};
use crate::folio::FolioList;

/// What a mapping, or its process, asks of its new pages' colours.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MappingKind {
    /// Nothing: they are a file's.
    Shared,
    /// Nothing, and they are anonymous.
    Ordinary,
    /// They are anonymous, and are to keep out of the restricted colours while those are in use.
    Sheltered,
    /// That they go round the restricted colours.
    Restricted,
    /// That they go round the others.
    Spread,
}

impl MappingKind {
    #[inline(always)]
    pub(crate) fn new(kind: u8) -> MappingKind {
        match kind.into() {
            c::PAGEWRIGHT_MAPPING_ORDINARY => MappingKind::Ordinary,
            c::PAGEWRIGHT_MAPPING_SHELTERED => MappingKind::Sheltered,
            c::PAGEWRIGHT_MAPPING_RESTRICTED => MappingKind::Restricted,
            c::PAGEWRIGHT_MAPPING_SPREAD => MappingKind::Spread,
            _ => MappingKind::Shared,
        }
    }
}

/// Pages of one folio that are mapped one after another.
pub type Mapped = c::pagewright_mapped;

impl Mapped {
    /// Their frames.
    pub fn frames(&self) -> PfnRange {
        Pfn(self.pfn).run_of(self.count)
    }

    /// The kind of the mapping.
    pub fn kind(&self) -> MappingKind {
        MappingKind::new(self.mapping)
    }

    /// The order of their folio.
    pub fn folio_order(&self) -> Order {
        Order(self.order)
    }
}

/// An address space.
///
/// # Invariants
///
/// The `mm_struct` is valid for `'a`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Mm<'a>(*mut c::mm_struct, PhantomData<&'a ()>);

impl Mm<'_> {
    /// # Safety
    ///
    /// As the invariant says.
    #[inline]
    pub(crate) unsafe fn new(mm: *mut c::mm_struct) -> Self {
        Mm(mm, PhantomData)
    }

    /// The id of the group of the task that answers for it, unless that task is gone.
    pub fn group(self) -> Option<GroupId> {
        // SAFETY: by the invariant.
        GroupId::unless_zero(unsafe { c::pagewright_mm_group(self.0) })
    }
}

/// An address space whose page tables can be walked.
///
/// # Invariants
///
/// `mm_users` is held for `'a`, and the current task does not hold the mmap lock.
#[derive(Clone, Copy)]
pub struct LiveMm<'a>(Mm<'a>);

impl LiveMm<'_> {
    /// Wraps a pointer that C has passed.
    ///
    /// # Safety
    ///
    /// As the invariant says.
    pub unsafe fn new(mm: *mut c::mm_struct) -> Self {
        LiveMm(Mm(mm, PhantomData))
    }

    /// The pointer, for a helper.
    pub fn as_raw(self) -> *mut c::mm_struct {
        self.0 .0
    }

    /// See [`Mm::group`].
    pub fn group(self) -> Option<GroupId> {
        self.0.group()
    }

    /// Runs `work`, which moves a batch of this address space's pages, after any other such batch.
    /// It fails if the task is killed, and in a kernel thread if it would have to wait.
    pub fn moving<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        // SAFETY: by the invariant.
        to_result(unsafe { c::pagewright_mm_begin_moves(self.as_raw()) })?;
        let result = work();
        // SAFETY: by the invariant, and the batch that ends is the one that began above.
        unsafe { c::pagewright_mm_end_moves(self.as_raw()) };
        result
    }

    /// Waits for the batch that is [`moving`](Self::moving) now, whose pages a walk would not see.
    /// It fails if the task is killed.
    pub fn wait_for_moves(self) -> Result {
        // SAFETY: by the invariant.
        to_result(unsafe { c::pagewright_mm_wait_for_moves(self.as_raw()) })
    }

    /// Shows `visit` the pages that are mapped in `addresses`, and adds to `batch` those for which
    /// it returns true. It runs under a page table lock. The walk fails if the task is killed,
    /// and in a kernel thread if the address space is locked.
    pub fn walk<F: FnMut(&Mapped) -> bool>(
        self,
        addresses: Range<usize>,
        batch: &mut FolioList<'_>,
        mut visit: F,
    ) -> Result {
        /// # Safety
        ///
        /// `closure` is the erased `visit`, and `pages` is valid.
        unsafe extern "C" fn show<F: FnMut(&Mapped) -> bool>(
            closure: *mut c_void,
            pages: *const Mapped,
        ) -> bool {
            // SAFETY: by this function's requirements.
            unsafe { unerase::<F>(closure)(&*pages) }
        }
        let (Range { start, end }, closure) = (addresses, erase(&mut visit));
        // SAFETY: by the invariants of both types. The helper keeps nothing after the call.
        to_result(unsafe {
            c::pagewright_walk_mm(
                self.0 .0,
                start,
                end,
                Some(show::<F>),
                closure,
                batch.as_raw(),
            )
        })
    }
}
