// SPDX-License-Identifier: GPL-2.0-only
//! Wear levelling's logic: [`Counts`] of writes, a [`Tree`] that finds the least-worn free block,
//! the rules by which a request [`choose`]s, and the [`Pace`] of the sampler.

mod choose;
mod counts;
mod minima;
mod pace;
pub mod samples;
mod tree;

pub use choose::{choose, most_worn, FreeLists, Wish};
pub use counts::Counts;
pub use pace::Pace;
pub use tree::{Flaw, Spot, Tree};
