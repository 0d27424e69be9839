// SPDX-License-Identifier: GPL-2.0-only
//! What the contiguous heap needs of Linux, and the calls that it gets from there.

pub mod areas;
pub mod heap;

pagewright_sys::bindings!();
