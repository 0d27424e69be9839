// SPDX-License-Identifier: GPL-2.0-only
//! Changes of settings. A [`Request`] says what should be, and a [`Plan`] has the steps that lead
//! there, which are taken whole or not at all.

mod plan;
pub mod record;
pub mod request;
mod step;

pub use plan::Plan;
pub use request::{Request, Wish};
