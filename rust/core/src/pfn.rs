// SPDX-License-Identifier: GPL-2.0-only
//! Page frame numbers. Their arithmetic wraps, since nothing may panic under a zone's lock.

use core::fmt;
use core::ops::{Add, Sub};

use crate::Order;

/// The number of a physical page frame.
///
/// # Examples
///
/// ```
/// use pagewright_core::{Order, Pfn};
///
/// let pfn = Pfn(0x1234);
/// assert_eq!(pfn.align_down(Order(4)), Pfn(0x1230));
/// assert_eq!(pfn.offset_in(Order(4)), 4);
/// assert_eq!(pfn.block(Order(1)).iter().collect::<Vec<_>>(), [Pfn(0x1234), Pfn(0x1235)]);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Pfn(pub usize);

impl Pfn {
    /// A frame that no machine has.
    pub const MAX: Pfn = Pfn(usize::MAX);

    /// The first frame of the block of this order that has this number.
    #[inline(always)]
    pub fn of_block(number: usize, order: Order) -> Pfn {
        Pfn(number << order.bits())
    }

    /// The number of the block of this order around the frame, counted from frame 0.
    #[inline(always)]
    pub fn block_number(self, order: Order) -> usize {
        self.0 >> order.bits()
    }

    /// The first frame of that block.
    #[inline(always)]
    pub fn align_down(self, order: Order) -> Pfn {
        Pfn(self.0 & !order.bits().mask())
    }

    /// The first frame, from this one on, at which a block of this order starts.
    #[inline(always)]
    pub fn align_up(self, order: Order) -> Pfn {
        (self + order.bits().mask()).align_down(order)
    }

    /// The frame's place in the block of this order around it.
    #[inline(always)]
    pub fn offset_in(self, order: Order) -> usize {
        self.0 & order.bits().mask()
    }

    /// The frames of the block of this order that starts here.
    #[inline(always)]
    pub fn block(self, order: Order) -> PfnRange {
        self.run_of(order.pages())
    }

    /// This many frames, from here.
    #[inline(always)]
    pub fn run_of(self, pages: usize) -> PfnRange {
        self.until(self + pages)
    }

    /// The frames from here up to `end`, without `end`.
    #[inline(always)]
    pub const fn until(self, end: Pfn) -> PfnRange {
        PfnRange { start: self, end }
    }
}

impl Add<usize> for Pfn {
    type Output = Pfn;

    #[inline(always)]
    fn add(self, pages: usize) -> Pfn {
        Pfn(self.0.wrapping_add(pages))
    }
}

impl Sub<usize> for Pfn {
    type Output = Pfn;

    #[inline(always)]
    fn sub(self, pages: usize) -> Pfn {
        Pfn(self.0.wrapping_sub(pages))
    }
}

/// The pages from an earlier frame to this one.
impl Sub for Pfn {
    type Output = usize;

    #[inline(always)]
    fn sub(self, earlier: Pfn) -> usize {
        self.0.wrapping_sub(earlier.0)
    }
}

impl fmt::Display for Pfn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Successive frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PfnRange {
    /// The first frame.
    pub start: Pfn,
    /// The frame after the last.
    pub end: Pfn,
}

impl PfnRange {
    /// No frames.
    pub const EMPTY: PfnRange = Pfn(0).until(Pfn(0));

    /// The number of frames.
    #[inline]
    pub fn len(self) -> usize {
        self.end.0.saturating_sub(self.start.0)
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.start >= self.end
    }

    /// Whether `pfn` is among them.
    #[inline]
    pub fn contains(self, pfn: Pfn) -> bool {
        self.start <= pfn && pfn < self.end
    }

    /// Those that `other` has too.
    #[inline]
    pub fn intersection(self, other: PfnRange) -> PfnRange {
        self.start.max(other.start).until(self.end.min(other.end))
    }

    /// These, those of `other`, and all between.
    pub fn hull(self, other: PfnRange) -> PfnRange {
        match (self.is_empty(), other.is_empty()) {
            (true, _) => other,
            (_, true) => self,
            _ => self.start.min(other.start).until(self.end.max(other.end)),
        }
    }

    /// Each frame, lowest first.
    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Pfn> + Clone {
        (self.start.0..self.end.0).map(Pfn)
    }

    /// The first frame of each block of this order that the range reaches into.
    pub fn blocks(self, order: Order) -> impl Iterator<Item = Pfn> + Clone {
        let end = if self.is_empty() {
            0
        } else {
            (self.end - 1).block_number(order) + 1
        };
        (self.start.block_number(order)..end).map(move |number| Pfn::of_block(number, order))
    }
}
