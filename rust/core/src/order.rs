// SPDX-License-Identifier: GPL-2.0-only
//! Powers of two: the [`Order`] of a block of pages, and other numbers of [`Bits`].
//!
//! The kernel is built with overflow checks, under which a plain shift by too much panics. Nothing
//! may panic under a zone's lock, so shifts by these types wrap instead, at no cost.

use core::fmt;
use core::ops::{Shl, Shr, Sub};

/// A number of bits to shift by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bits(pub u32);

impl Bits {
    /// The number itself.
    #[inline(always)]
    pub const fn get(self) -> usize {
        self.0 as usize
    }

    /// How many values that many bits have.
    #[inline(always)]
    pub const fn values(self) -> usize {
        1usize.wrapping_shl(self.0)
    }

    /// That many of the lowest bits.
    #[inline(always)]
    pub const fn mask(self) -> usize {
        self.values().wrapping_sub(1)
    }
}

impl Sub for Bits {
    type Output = Bits;

    #[inline(always)]
    fn sub(self, fewer: Bits) -> Bits {
        Bits(self.0.wrapping_sub(fewer.0))
    }
}

impl Shl<Bits> for usize {
    type Output = usize;

    #[inline(always)]
    fn shl(self, bits: Bits) -> usize {
        self.wrapping_shl(bits.0)
    }
}

impl Shr<Bits> for usize {
    type Output = usize;

    #[inline(always)]
    fn shr(self, bits: Bits) -> usize {
        self.wrapping_shr(bits.0)
    }
}

/// The size of an aligned block of pages, as a power of two.
///
/// # Examples
///
/// ```
/// use pagewright_core::Order;
///
/// assert_eq!(Order(9).pages(), 512);
/// let sizes: Vec<usize> = Order(1).through(Order(3)).map(Order::pages).collect();
/// assert_eq!(sizes, [2, 4, 8]);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Order(pub u32);

impl Order {
    /// A single page.
    pub const PAGE: Order = Order(0);
    /// The buddy allocator has fewer orders than this on every architecture.
    pub const COUNT: usize = 16;

    /// The pages in a block.
    #[inline(always)]
    pub const fn pages(self) -> usize {
        self.bits().values()
    }

    /// The bits of a frame number that differ within a block.
    #[inline(always)]
    pub const fn bits(self) -> Bits {
        Bits(self.0)
    }

    /// Its place in an array of [`Order::COUNT`] items, which needs no bounds check.
    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize % Order::COUNT
    }

    /// The orders from this one up to `end`, without `end`.
    #[inline(always)]
    pub const fn until(self, end: Order) -> Orders {
        Orders(self.0..end.0)
    }

    /// The orders from this one up to `last`, with `last`.
    #[inline(always)]
    pub const fn through(self, last: Order) -> Orders {
        Orders(self.0..last.0.wrapping_add(1))
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Successive orders, the smallest first.
#[derive(Clone, Debug)]
pub struct Orders(core::ops::Range<u32>);

impl Orders {
    /// Every order that there can be.
    pub const ALL: Orders = Orders(0..Order::COUNT as u32);

    /// A bit for each of them.
    #[inline(always)]
    pub fn bits(&self) -> u64 {
        let below = |order: u32| !(!0u64 << order.min(Order::COUNT as u32));
        below(self.0.end) & !below(self.0.start)
    }
}

impl Iterator for Orders {
    type Item = Order;

    #[inline(always)]
    fn next(&mut self) -> Option<Order> {
        self.0.next().map(Order)
    }
}

impl DoubleEndedIterator for Orders {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Order> {
        self.0.next_back().map(Order)
    }
}
