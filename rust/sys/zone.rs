// SPDX-License-Identifier: GPL-2.0-only
//! Zones, their locks and their free lists.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::{addr_of, NonNull};

use kernel::ffi::c_int;
use pagewright_core::{Kind, Pfn};

use crate::c;
use crate::rcu::Reading;

const ZONE_IDS: usize = c::PAGEWRIGHT_ZONE_IDS as usize;

pub(crate) fn migratetype(kind: Kind) -> c_int {
    (match kind {
        Kind::Unmovable => c::PAGEWRIGHT_MIGRATE_UNMOVABLE,
        Kind::Movable => c::PAGEWRIGHT_MIGRATE_MOVABLE,
        Kind::Reclaimable => c::PAGEWRIGHT_MIGRATE_RECLAIMABLE,
        Kind::Cma => c::PAGEWRIGHT_MIGRATE_CMA,
    }) as c_int
}

/// `None` for the highatomic reserve and for isolated pageblocks.
#[inline(always)]
pub(crate) fn kind_of(migratetype: c_int) -> Option<Kind> {
    const FIRST: [Kind; 3] = [Kind::Unmovable, Kind::Movable, Kind::Reclaimable];
    kernel::static_assert!(
        c::PAGEWRIGHT_MIGRATE_UNMOVABLE == 0
            && c::PAGEWRIGHT_MIGRATE_MOVABLE == 1
            && c::PAGEWRIGHT_MIGRATE_RECLAIMABLE == 2
    );
    match FIRST.get(migratetype as u32 as usize) {
        Some(&kind) => Some(kind),
        None => (migratetype as u32 == c::PAGEWRIGHT_MIGRATE_CMA).then_some(Kind::Cma),
    }
}

/// A zone, which may be empty.
///
/// # Invariants
///
/// The pointer is to a zone. Linux never frees one.
#[derive(Clone, Copy)]
pub struct Zone(pub(crate) NonNull<c::zone>);

impl Zone {
    /// Every zone of every online node, with its id.
    fn numbered() -> impl Iterator<Item = (usize, Zone)> {
        // SAFETY: the shim checks the id. INVARIANT: it returns a zone or null.
        let zone = |id: usize| NonNull::new(unsafe { c::pagewright_zone(id as u32) });
        (0..ZONE_IDS).filter_map(move |id| Some((id, Zone(zone(id)?))))
    }

    /// Every zone of every online node.
    pub fn all() -> impl Iterator<Item = LockableZone> {
        Zone::numbered().map(|(id, zone)| LockableZone { zone, id })
    }

    /// The frames from the zone's first to its last. Hotplug may be changing them.
    pub fn span(self) -> Range<Pfn> {
        let zone = self.0.as_ptr();
        // SAFETY: by the invariant. Linux too reads these words without a lock.
        let (start, len) = unsafe {
            let start = addr_of!((*zone).zone_start_pfn).read_volatile();
            (start, addr_of!((*zone).spanned_pages).read_volatile())
        };
        start..start.saturating_add(len)
    }
}

/// A zone, with the id that its lock stands for.
///
/// # Invariants
///
/// `id` is `pagewright_zone_id()` of the zone's pages.
#[derive(Clone, Copy)]
pub struct LockableZone {
    zone: Zone,
    id: usize,
}

impl LockableZone {
    /// See [`Zone::span`].
    pub fn span(self) -> Range<Pfn> {
        self.zone.span()
    }

    /// Runs `body` under the zone's lock, with interrupts off.
    pub fn lock<R>(self, body: impl FnOnce(&mut ZoneLock<'_>) -> R) -> R {
        // SAFETY: the zone is valid, the calls pair up, and the proof cannot outlive `body`.
        unsafe {
            let flags = c::pagewright_zone_lock(self.zone.0.as_ptr());
            let result = body(&mut ZoneLock::new(self.id));
            c::pagewright_zone_unlock(self.zone.0.as_ptr(), flags);
            result
        }
    }
}

/// Proof that a zone's lock is held for `'a`. Nothing may sleep, allocate, print or panic under it.
///
/// # Invariants
///
/// There is at most one for each zone.
pub struct ZoneLock<'a> {
    id: usize,
    held: PhantomData<&'a mut *const ()>,
}

