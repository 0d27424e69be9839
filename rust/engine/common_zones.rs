// SPDX-License-Identifier: GPL-2.0-only
//! What is common in each zone, kept where Linux's watermarks can read it without a lock.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicUsize};

use kernel::prelude::*;
use pagewright_core::withheld::Stock;
use pagewright_core::{scale, Order};
use pagewright_sys::lazy::Once;
use pagewright_sys::withheld::CmaPages;
use pagewright_sys::zone::ZoneId;

use crate::deadline::Deadline;

/// The whole of a zone, as [`CommonZone::share`] counts.
const WHOLE: usize = 1 << 16;

/// One zone. It means something only while frames are withheld.
#[derive(Default)]
pub(crate) struct CommonZone {
    /// By [`CmaPages`].
    withheld_free: [AtomicUsize; 2],
    /// By [`CmaPages`]: see [`Stock::common_orders`].
    free_orders: [AtomicU16; 2],
    /// The common part of the zone.
    share: AtomicU32,
    /// The pages in its largest common block, free or not.
    largest: AtomicU32,
    /// An estimate of the page cache in withheld frames, and how long that holds.
    pub(crate) withheld_cache: (AtomicUsize, Deadline),
}

static ZONES: [Once<CommonZone>; ZoneId::COUNT] = [const { Once::new() }; ZoneId::COUNT];

impl CommonZone {
    #[inline(always)]
    pub(crate) fn get(zone: ZoneId) -> Option<&'static CommonZone> {
        ZONES[zone.index()].get()
    }

    /// The same, allocated now if need be. A new one has nothing withheld.
    pub(crate) fn ensure(id: ZoneId) -> Result<&'static CommonZone> {
        let fresh = || {
            let zone = CommonZone::default();
            zone.set_extent(1, 1, Some(Order(Order::COUNT as u32 - 1)));
            zone.free_orders
                .iter()
                .for_each(|orders| orders.store(!0, Relaxed));
            ZONES[id.index()].set(zone)
        };
        CommonZone::get(id).map_or_else(fresh, Ok)
    }

    /// Notes that `common` of the `managed` pages are common, in blocks of up to `largest`.
    pub(crate) fn set_extent(&self, common: usize, managed: usize, largest: Option<Order>) {
        self.share
            .store(scale(WHOLE, common, managed) as u32, Relaxed);
        self.largest
            .store(largest.map_or(0, Order::pages) as u32, Relaxed);
        self.withheld_cache.1.clear();
    }

    /// Notes what is free outside CMA areas, and in them.
    #[inline(always)]
    pub(crate) fn set_stocks(&self, [plain, cma]: &[Stock; 2]) {
        let (without, with) = (CmaPages::Excluded as usize, CmaPages::Included as usize);
        self.withheld_free[without].store(plain.withheld_pages, Relaxed);
        self.withheld_free[with].store(
            plain.withheld_pages.wrapping_add(cma.withheld_pages),
            Relaxed,
        );
        self.free_orders[without].store(plain.common_orders, Relaxed);
        self.free_orders[with].store(plain.common_orders | cma.common_orders, Relaxed);
    }

    #[inline(always)]
    pub(crate) fn withheld_free(&self, cma: CmaPages) -> usize {
        self.withheld_free[cma as usize].load(Relaxed)
    }

    /// Whether a common block of this order is free.
    pub(crate) fn has_free(&self, order: Order, cma: CmaPages) -> bool {
        usize::from(self.free_orders[cma as usize].load(Relaxed)) >= order.pages()
    }

    /// Whether there is a common block of this order, free or not.
    pub(crate) fn fits(&self, order: Order) -> bool {
        self.largest.load(Relaxed) as usize >= order.pages()
    }

    /// `pages`, scaled down to the common part.
    pub(crate) fn share_of(&self, pages: usize) -> usize {
        pages.saturating_mul(self.share.load(Relaxed) as usize) / WHOLE
    }
}
