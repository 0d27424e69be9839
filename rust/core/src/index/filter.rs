// SPDX-License-Identifier: GPL-2.0-only
//! What a search may return.

use crate::bitmap::ones;
use crate::{Bits, Class, Order, Pfn, Placement};

/// Which frames a search accepts.
#[derive(Clone, Copy, Default)]
pub struct Filter<'a> {
    /// Only these, if given.
    pub within: Option<&'a Placement>,
    /// None of these, if given.
    pub avoid: Option<&'a Placement>,
}

impl<'a> Filter<'a> {
    /// Only the frames of `placement`.
    #[inline]
    pub fn within(placement: &'a Placement) -> Filter<'a> {
        Filter {
            within: Some(placement),
            avoid: None,
        }
    }

    /// Whether the block of this order around `pfn` is acceptable.
    pub fn accepts(&self, pfn: Pfn, order: Order) -> bool {
        self.within
            .map_or(true, |within| within.contains(pfn, order))
            && !self.avoid.is_some_and(|avoid| avoid.touches(pfn, order))
    }

    /// One word of the cosets at depth `outer` that may contain an acceptable one at `inner`.
    /// The answer is exact when the depths are equal, or when nothing is avoided.
    #[inline]
    pub fn word(&self, inner: Bits, outer: Bits, word: usize) -> u64 {
        let spoilt = if inner == outer { Bits(0) } else { outer };
        self.within
            .map_or(!0, |within| within.holders(inner, outer, word))
            & !self
                .avoid
                .map_or(0, |avoid| avoid.holders(spoilt, outer, word))
    }

    /// The first acceptable coset at depth `inner` inside `coset` at depth `outer`.
    pub(crate) fn descend(&self, inner: Bits, outer: Bits, coset: usize) -> Option<Class> {
        let levels = (inner <= outer).then(|| outer - inner)?;
        let (first, count) = (coset << levels, levels.values());
        let mask = if count < 64 {
            ((1 << count) - 1) << (first % 64)
        } else {
            !0
        };
        (first / 64..first / 64 + count.div_ceil(64)).find_map(|word| {
            let bit = ones(self.word(inner, inner, word) & mask).next()?;
            Some(Class(((word * 64 + bit) << inner) as u16))
        })
    }
}
