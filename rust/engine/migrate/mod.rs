// SPDX-License-Identifier: GPL-2.0-only
//! Pages that move: when Linux moves them for reasons of its own,
//! [`on_request`] into their place, or to [`recolor`] a mapping.

pub(crate) mod by_linux;
pub mod on_request;
pub mod recolor;
