// SPDX-License-Identifier: GPL-2.0-only
//! What a task is allocating for, as the hooks in Linux have declared it.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use pagewright_core::{GroupId, Pfn};

use crate::c;
use crate::folio::MoveGoal;
use crate::mm::{MappingKind, Mm};

/// A place in a swap area.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SwapSlot {
    /// The area, below [`SWAP_AREAS`].
    pub area: usize,
    /// The page in it.
    pub offset: usize,
}

/// The most swap areas that there can be.
pub const SWAP_AREAS: usize = c::PAGEWRIGHT_SWAP_TYPES as usize;

/// One page of a mapping.
#[derive(Clone, Copy)]
pub struct MappedPage<'a> {
    /// The address space.
    pub mm: Mm<'a>,
    /// The page's offset in what is mapped. `mremap` keeps it.
    pub index: usize,
    /// The kind of the mapping.
    pub kind: MappingKind,
}

/// A folio that is being migrated.
#[derive(Clone, Copy)]
pub struct Move {
    /// Where it is now.
    pub from: Pfn,
    /// Its offset in its mapping.
    pub index: usize,
    /// Whether its frame is going away, so that it cannot stay.
    pub forced: bool,
}

/// See the module's description.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// A fault, or the like of one.
    Fault(MappedPage<'a>),
    /// Bringing this slot back for this page, with readahead.
    SwapIn(MappedPage<'a>, SwapSlot),
    /// The page that this slot is read into.
    SwapSlot(SwapSlot),
    /// Bringing this slot back for tmpfs, with readahead.
    SwapShmem(SwapSlot),
    /// Work on another address space.
    Process(Mm<'a>),
    /// Work for the group with this id: see [`on_behalf_of`].
    Group(GroupId),
    /// A page-cache folio, whatever its gfp flags.
    PageCache,
    /// The target of a migration.
    Move(Move),
    /// Our own migration of a batch.
    Batch(MoveGoal),
    /// A page that placement does not cover.
    Exempt,
}

/// One of the current task's scopes.
///
/// # Invariants
///
/// The scope, those around it, and what they point to stay valid for `'a`. The members of its kind
/// are initialised; the others are not, so no reference to the whole is ever made.
#[derive(Clone, Copy)]
pub struct Scope<'a>(NonNull<c::pagewright_scope>, PhantomData<&'a ()>);

impl<'a> Scope<'a> {
    /// # Safety
    ///
    /// `scope` is null, or the current task has entered it and stays in it for `'a`.
    #[inline]
    pub(crate) unsafe fn new(scope: *mut c::pagewright_scope) -> Option<Self> {
        NonNull::new(scope).map(|scope| Scope(scope, PhantomData))
    }

    /// Whether the task was already reclaiming or compacting when it entered the scope.
    #[inline]
    pub fn entered_in_reclaim(self) -> bool {
        // SAFETY: by the invariant; every kind has this member.
        unsafe { (*self.0.as_ptr()).memalloc }
    }

    /// The scope around this one, unless reclaim began in between and so has nothing to do with it.
    pub fn outer(self) -> Option<Scope<'a>> {
        // SAFETY: by the invariant; every kind has this member.
        let outer = unsafe { Scope::new((*self.0.as_ptr()).outer) };
        outer.filter(|outer| outer.entered_in_reclaim() == self.entered_in_reclaim())
    }

    #[inline]
    pub(crate) fn fault_in(self, mm: *mut c::mm_struct) -> Option<MappingKind> {
        let scope = self.0.as_ptr();
        // SAFETY: by the invariant. The other members are read only for the kind that has them.
        unsafe {
            (u32::from((*scope).kind) == c::PAGEWRIGHT_SCOPE_VMA && (*scope).mm == mm)
                .then(|| MappingKind::new((*scope).mapping))
        }
    }

    /// What the scope says.
    #[inline]
    pub fn purpose(self) -> Purpose<'a> {
        let scope = self.0.as_ptr();
        // SAFETY: by the invariant. Each arm reads only the members that its kind fills in.
        unsafe {
            let page = || MappedPage {
                mm: Mm::new((*scope).mm),
                index: (*scope).index,
                kind: MappingKind::new((*scope).mapping),
            };
            let slot = || {
                let mut area = 0;
                let offset = c::pagewright_swap_slot((*scope).entry, &mut area);
                SwapSlot {
                    area: area as usize,
                    offset,
                }
            };
            match (*scope).kind.into() {
                c::PAGEWRIGHT_SCOPE_VMA => Purpose::Fault(page()),
                c::PAGEWRIGHT_SCOPE_SWAP_PTE => Purpose::SwapIn(page(), slot()),
                c::PAGEWRIGHT_SCOPE_SWAP_SLOT => Purpose::SwapSlot(slot()),
                c::PAGEWRIGHT_SCOPE_SWAP_SHMEM => Purpose::SwapShmem(slot()),
                c::PAGEWRIGHT_SCOPE_MM => Purpose::Process(Mm::new((*scope).mm)),
                c::PAGEWRIGHT_SCOPE_GROUP => Purpose::Group(GroupId((*scope).id)),
                c::PAGEWRIGHT_SCOPE_PAGE_CACHE => Purpose::PageCache,
                c::PAGEWRIGHT_SCOPE_MOVE => Purpose::Move(Move {
                    from: Pfn((*scope).pfn),
                    index: (*scope).index,
                    forced: matches!(
                        (*scope).reason,
                        c::migrate_reason_MR_MEMORY_HOTPLUG | c::migrate_reason_MR_MEMORY_FAILURE
                    ),
                }),
                c::PAGEWRIGHT_SCOPE_BATCH => Purpose::Batch(match (*scope).id {
                    0 if (*scope).recolor => MoveGoal::Recolor,
                    0 => MoveGoal::Place,
                    group => MoveGoal::Evict(GroupId(group)),
                }),
                _ => Purpose::Exempt,
            }
        }
    }

    /// Tells a migration that this page has no target, though others may.
    pub fn refuse_move(self) {
        // SAFETY: by the invariant. Only the current task uses its scopes.
        unsafe { (*self.0.as_ptr()).refused = true }
    }
}

/// Runs `body` so that what it allocates counts as allocated by the group with this id.
pub fn on_behalf_of<R>(group: GroupId, body: impl FnOnce() -> R) -> R {
    let mut scope = MaybeUninit::uninit();
    // SAFETY: the scope stays in place until it has been left, and `body` cannot unwind.
    unsafe {
        c::pagewright_scope_enter_group(scope.as_mut_ptr(), group.0 as u16);
        let result = body();
        c::pagewright_scope_leave(scope.as_mut_ptr());
        result
    }
}
