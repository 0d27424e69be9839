// SPDX-License-Identifier: GPL-2.0-only
//! One module for each subcommand.

pub mod apply;
pub mod cma;
pub mod frag;
pub mod map;
pub mod metrics;
pub mod plan;
pub mod run;
pub mod status;
pub mod verify;
pub mod wear;
