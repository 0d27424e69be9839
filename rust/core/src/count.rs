// SPDX-License-Identifier: GPL-2.0-only
//! How much of a zone a placement has. This runs under the zone's lock, and takes no longer than
//! the number of classes makes it.

use crate::{Bits, Filter, Index, MigrateType, Order, Orders, Placement};

impl Index {
    /// About how many of the zone's `managed` pages `placement` allows. What Linux keeps for itself
    /// from boot is taken to lie evenly in all classes.
    pub fn capacity(&self, placement: &Placement, managed: usize) -> usize {
        let window = self.layout().geometry().max_order;
        let (mut allowed, mut windows) = (0usize, 0usize);
        for (class, count) in self.windows() {
            allowed = allowed.wrapping_add(placement.pages_in(class, window).wrapping_mul(count));
            windows = windows.wrapping_add(count);
        }
        scale(managed, allowed, windows << window.bits())
    }

    /// The order of the largest block in the zone, free or not, that `placement` wholly allows.
    pub fn largest(&self, placement: &Placement) -> Option<Order> {
        let window = self.layout().geometry().max_order;
        self.windows()
            .filter_map(|(class, _)| placement.largest_in(class, window))
            .max()
    }

    /// The free pages of these migratetypes that `placement` allows. The count may stop once it has
    /// reached `enough`.
    pub fn free_in(&self, placement: &Placement, types: &[MigrateType], enough: usize) -> usize {
        let (filter, mut pages) = (Filter::within(placement), 0usize);
        for &migratetype in types {
            let orders = self.stocked(migratetype, Orders::ALL);
            for order in orders.filter(|&order| self.may_serve(migratetype, order, Bits(0), filter))
            {
                let blocks = self.blocks(migratetype, order, filter);
                pages = blocks.fold(pages, |pages, (class, count)| {
                    pages.wrapping_add(placement.pages_in(class, order).wrapping_mul(count))
                });
                if pages >= enough {
                    return pages;
                }
            }
        }
        pages
    }
}

/// `part` in `whole` of `pages`, rounded up. The kernel has no division of 128 bits, so this is only
/// close when `whole` needs more than 24.
pub fn scale(pages: usize, part: usize, whole: usize) -> usize {
    let excess = (usize::BITS - whole.leading_zeros()).saturating_sub(24);
    let (part, whole) = (part.div_ceil(1 << excess), whole.div_ceil(1 << excess));
    pages.saturating_mul(part).div_ceil(whole.max(1))
}
