// SPDX-License-Identifier: GPL-2.0-only
//! The decisions of wear levelling, free of the kernel. Cargo and Kbuild compile the same source.
//!
//! There are [`Counts`] of writes, a [`Tree`] that finds the least-worn free block, the rules by
//! which a request is to [`choose()`], and the [`Pace`] of the sampler.

#![forbid(unsafe_code)]

mod choose;
mod counts;
mod flat;
mod minima;
mod pace;
pub mod samples;
mod tree;

pub use choose::{choose, choose_run, most_worn, FreeLists};
pub use counts::Counts;
pub use pace::{Induced, Pace};
pub use tree::{Flaw, Spot, Tree};
