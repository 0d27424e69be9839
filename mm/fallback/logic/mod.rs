// SPDX-License-Identifier: GPL-2.0-only
//! The decisions of `palloc.fallback`, free of the kernel. Cargo and Kbuild compile the same source.
//!
//! A [`Ledger`] knows each pageblock of a zone, [`decide()`] chooses one of them for a fallback, and
//! [`evacuate()`] moves the user pages out of it. [`rescan()`] says how long compaction goes on.

#![forbid(unsafe_code)]

mod compact;
mod decide;
mod evacuate;
mod ledger;
mod usage;

pub use compact::{rescan, Rescan, Scan};
pub use decide::{decide, Action, Evacuation, FallbackRequest, Level, Policy};
pub use evacuate::{evacuate, find_target, Step};
pub use ledger::{Label, Ledger, Tally};
pub use usage::{PageState, Usage};
