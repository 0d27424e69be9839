// SPDX-License-Identifier: GPL-2.0-only
//! Allocation flags.

use crate::c;

/// Linux's `gfp_t`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Gfp(pub c::gfp_t);

impl Gfp {
    /// These flags and `more`.
    pub const fn and(self, more: Gfp) -> Gfp {
        Gfp(self.0 | more.0)
    }

    /// An ordinary kernel allocation.
    pub const KERNEL: Gfp = Gfp(c::PAGEWRIGHT_GFP_KERNEL);
    /// An ordinary user page.
    pub const USER: Gfp = Gfp(c::PAGEWRIGHT_GFP_USER);
    /// A large user folio, if one is at hand.
    pub const HUGE: Gfp = Gfp(c::PAGEWRIGHT_GFP_HUGE);
    /// The page can be migrated.
    pub const MOVABLE: Gfp = Gfp(c::PAGEWRIGHT_GFP_MOVABLE);
    /// Only the nodes of the caller's cpuset will do, as for every user page.
    pub const HARDWALL: Gfp = Gfp(c::PAGEWRIGHT_GFP_HARDWALL);
    /// The kernel needs no address for the page.
    pub const HIGHMEM: Gfp = Gfp(c::PAGEWRIGHT_GFP_HIGHMEM);
    /// Reclaim may be started in the background.
    pub const WAKE: Gfp = Gfp(c::PAGEWRIGHT_GFP_WAKE);
    /// The caller may sleep and reclaim.
    pub const BLOCK: Gfp = Gfp(c::PAGEWRIGHT_GFP_BLOCK);
    /// Reclaim may start I/O.
    pub const IO: Gfp = Gfp(c::PAGEWRIGHT_GFP_IO);
    /// Reclaim may call into file systems.
    pub const FS: Gfp = Gfp(c::PAGEWRIGHT_GFP_FS);
    /// The caller prefers failure to a long wait.
    pub const NORETRY: Gfp = Gfp(c::PAGEWRIGHT_GFP_NORETRY);
    /// The caller prefers failure to the OOM killer.
    pub const MAYFAIL: Gfp = Gfp(c::PAGEWRIGHT_GFP_MAYFAIL);
    /// The caller cannot handle failure.
    pub const NOFAIL: Gfp = Gfp(c::PAGEWRIGHT_GFP_NOFAIL);
    /// The caller expects failure.
    pub const NOWARN: Gfp = Gfp(c::PAGEWRIGHT_GFP_NOWARN);
    /// Only the given node will do.
    pub const THISNODE: Gfp = Gfp(c::PAGEWRIGHT_GFP_THISNODE);

    /// Whether all of `flags` are set.
    #[inline]
    pub fn has(self, flags: Gfp) -> bool {
        self.0 & flags.0 == flags.0
    }
}
