// SPDX-License-Identifier: GPL-2.0-only
//! Safe wrappers over the parts of Linux that Pagewright uses. All of its `unsafe` is here.
//!
//! Calls go down through `rust/shim`, and come up through [`hooks`], [`color`] and [`files`].

pub mod cgroup;
#[cfg(CONFIG_PAGEWRIGHT_CMA_GLOBAL)]
pub mod cma_areas;
#[cfg(CONFIG_PAGEWRIGHT_CMA_GLOBAL)]
pub mod cma_heap;
#[cfg(CONFIG_PAGEWRIGHT_COLORMAP)]
pub mod color;
#[cfg(CONFIG_PAGEWRIGHT_FALLBACK)]
pub mod fallback;
pub mod files;
pub mod folio;
pub mod hooks;
#[cfg(CONFIG_PAGEWRIGHT_KUNIT_TEST)]
pub mod kunit;
pub mod lazy;
pub mod machine;
pub mod mm;
pub mod rcu;
pub mod request;
pub mod scope;
#[cfg(CONFIG_PAGEWRIGHT_WBUDDY)]
pub mod wbuddy;
pub mod zone;

/// What bindgen makes of `rust/shim/shim.h`. It is public only for this crate's macros.
#[doc(hidden)]
#[allow(improper_ctypes, missing_docs, non_camel_case_types, non_upper_case_globals, clippy::all)]
pub mod c {
    pub use kernel::bindings::*;
    include!(env!("PAGEWRIGHT_BINDINGS"));
}

use kernel::ffi::c_void;

/// A closure as the `void *` that a shim hands back to a callback.
fn erase<F>(closure: &mut F) -> *mut c_void {
    core::ptr::from_mut(closure).cast()
}

/// Undoes [`erase`].
///
/// # Safety
///
/// `closure` came from `erase::<F>`, whose borrow lasts for `'a`, and is not otherwise in use.
unsafe fn unerase<'a, F>(closure: *mut c_void) -> &'a mut F {
    // SAFETY: by this function's requirements.
    unsafe { &mut *closure.cast() }
}
