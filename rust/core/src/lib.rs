// SPDX-License-Identifier: GPL-2.0-only
//! Pagewright's placement logic, free of the kernel. Cargo and Kbuild compile the same source.
//!
//! An [`AddressMap`] gives each frame a bin or a colour. A [`Layout`] joins the two maps into one
//! [`Class`] per frame. The [`hierarchy`] turns what cgroups ask for into what they get, a
//! [`Placement`] holds the classes that this allows, and [`pick`] finds such a frame in a zone's
//! [`Index`] of free blocks.

#![cfg_attr(not(CONFIG_PAGEWRIGHT), no_std)]
#![forbid(unsafe_code)]

mod bitmap;
pub mod cma;
pub mod fallback;
mod heap;
pub mod hierarchy;
mod index;
mod layout;
mod map;
pub mod map_text;
pub mod pick;
mod placement;
mod rota;
pub mod set;
mod sort;
pub mod text;
pub mod wear;

pub use heap::{share, OutOfMemory, Shared, Table};
pub use index::{Filter, Found, Index, Kind, Mismatch};
pub use layout::{Census, Class, Layout, LayoutError, MAX_CLASS_BITS};
pub use map::{AddressMap, Dimension, Geometry, Offset, Pair, MAX_FUNCTIONS};
pub use placement::{Frames, Placement};
pub use rota::{Run, Spread};
pub use set::Set;
pub use sort::sort_by;

/// The number of a physical page frame.
pub type Pfn = usize;
