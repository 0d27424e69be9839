// SPDX-License-Identifier: GPL-2.0-only
//! A placement's per-CPU lists: their name, their size, and how many pages a refill takes.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{scale, Run};

/// The name of a placement's lists, which no other placement has had. Its low bits are the part of
/// Linux's marks for its own lists that these get, less one, so C needs no other number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListKey(u64);

impl ListKey {
    /// What the low bits count up to.
    pub const WHOLE: usize = 1 << 12;

    /// For a placement that has `part` in `whole` of memory. Linux's lists hold up to an eighth of a
    /// zone, and these up to half of the placement's frames.
    pub(crate) fn new(part: usize, whole: usize) -> ListKey {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let share = scale(4 * ListKey::WHOLE, part, whole).clamp(1, ListKey::WHOLE);
        ListKey(NEXT.fetch_add(1, Relaxed) * ListKey::WHOLE as u64 + (share as u64 - 1))
    }

    /// The name of the lists of pages that a ranker has chosen within a placement, or anywhere.
    #[inline]
    pub fn ranked(within: Option<ListKey>) -> ListKey {
        ListKey(1 << 63 | within.map_or(ListKey::WHOLE as u64 - 1, ListKey::get))
    }

    /// The number, which is at least [`ListKey::WHOLE`].
    #[inline]
    pub fn get(self) -> u64 {
        self.0
    }
}

/// How far a refill has got.
#[derive(Clone, Copy, Debug)]
pub struct Batch {
    /// The pages that Linux would take under this hold of the zone's lock.
    pub wanted: usize,
    /// Those that have been taken.
    pub taken: usize,
}

impl Batch {
    /// The pages that any refill may take. It is as short as a timer interrupt.
    pub const SMALL: usize = 16;

    /// The most searches in such a refill. Where free frames are scattered, each finds only one.
    pub const FEW_SEARCHES: usize = 8;

    /// The most searches in any refill. It then holds the lock about as long as Linux's longest.
    pub const SEARCHES: usize = 256;

    /// A CPU's *allowance* is how many pages it may take from the zones before somebody has to see
    /// whether the placement's frames are running out. This returns the size of a refill, and the
    /// allowance before it.
    ///
    /// `spare` counts the zone's free frames above the low watermark, and may stop at its argument.
    ///
    /// # Examples
    ///
    /// ```
    /// use pagewright_core::lists::Batch;
    ///
    /// let batch = Batch { wanted: 1000, taken: 0 };
    /// // Plenty is free, so the allowance is renewed and covers the refill.
    /// assert_eq!(batch.size(0, |_| 50_000), (1000, 1016));
    /// // One CPU never takes more than half of what is spare.
    /// assert_eq!(batch.size(0, |_| 400), (184, 200));
    /// // With none, the refill overdraws the allowance, and so leads to a look at all zones.
    /// assert_eq!(batch.size(0, |_| 0), (Batch::SMALL, 0));
    /// ```
    pub fn size(self, allowance: usize, spare: impl FnOnce(usize) -> usize) -> (usize, usize) {
        // The last run can go past the size.
        let slack = Run::MAX_ORDER.pages();
        let needed = self.wanted + slack;
        let allowance = if self.wanted > Batch::SMALL && allowance < needed {
            allowance.max(needed.min(spare(2 * needed) / 2))
        } else {
            allowance
        };
        let covered = allowance.saturating_sub(slack).max(Batch::SMALL);
        (self.wanted.min(covered), allowance)
    }
}
