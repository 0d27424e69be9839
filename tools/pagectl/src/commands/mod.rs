// SPDX-License-Identifier: GPL-2.0-only
//! One module for each subcommand.

pub mod apply;
pub mod check;
pub mod cma;
pub mod doctor;
pub mod frag;
pub mod generator;
pub mod man;
pub mod map;
pub mod map_measure;
pub mod metrics;
pub mod oci_hook;
pub mod plan;
pub mod run;
pub mod start_unit;
pub mod status;
pub mod verify;
pub mod wear;
