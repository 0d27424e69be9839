// SPDX-License-Identifier: GPL-2.0-only
//! Contiguous buffers: where the areas go at boot, where a buffer goes in them, and what to do when
//! the pages there cannot be had.

pub mod boot;
mod pool;
mod route;

use core::ops::Range;

pub use pool::Pool;
pub use route::{obtain, Lender, Trouble};

use crate::text::{after_hex_prefix, number, trim};
use crate::Pfn;

/// Why a request got no buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// It is empty, or longer than any stretch of adjacent areas.
    Size,
    /// Too few pages are free.
    Full,
    /// Enough pages are free, but not in one run.
    Fragmented,
    /// Every run that would do has a page whose borrower cannot be moved.
    Busy,
    /// It would take a group past its limit.
    Quota,
    /// The caller was killed.
    Killed,
    /// There was no memory for bookkeeping.
    Memory,
}

/// A number of bytes as Linux writes them: decimal or `0x`, with an optional K, M, G, T, P or E.
pub fn parse_size(word: &[u8]) -> Option<u64> {
    let (last, rest) = word.split_last()?;
    let is_digit = after_hex_prefix(word).is_some() && last.is_ascii_hexdigit();
    match b"KMGTPE".iter().position(|&unit| unit == last.to_ascii_uppercase()) {
        Some(unit) if !is_digit => number(rest).ok()?.checked_mul(1 << (10 * (unit + 1))),
        _ => number(word).ok(),
    }
}

/// A limit in bytes, in the syntax of `memory.max`. No limit is `u64::MAX`.
pub fn parse_limit(text: &[u8]) -> Option<u64> {
    match trim(text) {
        b"" | b"max" => Some(u64::MAX),
        size => parse_size(size),
    }
}

/// The pages of a mapping, counted from its first, that huge pages of `huge` pages can cover.
/// `virtual_page` is the mapping's address in pages. The range is `0..0` if there are none.
pub fn huge_part(virtual_page: usize, frames: Range<Pfn>, huge: usize) -> Range<usize> {
    let (start, end) = (frames.start.next_multiple_of(huge), frames.end / huge * huge);
    if virtual_page % huge == frames.start % huge && start < end {
        start - frames.start..end - frames.start
    } else {
        0..0
    }
}
