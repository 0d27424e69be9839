// SPDX-License-Identifier: GPL-2.0-only
//! A model of a last-level cache and of DRAM banks, fed by a guest's physical accesses.
//!
//! `memrig-plugin` hands QEMU's events to a [`Rig`], which merges the CPUs' streams in modelled
//! time and runs them through the model. Programs in the guest use [`Mark`]; those on the host read
//! the [`Report`]. This is a witness of placement, so it shares no code with the kernel.

mod cache;
mod dram;
mod lane;
mod machine;
mod mark;
mod model;
mod report;
mod rig;

pub use machine::{parse_size, Machine};
pub use mark::Mark;
pub use report::{Counts, Report, Section};
pub use rig::Rig;
