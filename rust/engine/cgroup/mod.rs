// SPDX-License-Identifier: GPL-2.0-only
//! What is written to the `palloc` controller, and how it comes into force.

pub mod counters;
mod draft;
pub mod files;
pub(crate) mod hotplug;
pub mod inherited;
pub mod lifetime;
pub mod map_files;
pub mod maps;
pub mod observer;
mod publish;
pub mod restricting;
pub mod settings;
