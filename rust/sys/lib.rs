// SPDX-License-Identifier: GPL-2.0-only
//! Safe wrappers over the parts of Linux that the engine and several policies use. A policy's own
//! `unsafe` is in its `sys` module, and all the rest is here.
//!
//! Calls go down through `rust/helpers`, and come up through [`hooks`] and [`files`].

pub mod cgroup;
pub mod ffi;
pub mod files;
pub mod folio;
pub mod gfp;
pub mod hooks;
#[cfg(CONFIG_PAGEWRIGHT_KUNIT_TEST)]
pub mod kunit;
pub mod lazy;
pub mod machine;
pub mod mm;
pub mod percpu;
pub mod ranked;
pub mod rcu;
mod refusal;
pub mod request;
pub mod scope;
pub mod settings;
pub mod trace;
pub mod vmscan;
pub mod withheld;
pub mod worker;
pub mod zone;
pub mod zone_set;

/// What bindgen makes of `rust/helpers/helpers.h`. It is public for this crate's macros, and for
/// the policies' `sys` modules.
#[doc(hidden)]
#[allow(
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_upper_case_globals,
    clippy::all
)]
pub mod c {
    pub use kernel::bindings::*;
    include!(env!("PAGEWRIGHT_BINDINGS"));
}
