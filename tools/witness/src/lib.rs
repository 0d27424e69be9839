// SPDX-License-Identifier: GPL-2.0-only
//! Sets up groups, makes memory, and finds out from pagemap where its pages really are.
//!
//! The demonstration, the benchmarks and the guest tests judge placement with this crate, so it
//! shares no code with the kernel.

mod child;
mod dma_buf;
mod group;
mod memory;
mod pagemap;

pub use child::Child;
pub use dma_buf::DmaBuf;
pub use group::{machine, require_guest, Group, CGROUP_ROOT, SYSFS};
pub use memory::{Mapping, MADV_COLOR_OPEN, MADV_COLOR_RESTRICT, MAP_COLOR_RESTRICT};
pub use pagemap::{frames_of, page_flags, Map};

/// The page size of every guest that is booted here.
pub const PAGE: usize = 4096;
/// One mebibyte.
pub const MIB: usize = 1 << 20;
