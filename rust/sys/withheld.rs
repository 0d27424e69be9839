// SPDX-License-Identifier: GPL-2.0-only
//! What Linux asks while exclusive groups withhold frames from everyone else. None of it may sleep.
//! [`export_withheld!`](crate::export_withheld) gives the C symbols to one implementation.

use kernel::ffi::{c_int, c_uint};
use pagewright_core::{Found, GroupId, MigrateType, Order, Orders, Pfn};

use crate::c;
use crate::zone::{list_type, ZoneId, ZoneLock};

/// The hooks. A frame is *common* unless it is withheld, and a block is if all its frames are.
pub trait Withheld {
    /// Whether the machine has a common block of this order, free or not.
    fn fits_common(order: Order) -> bool;
    /// Whether the block at `pfn` has a withheld frame.
    fn is_withheld(pfn: Pfn, order: Order) -> bool;
    /// Whether the zone has no common frame.
    fn is_closed(zone: ZoneId) -> bool;
    /// Whether a common block of this order is wanted, and none is free in the zone.
    fn lacks_block(zone: ZoneId, order: Order, cma: CmaPages) -> bool;
    /// The zone's free pages that are withheld.
    fn free(zone: ZoneId, cma: CmaPages) -> usize;
    /// About how much of the zone's page cache is in withheld frames.
    fn cache(zone: ZoneId) -> usize;
    /// `pages`, scaled down to the common part of the zone.
    fn common_share(zone: ZoneId, pages: usize) -> usize;
    /// Whether reclaim for the common frames is to leave the folio at `pfn` alone.
    fn spares_page(pfn: Pfn) -> bool;
    /// Whether a kill for the common frames is to leave the group's processes alone.
    fn spares_group(group: GroupId) -> bool;
    /// There has been such a kill.
    fn killed_in_common();
    /// A common part of order `order`, in the smallest free block in `sizes` that has one.
    fn common_block(
        zone: &ZoneLock<'_>,
        list: MigrateType,
        order: Order,
        sizes: Orders,
    ) -> Option<Found>;
}

/// Whether a question covers CMA areas.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CmaPages {
    /// It does not.
    Excluded,
    /// It does.
    Included,
}

impl From<bool> for CmaPages {
    #[inline(always)]
    fn from(included: bool) -> CmaPages {
        if included {
            CmaPages::Included
        } else {
            CmaPages::Excluded
        }
    }
}

/// The functions that the macro forwards to: see [`crate::hooks::entry`].
#[doc(hidden)]
#[allow(clippy::missing_safety_doc)]
pub mod entry {
    use super::*;

    pub unsafe fn fits_common<H: Withheld>(order: c_uint) -> bool {
        H::fits_common(Order(order))
    }

    pub unsafe fn is_withheld<H: Withheld>(pfn: usize, order: c_uint) -> bool {
        H::is_withheld(Pfn(pfn), Order(order))
    }

    pub unsafe fn is_closed<H: Withheld>(zone: c_uint) -> bool {
        H::is_closed(ZoneId(zone as usize))
    }

    pub unsafe fn lacks_block<H: Withheld>(zone: c_uint, order: c_uint, cma: bool) -> bool {
        H::lacks_block(ZoneId(zone as usize), Order(order), cma.into())
    }

    pub unsafe fn free<H: Withheld>(zone: c_uint, cma: bool) -> usize {
        H::free(ZoneId(zone as usize), cma.into())
    }

    pub unsafe fn cache<H: Withheld>(zone: c_uint) -> usize {
        H::cache(ZoneId(zone as usize))
    }

    pub unsafe fn common_share<H: Withheld>(zone: c_uint, pages: usize) -> usize {
        H::common_share(ZoneId(zone as usize), pages)
    }

    pub unsafe fn spares_page<H: Withheld>(pfn: usize) -> bool {
        H::spares_page(Pfn(pfn))
    }

    pub unsafe fn spares_group<H: Withheld>(group: c_uint) -> bool {
        H::spares_group(GroupId(group))
    }

    pub unsafe fn killed_in_common<H: Withheld>() {
        H::killed_in_common();
    }

    pub unsafe fn common_block<H: Withheld>(
        zone: c_uint,
        mt: c_int,
        order: c_uint,
        least: c_uint,
        most: c_uint,
        choice: *mut c::pagewright_choice,
    ) -> bool {
        // SAFETY: `__rmqueue()` runs under the zone's lock, and never while a proof is in use.
        let zone = unsafe { ZoneLock::new(zone as usize) };
        let find =
            |list| H::common_block(&zone, list, Order(order), Order(least).through(Order(most)));
        let found = list_type(mt).usable().and_then(find);
        // SAFETY: `choice` is the caller's variable.
        unsafe { answer(found.map(|found| (found, Order::PAGE)), choice) }
    }

    /// # Safety
    ///
    /// `choice` can be written.
    #[inline(always)]
    pub(crate) unsafe fn answer(
        run: Option<(Found, Order)>,
        choice: *mut c::pagewright_choice,
    ) -> bool {
        let Some((found, Order(run_order))) = run else {
            return false;
        };
        let (block, frame, order) = (found.block.0, found.frame.0, found.order.0);
        // SAFETY: by this function's requirements.
        unsafe {
            choice.write(c::pagewright_choice {
                block,
                frame,
                order,
                claim: false,
                run_order,
                run_steps: 0,
            })
        };
        true
    }
}

/// Makes a type's implementation of [`Withheld`] the one that Linux calls.
#[macro_export]
macro_rules! export_withheld {
    ($hooks:ty) => {
        $crate::export! { entry: $crate::withheld::entry, c: $crate::c, hooks: $hooks;
            pagewright_hook_fits_common = fits_common(order: u32) -> bool;
            pagewright_hook_is_withheld = is_withheld(pfn: usize, order: u32) -> bool;
            pagewright_hook_is_closed = is_closed(zone: u32) -> bool;
            pagewright_hook_lacks_block = lacks_block(zone: u32, order: u32, cma: bool) -> bool;
            pagewright_hook_withheld_free = free(zone: u32, cma: bool) -> usize;
            pagewright_hook_withheld_cache = cache(zone: u32) -> usize;
            pagewright_hook_common_share = common_share(zone: u32, pages: usize) -> usize;
            pagewright_hook_spares_page = spares_page(pfn: usize) -> bool;
            pagewright_hook_spares_group = spares_group(group: u32) -> bool;
            pagewright_hook_killed_in_common = killed_in_common() -> ();
            pagewright_hook_common_block = common_block(
                zone: u32, mt: i32, order: u32, least: u32, most: u32,
                choice: *mut c::pagewright_choice
            ) -> bool;
        }
    };
}