impl<'a> ZoneLock<'a> {
    /// # Safety
    ///
    /// The lock of the zone with this id is held for `'a`, and no other proof of that exists.
    #[inline(always)]
    pub(crate) unsafe fn new(id: usize) -> Self {
        ZoneLock { id, held: PhantomData }
    }

    /// The same proof by value, which a call can pass in a register.
    #[inline(always)]
    pub fn reborrow(&mut self) -> ZoneLock<'_> {
        // INVARIANT: this one cannot be used while the other exists.
        ZoneLock { id: self.id, held: PhantomData }
    }

    /// A spinlock holds off grace periods, on PREEMPT_RT too.
    #[inline]
    pub fn rcu(&self) -> Reading<'a> {
        // SAFETY: as said above, for as long as the lock is held.
        unsafe { Reading::new() }
    }

    pub(crate) fn zone(&self) -> *mut c::zone {
        // SAFETY: the shim checks the id.
        unsafe { c::pagewright_zone(self.id as u32) }
    }

    /// The order and kind of the free block that starts at `pfn`.
    pub fn free_block_at(&self, pfn: Pfn) -> Option<(usize, Option<Kind>)> {
        let (zone, mut migratetype) = (NonNull::new(self.zone())?, 0);
        // SAFETY: the zone's lock is held, and the shim checks the frame.
        let order = unsafe { c::pagewright_free_block_at(zone.as_ptr(), pfn, &mut migratetype) };
        Some((usize::try_from(order).ok()?, kind_of(migratetype)))
    }

    /// The blocks on one free list. Only validation may walk it without a bound.
    pub fn free_list(&self, kind: Kind, order: usize) -> impl Iterator<Item = Pfn> + '_ {
        let zone = NonNull::new(self.zone());
        let after = move |block: Pfn| {
            // SAFETY: the lock is held, so `block` is the marker or still on this list.
            let next = unsafe {
                c::pagewright_next_free_block(
                    zone?.as_ptr(),
                    order as u32,
                    migratetype(kind),
                    block,
                )
            };
            (next != Pfn::MAX).then_some(next)
        };
        core::iter::successors(after(Pfn::MAX), move |&block| after(block))
    }
}

/// A value for each zone, guarded by that zone's lock.
pub struct PerZone<T>(UnsafeCell<[T; ZONE_IDS]>);

// SAFETY: an element is reached only through the one `ZoneLock` of its zone.
unsafe impl<T: Send> Sync for PerZone<T> {}

/// A type with a constant to start from.
pub trait Blank {
    /// That constant.
    const BLANK: Self;
}

impl<T: Blank> Default for PerZone<T> {
    fn default() -> Self {
        PerZone::new()
    }
}

impl<T: Blank> PerZone<T> {
    /// A blank value for each zone.
    pub const fn new() -> Self {
        PerZone(UnsafeCell::new([T::BLANK; ZONE_IDS]))
    }

    #[inline(always)]
    fn element(&self, lock: &ZoneLock<'_>) -> *mut T {
        self.0.get().cast::<T>().wrapping_add(lock.id % ZONE_IDS)
    }

    /// The locked zone's value.
    #[inline(always)]
    pub fn get<'a>(&'a self, lock: &'a ZoneLock<'_>) -> &'a T {
        // SAFETY: the element is in bounds, and the borrow of the only proof excludes `get_mut`.
        unsafe { &*self.element(lock) }
    }

    /// The locked zone's value, to be changed.
    #[inline(always)]
    pub fn get_mut<'a>(&'a self, lock: &'a mut ZoneLock<'_>) -> &'a mut T {
        // SAFETY: the element is in bounds, and the only proof is borrowed exclusively.
        unsafe { &mut *self.element(lock) }
    }
}

/// Whether the section of memory around a frame is online.
pub fn frame_is_online(pfn: Pfn) -> bool {
    // SAFETY: the shim accepts any number.
    unsafe { c::pagewright_frame_is_online(pfn) }
}

/// Returns the pages on every CPU's lists to their zones. This may sleep.
pub fn drain_cpu_lists() {
    // SAFETY: the shim has no requirements.
    unsafe { c::pagewright_drain() }
}
