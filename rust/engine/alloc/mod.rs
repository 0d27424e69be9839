// SPDX-License-Identifier: GPL-2.0-only
//! One allocation, from Linux's request to the record of its owner.
//!
//! [`fast_path`] serves a task's own faults. Any other request is sorted by [`classify`], and
//! served by [`place`], [`kernel_page`] or [`linux`]. While a policy ranks frames, [`ranking`] comes before both.
//! Single pages of a placement come from its per-CPU [`lists`]. A page with a preference tries
//! [`preferred`] first. [`balance`] chooses what fills Linux's own per-CPU lists.

pub(crate) mod balance;
mod classify;
pub(crate) mod fast_path;
mod kernel_page;
mod linux;
pub(crate) mod lists;
mod place;
mod preferred;
pub(crate) mod ranking;
mod scattered;
mod user;
