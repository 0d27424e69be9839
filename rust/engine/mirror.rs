// SPDX-License-Identifier: GPL-2.0-only
//! Data that is kept beside each zone's free lists, and follows them: the engine's index, and
//! whatever a policy keeps. This is the one way to hear that a free list has changed.
//!
//! A crate implements [`Mirror`], declares a static [`Mirrors`] and registers it from its initcall.
//! [`Mirrors::replace`] then starts it, and the hooks in the allocator are patched in for as long as
//! any mirror exists.

use core::mem;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::{ListType, MigrateType, Order, Pfn, PfnRange, Table};
use pagewright_sys::lazy::Once;
use pagewright_sys::machine::{cond_resched, CpusLocked, GEOMETRY};
use pagewright_sys::zone::{frame_is_online, Blank, LockableZone, PerZone, Zone, ZoneLock};

use crate::coverage::Coverage;

/// What is kept for one zone. All but [`Mirror::adopt`] runs under that zone's lock.
pub trait Mirror: Sized + Send + 'static {
    /// Whether a mirror that has been replaced is still kept current, until
    /// [`Mirrors::drop_outgoing`].
    const KEEPS_OUTGOING: bool = false;

    /// A block has joined a free list.
    fn block_added(&mut self, list: ListType, order: Order, pfn: Pfn);

    /// A block has left one. A new mirror may not have adopted it yet.
    fn block_removed(&mut self, list: ListType, order: Order, pfn: Pfn);

    /// Takes what it needs from the mirror that it replaces.
    fn take_over(&mut self, _old: &mut Self) {}

    /// Enters the state of `frames`, which lie in one window, in the zone's new mirror. That has
    /// been hearing of changes for a while. This takes the lock itself, and may sleep.
    fn adopt(mirrors: &Mirrors<Self>, zone: LockableZone, frames: PfnRange);
}

struct Slot<T> {
    current: Option<KBox<T>>,
    outgoing: Option<KBox<T>>,
}

impl<T> Blank for Slot<T> {
    const BLANK: Self = Slot {
        current: None,
        outgoing: None,
    };
}

/// One sort of [`Mirror`], for each zone that has one. Start and stop them under the settings mutex.
pub struct Mirrors<T> {
    zones: PerZone<Slot<T>>,
    /// Their bit in [`RUNNING`], once they are registered.
    bit: AtomicUsize,
}

impl<T: Mirror> Default for Mirrors<T> {
    fn default() -> Self {
        Mirrors::new()
    }
}

impl<T: Mirror> Mirrors<T> {
    /// No zone has a mirror at first.
    pub const fn new() -> Self {
        Mirrors {
            zones: PerZone::new(),
            bit: AtomicUsize::new(0),
        }
    }

    /// Makes them known to the hooks. Call it once, from an initcall.
    pub fn register(&'static self) -> Result {
        let place = REGISTERED
            .iter()
            .position(|place| place.get().is_none())
            .ok_or(ENOSPC)?;
        REGISTERED[place].set(self as &dyn Listener)?;
        self.bit.store(1 << place, Relaxed);
        Ok(())
    }

