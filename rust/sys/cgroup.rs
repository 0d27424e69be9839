// SPDX-License-Identifier: GPL-2.0-only
//! Cgroups, known by their css ids. An id that no group has is harmless everywhere.

use core::fmt;

use kernel::ffi::c_void;
use pagewright_core::GroupId;

use crate::c;
use crate::ffi::{erase, unerase};
use crate::mm::LiveMm;

/// Prints the path of the group with this id, escaped, since users choose the names.
pub struct Path(pub GroupId);

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut path = [0u8; 128];
        // SAFETY: the helper writes no more than the given size.
        unsafe { c::pagewright_group_path(self.0 .0, path.as_mut_ptr().cast(), path.len()) };
        let path = path.split(|&byte| byte == 0).next().unwrap_or_default();
        write!(f, "{}", path.escape_ascii())
    }
}

/// Wakes those who poll the group's events file.
pub fn notify(group: GroupId) {
    // SAFETY: the helper looks the id up.
    unsafe { c::pagewright_group_notify(group.0) }
}

/// Has a worker call [`crate::hooks::Hooks::group_settles`].
pub fn settle_soon(group: GroupId) {
    // SAFETY: the helper looks the id up.
    unsafe { c::pagewright_group_settle_soon(group.0) }
}

/// Visits the address spaces of the group's own processes, until `visit` returns false.
pub fn for_each_mm<F: FnMut(LiveMm<'_>) -> bool>(group: GroupId, mut visit: F) {
    /// # Safety
    ///
    /// `closure` is the erased `visit`, and `mm` is held and not locked.
    unsafe extern "C" fn show<F: FnMut(LiveMm<'_>) -> bool>(
        closure: *mut c_void,
        mm: *mut c::mm_struct,
    ) -> bool {
        // SAFETY: by this function's requirements.
        unsafe { unerase::<F>(closure)(LiveMm::new(mm)) }
    }
    // SAFETY: the helper looks the id up, and keeps nothing after the call.
    unsafe { c::pagewright_group_for_each_mm(group.0, Some(show::<F>), erase(&mut visit)) }
}
