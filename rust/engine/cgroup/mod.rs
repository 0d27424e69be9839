// SPDX-License-Identifier: GPL-2.0-only
//! What is written to the `palloc` controller, and how it comes into force.

pub mod counters;
pub mod files;
pub mod inherited;
pub mod observer;
mod publish;
pub mod settings;