    /// The locked zone's mirror.
    #[inline(always)]
    pub fn get<'a>(&'a self, zone: &'a ZoneLock<'_>) -> Option<&'a T> {
        self.zones.get(zone).current.as_deref()
    }

    /// The locked zone's mirror, to be changed.
    #[inline(always)]
    pub fn get_mut<'a>(&'a self, zone: &'a mut ZoneLock<'_>) -> Option<&'a mut T> {
        self.zones.get_mut(zone).current.as_deref_mut()
    }

    /// See [`Mirror::KEEPS_OUTGOING`].
    #[inline(always)]
    pub fn outgoing<'a>(&'a self, zone: &'a ZoneLock<'_>) -> Option<&'a T> {
        self.zones.get(zone).outgoing.as_deref()
    }

    /// Gives each zone that has anything to cover the mirror that `build` makes for it. A zone for which
    /// that makes none keeps what it has. Nothing is changed on failure.
    ///
    /// All are built first, since that can fail. Each is then swapped in, and from there on it hears
    /// of changes, so it can adopt what is free with the lock held for only a window at a time.
    pub fn replace(
        &self,
        cpus: CpusLocked<'_>,
        mut build: impl FnMut(LockableZone, &Coverage) -> Result<Option<T>>,
    ) -> Result {
        let mut staged: Table<(LockableZone, Option<KBox<T>>)> = Table::new();
        for zone in Zone::all() {
            let coverage = Coverage::of(zone);
            if coverage.span().is_empty() {
                staged.push((zone, None))?;
            } else if let Some(mirror) = build(zone, &coverage)? {
                staged.push((zone, Some(KBox::new(mirror, GFP_KERNEL)?)))?;
            }
        }
        set_running(cpus, RUNNING.load(Relaxed) | self.bit.load(Relaxed));
        for (zone, mirror) in staged.iter_mut() {
            drop(self.swap(*zone, mirror.take()));
            self.adopt(*zone, zone.span());
        }
        Ok(())
    }

    /// [`Mirror::adopt`], for any of a zone's frames.
    pub fn adopt(&self, zone: LockableZone, frames: PfnRange) {
        let window = GEOMETRY.max_order;
        for first in frames.blocks(window) {
            T::adopt(self, zone, first.block(window).intersection(frames));
            cond_resched();
        }
    }

    /// Returns what is no longer needed, which must not be freed under the lock.
    fn swap(&self, zone: LockableZone, mut new: Option<KBox<T>>) -> Option<KBox<T>> {
        zone.lock(|lock| {
            let slot = self.zones.get_mut(lock);
            if let Some((new, old)) = new.as_deref_mut().zip(slot.current.as_deref_mut()) {
                new.take_over(old);
            }
            let old = mem::replace(&mut slot.current, new);
            if T::KEEPS_OUTGOING {
                mem::replace(&mut slot.outgoing, old)
            } else {
                old
            }
        })
    }

    /// Frees the mirrors that were replaced last.
    pub fn drop_outgoing(&self) {
        for zone in Zone::all() {
            drop(zone.lock(|lock| self.zones.get_mut(lock).outgoing.take()));
        }
    }

    /// Frees one zone's mirror.
    pub fn remove(&self, zone: LockableZone) {
        drop(zone.lock(|lock| mem::replace(self.zones.get_mut(lock), Slot::BLANK)));
    }

    /// Frees every zone's mirror.
    pub fn clear(&self, cpus: CpusLocked<'_>) {
        Zone::all().for_each(|zone| self.remove(zone));
        set_running(cpus, RUNNING.load(Relaxed) & !self.bit.load(Relaxed));
    }

    /// A way to [`Mirror::adopt`]: shows `enter` each block that is free and can be handed out.
    pub fn adopt_free_blocks(
        &self,
        zone: LockableZone,
        frames: PfnRange,
        enter: impl Fn(&mut T, MigrateType, Order, Pfn),
    ) {
        if !frame_is_online(frames.start) {
            return;
        }
        zone.lock(|lock| {
            let mut pfn = frames.start;
            while frames.contains(pfn) {
                let (order, list) = lock.free_block_at(pfn).unzip();
                let (order, migratetype) = (
                    order.unwrap_or(Order::PAGE),
                    list.and_then(ListType::usable),
                );
                if let Some((mirror, migratetype)) = self.get_mut(lock).zip(migratetype) {
                    enter(mirror, migratetype, order, pfn);
                }
                pfn = pfn + order.pages();
            }
        });
    }

    /// Runs `check` on each mirror, and returns how many there are. This holds each zone's lock for
    /// as long as a recount takes, so it is for tests.
    pub fn validate<E>(
        &self,
        check: impl Fn(&T, &ZoneLock<'_>) -> Result<(), E>,
    ) -> Result<usize, E> {
        let mut verdicts =
            Zone::all().filter_map(|zone| zone.lock(|lock| Some(check(self.get(lock)?, lock))));
        verdicts.try_fold(0, |count, verdict| verdict.map(|()| count + 1))
    }

    #[inline(always)]
    fn update<const FREE: bool>(
        &self,
        mut zone: ZoneLock<'_>,
        list: ListType,
        order: Order,
        pfn: Pfn,
    ) {
        #[inline(always)]
        fn one<const FREE: bool>(mirror: &mut impl Mirror, list: ListType, order: Order, pfn: Pfn) {
            if FREE {
                mirror.block_added(list, order, pfn)
            } else {
                mirror.block_removed(list, order, pfn)
            }
        }

        #[cold]
        #[inline(never)]
        fn both<const FREE: bool>(
            slot: &mut Slot<impl Mirror>,
            list: ListType,
            order: Order,
            pfn: Pfn,
        ) {
            for mirror in [&mut slot.current, &mut slot.outgoing]
                .into_iter()
                .flatten()
            {
                one::<FREE>(&mut **mirror, list, order, pfn);
            }
        }

        let slot = self.zones.get_mut(&mut zone);
        if T::KEEPS_OUTGOING && slot.outgoing.is_some() {
            both::<FREE>(slot, list, order, pfn);
        } else if let Some(mirror) = slot.current.as_deref_mut() {
            one::<FREE>(mirror, list, order, pfn);
        }
    }
}

