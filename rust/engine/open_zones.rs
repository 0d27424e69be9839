// SPDX-License-Identifier: GPL-2.0-only
//! What is open in each zone, kept where Linux's watermarks can read it without a lock.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicUsize};

use kernel::prelude::*;
use pagewright_core::withheld::Stock;
use pagewright_core::{scale, Order};
use pagewright_sys::lazy::Once;
use pagewright_sys::withheld::Cma;
use pagewright_sys::zone::ZoneId;

use crate::deadline::Deadline;

/// The whole of a zone, as [`OpenZone::share`] counts.
const WHOLE: usize = 1 << 16;

/// One zone. It means something only while frames are withheld.
#[derive(Default)]
pub(crate) struct OpenZone {
    /// By [`Cma`].
    withheld_free: [AtomicUsize; 2],
    /// By [`Cma`]: see [`Stock::open_orders`].
    free_orders: [AtomicU16; 2],
    /// The open part of the zone.
    share: AtomicU32,
    /// The pages in its largest open block, free or not.
    largest: AtomicU32,
    /// An estimate of the page cache in withheld frames, and how long that holds.
    pub(crate) withheld_cache: (AtomicUsize, Deadline),
}

static ZONES: [Once<OpenZone>; ZoneId::COUNT] = [const { Once::new() }; ZoneId::COUNT];

impl OpenZone {
    #[inline(always)]
    pub(crate) fn get(zone: ZoneId) -> Option<&'static OpenZone> {
        ZONES[zone.index()].get()
    }

    /// The same, allocated now if need be. A new one has nothing withheld.
    pub(crate) fn ensure(id: ZoneId) -> Result<&'static OpenZone> {
        let fresh = || {
            let zone = OpenZone::default();
            zone.set_extent(1, 1, Some(Order(Order::COUNT as u32 - 1)));
            zone.free_orders
                .iter()
                .for_each(|orders| orders.store(!0, Relaxed));
            ZONES[id.index()].set(zone)
        };
        OpenZone::get(id).map_or_else(fresh, Ok)
    }

    /// Notes that `open` of the `managed` pages are open, in blocks of up to `largest`.
    pub(crate) fn set_extent(&self, open: usize, managed: usize, largest: Option<Order>) {
        self.share
            .store(scale(WHOLE, open, managed) as u32, Relaxed);
        self.largest
            .store(largest.map_or(0, Order::pages) as u32, Relaxed);
        self.withheld_cache.1.clear();
    }

    /// Notes what is free outside CMA areas, and in them.
    #[inline(always)]
    pub(crate) fn set_stocks(&self, [plain, cma]: &[Stock; 2]) {
        let (without, with) = (Cma::Excluded as usize, Cma::Included as usize);
        self.withheld_free[without].store(plain.withheld_pages, Relaxed);
        self.withheld_free[with].store(
            plain.withheld_pages.wrapping_add(cma.withheld_pages),
            Relaxed,
        );
        self.free_orders[without].store(plain.open_orders, Relaxed);
        self.free_orders[with].store(plain.open_orders | cma.open_orders, Relaxed);
    }

    #[inline(always)]
    pub(crate) fn withheld_free(&self, cma: Cma) -> usize {
        self.withheld_free[cma as usize].load(Relaxed)
    }

    /// Whether an open block of this order is free.
    pub(crate) fn has_free(&self, order: Order, cma: Cma) -> bool {
        usize::from(self.free_orders[cma as usize].load(Relaxed)) >= order.pages()
    }

    /// Whether there is an open block of this order, free or not.
    pub(crate) fn fits(&self, order: Order) -> bool {
        self.largest.load(Relaxed) as usize >= order.pages()
    }

    /// `pages`, scaled down to the open part.
    pub(crate) fn share_of(&self, pages: usize) -> usize {
        pages.saturating_mul(self.share.load(Relaxed) as usize) / WHOLE
    }
}
