// SPDX-License-Identifier: GPL-2.0-only
//! Proportions of a number of pages.

/// `part` in `whole` of `pages`, rounded up. The kernel has no division of 128 bits, so this is only
/// close when `whole` needs more than 24.
pub fn scale(pages: usize, part: usize, whole: usize) -> usize {
    let excess = (usize::BITS - whole.leading_zeros()).saturating_sub(24);
    let (part, whole) = (part.div_ceil(1 << excess), whole.div_ceil(1 << excess));
    pages.saturating_mul(part).div_ceil(whole.max(1))
}
