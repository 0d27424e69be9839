// SPDX-License-Identifier: GPL-2.0-only
//! Zones, their locks and their free lists.

use core::cell::UnsafeCell;
use core::marker::PhantomData;

use core::ptr::{addr_of, NonNull};

use kernel::ffi::c_int;
use pagewright_core::{ListType, MigrateType, Order, Pfn, PfnRange};

use crate::c;
use crate::rcu::Reading;

const ZONE_IDS: usize = c::PAGEWRIGHT_ZONE_IDS as usize;

/// How many nodes there can be.
pub const NODES: usize = ZONE_IDS >> c::PAGEWRIGHT_ZONES_SHIFT;

/// A zone's node and type, as `pagewright_zone_id()` joins them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ZoneId(pub(crate) usize);

impl ZoneId {
    /// How many there can be.
    pub const COUNT: usize = ZONE_IDS;

    pub(crate) fn new(node: usize, kind: usize) -> ZoneId {
        ZoneId(node << c::PAGEWRIGHT_ZONES_SHIFT | kind)
    }

    /// Its place in an array of [`ZoneId::COUNT`] items, which needs no bounds check.
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 % ZONE_IDS
    }
}

/// A zone's counts of pages.
#[derive(Clone, Copy)]
pub struct ZonePages {
    /// Those that the page allocator has been given.
    pub managed: usize,
    /// Those on the free lists.
    pub free: usize,
    /// The min watermark.
    pub min: usize,
    /// The low watermark.
    pub low: usize,
    /// The high watermark.
    pub high: usize,
    /// Those that are kept from requests which could use a higher zone.
    pub reserve: usize,
}

/// Linux's number for a migratetype.
pub fn migratetype_number(migratetype: MigrateType) -> c_int {
    (match migratetype {
        MigrateType::Unmovable => c::PAGEWRIGHT_MIGRATE_UNMOVABLE,
        MigrateType::Movable => c::PAGEWRIGHT_MIGRATE_MOVABLE,
        MigrateType::Reclaimable => c::PAGEWRIGHT_MIGRATE_RECLAIMABLE,
        MigrateType::Cma => c::PAGEWRIGHT_MIGRATE_CMA,
    }) as c_int
}

/// The migratetype that Linux gives this number.
#[inline(always)]
pub fn list_type(number: c_int) -> ListType {
    const FIRST: [MigrateType; 3] = [
        MigrateType::Unmovable,
        MigrateType::Movable,
        MigrateType::Reclaimable,
    ];
    kernel::static_assert!(
        c::PAGEWRIGHT_MIGRATE_UNMOVABLE == 0
            && c::PAGEWRIGHT_MIGRATE_MOVABLE == 1
            && c::PAGEWRIGHT_MIGRATE_RECLAIMABLE == 2
    );
    match (FIRST.get(number as u32 as usize), number as u32) {
        (Some(&migratetype), _) => ListType::Usable(migratetype),
        (None, c::PAGEWRIGHT_MIGRATE_CMA) => ListType::Usable(MigrateType::Cma),
        (None, c::PAGEWRIGHT_MIGRATE_HIGHATOMIC) => ListType::HighAtomic,
        (None, _) => ListType::Isolate,
    }
}

/// The order of a pageblock.
pub fn pageblock_order() -> Order {
    // SAFETY: the helper has no requirements.
    Order(unsafe { c::pagewright_pageblock_order() })
}

/// A zone, which may be empty.
///
/// # Invariants
///
/// The pointer is to a zone. Linux never frees one.
#[derive(Clone, Copy)]
pub struct Zone(NonNull<c::zone>);

impl Zone {
    /// The zone with this id, if its node is online.
    pub fn with_id(ZoneId(id): ZoneId) -> Option<LockableZone> {
        // SAFETY: the helper checks the id. INVARIANT: it returns that zone or null.
        let zone = Zone(NonNull::new(unsafe { c::pagewright_zone(id as u32) })?);
        Some(LockableZone { zone, id })
    }

    /// Every zone of every online node.
    pub fn all() -> impl Iterator<Item = LockableZone> {
        (0..ZONE_IDS).map(ZoneId).filter_map(Zone::with_id)
    }

