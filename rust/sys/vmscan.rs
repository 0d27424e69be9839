// SPDX-License-Identifier: GPL-2.0-only
//! Linux's own reclaim, for some frames only. All of this may sleep.

use kernel::ffi::c_void;
use pagewright_core::reclaim::Lap;
use pagewright_core::{GroupId, Order, Pfn, Placement};

use crate::c;
use crate::ffi::{erase, unerase};
use crate::zone_set::ZoneSet;

/// One round of reclaim. It honours `memory.min` and `memory.low`, and leaves slab alone.
pub struct Shrink<'a> {
    /// Folios elsewhere are passed over.
    pub frames: &'a Placement,
    /// So are those in other zones.
    pub zones: &'a ZoneSet,
    /// The group that needs the frames. Its own cgroups are not protected from it.
    pub needy: GroupId,
    /// Linux looks at one page in two to the power of this.
    pub priority: usize,
    /// It stops at about so many pages from each cgroup.
    pub pages: usize,
    /// Whether it may take more than cache.
    pub may_swap: bool,
}

impl Shrink<'_> {
    /// Runs on the LRU lists that have the pages of a group's subtree.
    pub fn run(&self, group: GroupId) -> Lap {
        /// # Safety
        ///
        /// `closure` is an erased `&Placement`.
        unsafe extern "C" fn is_wanted(closure: *mut c_void, pfn: usize) -> bool {
            // SAFETY: by this function's requirements.
            unsafe { unerase::<&Placement>(closure) }.contains(Pfn(pfn), Order::PAGE)
        }
        let mut frames = self.frames;
        let mut job = c::pagewright_shrink {
            is_wanted: Some(is_wanted),
            closure: erase(&mut frames),
            zones: self.zones.to_raw(),
            needy: self.needy.0,
            priority: self.priority.min(12) as u32,
            pages: self.pages,
            may_swap: self.may_swap,
            freed: 0,
            unwritten: 0,
        };
        // SAFETY: the helper looks the ids up, and uses the job only during the call.
        unsafe { c::pagewright_shrink_group(group.0, &mut job) };
        Lap {
            freed: job.freed,
            unwritten: job.unwritten,
        }
    }
}

/// Whether a group's pages are on other LRU lists than the root's.
pub fn has_lists(group: GroupId) -> bool {
    // SAFETY: the helper looks the id up.
    unsafe { c::pagewright_group_has_lists(group.0) }
}

/// Wakes the flusher threads.
pub fn start_writeback() {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_start_writeback() }
}

/// Has the shrinkers of a node scan about one object in 2^`priority`, and waits until those are free.
pub fn shrink_slab(node: usize, priority: u8) {
    // SAFETY: the helper checks the node.
    unsafe { c::pagewright_shrink_slab(node as i32, priority.min(12).into()) }
}
