// SPDX-License-Identifier: GPL-2.0-only
//! Finds the colours of the second-level cache by timing. docs/measuring.md has the method.
//!
//! The solver is safe code over [`Timer`], whose one primitive only reads. This process implements it
//! for its own mappings, and the kernel for any frame.

#![deny(unsafe_code)]

mod classify;
mod functions;
mod geometry;
mod host;
mod native;
mod palette;
mod probe;
mod refresh;
mod solver;
mod table;
mod timer;

pub use geometry::Geometry;
pub use host::{measure_file, measure_machine, refresh_machine};
pub use refresh::Refreshed;
pub use solver::{Measured, Progress, Solver};
pub use table::{class_sizes, MAX_CLASSES, UNKNOWN};
pub use timer::{Timer, MAX_EVICTORS, MAX_PASSES, MAX_TARGETS, UNREADABLE};