    /// The frames from the zone's first to its last. Hotplug may be changing them.
    pub fn span(self) -> PfnRange {
        let zone = self.0.as_ptr();
        // SAFETY: by the invariant. Linux too reads these words without a lock.
        let (start, len) = unsafe {
            let start = addr_of!((*zone).zone_start_pfn).read_volatile();
            (start, addr_of!((*zone).spanned_pages).read_volatile())
        };
        Pfn(start).until(Pfn(start.saturating_add(len)))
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
    pub fn span(self) -> PfnRange {
        self.zone.span()
    }

    /// The id.
    pub fn id(self) -> ZoneId {
        ZoneId(self.id)
    }

    /// The counts, for a request that may use no higher zone.
    pub fn pages(self) -> ZonePages {
        self.pages_for(0)
    }

    pub(crate) fn pages_for(self, highest: usize) -> ZonePages {
        // SAFETY: the zone is valid, and the helper checks `highest`.
        let c::pagewright_zone_pages {
            managed,
            free,
            min,
            low,
            high,
            reserve,
        } = unsafe { c::pagewright_zone_pages(self.zone.0.as_ptr(), highest as u32) };
        ZonePages {
            managed,
            free,
            min,
            low,
            high,
            reserve,
        }
    }

    /// Returns the pages on every CPU's lists to the zone, which must not be empty. This may sleep.
    pub fn drain(self) {
        // SAFETY: the zone is valid.
        unsafe { c::pagewright_drain(self.zone.0.as_ptr()) }
    }

    /// The same for the placements' lists alone.
    pub fn drain_placed(self) {
        // SAFETY: the zone is valid.
        unsafe { c::pagewright_drain_sets(self.zone.0.as_ptr(), false) }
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
    /// The proof, for a call from C.
    ///
    /// # Safety
    ///
    /// The lock of the zone with this id is held for `'a`, and no other proof of that exists.
    #[inline(always)]
    pub unsafe fn new(id: usize) -> Self {
        ZoneLock {
            id,
            held: PhantomData,
        }
    }

    /// The same proof by value, which a call can pass in a register.
    #[inline(always)]
    pub fn reborrow(&mut self) -> ZoneLock<'_> {
        // INVARIANT: this one cannot be used while the other exists.
        ZoneLock {
            id: self.id,
            held: PhantomData,
        }
    }

    /// The zone's id.
    #[inline(always)]
    pub fn id(&self) -> ZoneId {
        ZoneId(self.id)
    }

    /// A spinlock holds off grace periods, on PREEMPT_RT too.
    #[inline]
    pub fn rcu(&self) -> Reading<'a> {
        // SAFETY: as said above, for as long as the lock is held.
        unsafe { Reading::new() }
    }

    /// The zone, for a helper. It is null if the zone's node has gone.
    pub fn as_raw(&self) -> *mut c::zone {
        // SAFETY: the helper checks the id.
        unsafe { c::pagewright_zone(self.id as u32) }
    }

    /// The order and migratetype of the free block that starts at `pfn`.
    pub fn free_block_at(&self, pfn: Pfn) -> Option<(Order, ListType)> {
        let (zone, mut migratetype) = (NonNull::new(self.as_raw())?, 0);
        // SAFETY: the zone's lock is held, and the helper checks the frame.
        let order = unsafe { c::pagewright_free_block_at(zone.as_ptr(), pfn.0, &mut migratetype) };
        Some((Order(order.try_into().ok()?), list_type(migratetype)))
    }

    /// The blocks on one free list. Only validation may walk it without a bound.
    pub fn free_list(
        &self,
        migratetype: MigrateType,
        order: Order,
    ) -> impl Iterator<Item = Pfn> + '_ {
        let zone = NonNull::new(self.as_raw());
        let after = move |block: Pfn| {
            // SAFETY: the lock is held, so `block` is the marker or still on this list.
            let next = unsafe {
                c::pagewright_next_free_block(
                    zone?.as_ptr(),
                    order.0,
                    migratetype_number(migratetype),
                    block.0,
                )
            };
            Some(Pfn(next)).filter(|&next| next != Pfn::MAX)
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
    // SAFETY: the helper accepts any number.
    unsafe { c::pagewright_frame_is_online(pfn.0) }
}

/// What a frame is used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FrameKind {
    /// Page cache that can be reclaimed without swap.
    Cache,
    /// A slab.
    Slab,
    /// Anything else, or nothing.
    Other,
}

/// What a frame was used for a moment ago.
pub fn frame_kind(pfn: Pfn) -> FrameKind {
    // SAFETY: the helper accepts any number.
    match unsafe { c::pagewright_frame_kind(pfn.0) } {
        c::PAGEWRIGHT_FRAME_CACHE => FrameKind::Cache,
        c::PAGEWRIGHT_FRAME_SLAB => FrameKind::Slab,
        _ => FrameKind::Other,
    }
}

/// Whether a frame was in a free block a moment ago.
pub fn frame_is_free(pfn: Pfn) -> bool {
    // SAFETY: the helper accepts any number.
    unsafe { c::pagewright_frame_is_free(pfn.0) }
}

/// Returns the pages on the placements' per-CPU lists to their zones.
pub fn drain_placed_pages() {
    // SAFETY: the helper takes null for every zone.
    unsafe { c::pagewright_drain_sets(core::ptr::null_mut(), false) }
}

/// Returns the pages on every CPU's lists to their zones. This may sleep.
///
/// It goes zone by zone, since Linux skips a drain of all zones while another is under way.
pub fn drain_all_pages() {
    Zone::all()
        .filter(|zone| !zone.span().is_empty())
        .for_each(LockableZone::drain);
}
