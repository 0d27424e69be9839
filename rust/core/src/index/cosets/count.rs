// SPDX-License-Identifier: GPL-2.0-only
//! How much of a zone a placement has. This runs under the zone's lock, and takes no longer than
//! the number of classes makes it.

use super::CosetIndex;
use crate::{scale, Bits, Filter, MigrateType, Order, Orders, Placement};

impl CosetIndex {
    pub(crate) fn capacity(&self, placement: &Placement, managed: usize) -> usize {
        let window = self.layout().geometry().max_order;
        let (mut allowed, mut windows) = (0usize, 0usize);
        for (class, count) in self.windows() {
            allowed = allowed.wrapping_add(placement.pages_in(class, window).wrapping_mul(count));
            windows = windows.wrapping_add(count);
        }
        scale(managed, allowed, windows << window.bits())
    }

    pub(crate) fn largest(&self, placement: &Placement) -> Option<Order> {
        let window = self.layout().geometry().max_order;
        self.windows()
            .filter_map(|(class, _)| placement.largest_in(class, window))
            .max()
    }

    pub(crate) fn free_in(
        &self,
        placement: &Placement,
        types: &[MigrateType],
        enough: usize,
    ) -> usize {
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
