// SPDX-License-Identifier: GPL-2.0-only
//! Sets up groups, makes memory, and finds out from pagemap where its pages really are.
//!
//! The demonstration, the benchmarks and the guest tests judge placement with this crate, so it
//! shares no code with the kernel.

mod cache;
mod child;
mod dma_buf;
mod group;
mod memory;
mod pagemap;
mod random;
mod table;
pub mod taint;
pub mod wear;

pub use cache::SparseFile;
pub use child::{pin_to_cpu, set_policy, Child};
pub use dma_buf::DmaBuf;
pub use group::{machine, offline_blocks, require_guest, Group, CGROUP_ROOT, SYSFS};
pub use memory::{
    shelter, Mapping, MADV_COLOR_OPEN, MADV_COLOR_RESTRICT, MADV_COLOR_SPREAD, MAP_COLOR_RESTRICT,
    MAP_COLOR_SPREAD,
};
pub use pagemap::{frames_of, migrating_page, page_flags, Map};
pub use random::Random;
pub use table::Table;

/// The page size of the x86-64 guests. What runs on arm64 too asks [`page_size`].
pub const PAGE: usize = 4096;
/// One mebibyte.
pub const MIB: usize = 1 << 20;

/// This machine's page size.
pub fn page_size() -> usize {
    // SAFETY: no memory is involved.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

/// The size of a huge page and of a pageblock: what one page table maps.
pub fn huge_page_size() -> usize {
    page_size() * (page_size() / size_of::<u64>())
}