/// [`Mirrors`] of any sort.
trait Listener: Sync {
    fn block_added(&self, zone: ZoneLock<'_>, list: ListType, order: Order, pfn: Pfn);
    fn block_removed(&self, zone: ZoneLock<'_>, list: ListType, order: Order, pfn: Pfn);
}

impl<T: Mirror> Listener for Mirrors<T> {
    fn block_added(&self, zone: ZoneLock<'_>, list: ListType, order: Order, pfn: Pfn) {
        self.update::<true>(zone, list, order, pfn);
    }

    fn block_removed(&self, zone: ZoneLock<'_>, list: ListType, order: Order, pfn: Pfn) {
        self.update::<false>(zone, list, order, pfn);
    }
}

static REGISTERED: [Once<&'static dyn Listener>; 4] = [const { Once::new() }; 4];
/// A bit for each of [`REGISTERED`] that has mirrors. Whoever starts one takes each zone's lock
/// after setting its bit, and so misses no change that it has not seen.
static RUNNING: AtomicUsize = AtomicUsize::new(0);

fn set_running(cpus: CpusLocked<'_>, running: usize) {
    RUNNING.store(running, Relaxed);
    cpus.set_free_list_hooks_active(running != 0);
}

/// Tells every mirror that a block has become `FREE`, or has ceased to be.
///
/// This runs about four times for each page. So `first`, which must be the first to have been
/// registered, is called directly while it runs alone, and any other that runs alone by a jump.
#[inline(always)]
pub(crate) fn report<const FREE: bool>(
    first: &Mirrors<impl Mirror>,
    zone: ZoneLock<'_>,
    list: ListType,
    order: Order,
    pfn: Pfn,
) {
    #[inline(always)]
    fn lowest<const FREE: bool>(
        running: usize,
        zone: ZoneLock<'_>,
        list: ListType,
        order: Order,
        pfn: Pfn,
    ) {
        match REGISTERED[running.trailing_zeros() as usize % REGISTERED.len()].get() {
            Some(listener) if FREE => listener.block_added(zone, list, order, pfn),
            Some(listener) => listener.block_removed(zone, list, order, pfn),
            None => {}
        }
    }

    #[inline(never)]
    fn each<const FREE: bool>(
        mut running: usize,
        mut zone: ZoneLock<'_>,
        list: ListType,
        order: Order,
        pfn: Pfn,
    ) {
        while running != 0 {
            lowest::<FREE>(running, zone.reborrow(), list, order, pfn);
            running &= running - 1;
        }
    }

    match RUNNING.load(Relaxed) {
        1 => first.update::<FREE>(zone, list, order, pfn),
        running if running.is_power_of_two() => lowest::<FREE>(running, zone, list, order, pfn),
        running => each::<FREE>(running, zone, list, order, pfn),
    }
}
