// SPDX-License-Identifier: GPL-2.0-only
//! Keeps the pages that Linux chooses from crowding into the restricted colours.
//!
//! Mappings that keep to some colours leave small free blocks of just those, or of just the others,
//! and Linux hands out small blocks first. So each page in a restricted colour runs up a *debt*, and
//! every page pays a little of it off. While too much is owed, pages have to avoid those colours.

use crate::Order;

/// How many of a group's colours are restricted.
#[derive(Clone, Copy, Debug)]
pub struct Share {
    /// The restricted colours.
    pub restricted: usize,
    /// All of them.
    pub colors: usize,
}

impl Share {
    /// In any series of pages, the restricted ones are at most this many quarters of their fair share,
    /// and about [`Share::BURST`] more.
    pub const QUARTERS: usize = 5;
    /// See [`Share::QUARTERS`].
    pub const BURST: usize = 6;

    fn price(self, restricted_pages: usize) -> i64 {
        restricted_pages.wrapping_mul(4 * self.colors) as i64
    }

    /// What a block adds to the debt, which never falls below 0.
    #[inline]
    pub fn charge(self, pages: usize, restricted_pages: usize) -> i64 {
        let allowed = pages.wrapping_mul(Share::QUARTERS * self.restricted) as i64;
        self.price(restricted_pages).wrapping_sub(allowed)
    }

    /// The largest part of a block of this order that the debt leaves room for, and its charge.
    /// `restricted_in` counts the restricted pages in the part of an order.
    #[inline]
    pub fn afford(
        self,
        debt: i64,
        order: Order,
        restricted_in: impl Fn(Order) -> usize,
    ) -> Option<(Order, i64)> {
        let room = self.price(Share::BURST).wrapping_sub(debt).max(0);
        let parts = Order::PAGE.through(order).rev();
        parts
            .map(|part| (part, self.charge(part.pages(), restricted_in(part))))
            .find(|&(_, charge)| charge <= room)
    }
}
