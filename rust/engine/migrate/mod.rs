// SPDX-License-Identifier: GPL-2.0-only
//! Pages that move: when Linux moves them for reasons of its own,
//! or [`on_request`] into their place.

pub(crate) mod by_linux;
pub mod on_request;
