// SPDX-License-Identifier: GPL-2.0-only
//! What every wrapper needs to pass closures, errors and calls between Rust and C.

use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;

/// A closure as the `void *` that a helper hands back to a callback.
#[inline]
pub fn erase<F>(closure: &mut F) -> *mut c_void {
    core::ptr::from_mut(closure).cast()
}

/// Undoes [`erase`].
///
/// # Safety
///
/// `closure` came from `erase::<F>`, whose borrow lasts for `'a`, and is not otherwise in use.
#[inline]
pub unsafe fn unerase<'a, F>(closure: *mut c_void) -> &'a mut F {
    // SAFETY: by this function's requirements.
    unsafe { &mut *closure.cast() }
}

/// A result as C returns it.
pub fn errno(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}

/// Defines a policy's module `c`: what bindgen makes of its `helpers.h`, and the shared bindings.
#[macro_export]
macro_rules! bindings {
    () => {
        #[allow(
            dead_code,
            improper_ctypes,
            missing_docs,
            unreachable_pub,
            unused_imports
        )]
        #[allow(non_camel_case_types, non_upper_case_globals, clippy::all)]
        pub(crate) mod c {
            pub use $crate::c::*;
            include!(env!("PAGEWRIGHT_BINDINGS"));
        }
    };
}

/// Defines C functions that forward to those of an `entry` module, which are generic over a type
/// that implements the hooks. `c` is the bindings that declare them.
#[macro_export]
macro_rules! export {
    (entry: $module:path, c: $c:path, hooks: $hooks:ty;
     $($symbol:ident = $entry:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        const _: () = {
            use $c as c;
            use $module as entry;
            $(
                /// # Safety
                ///
                /// Only the helpers call this.
                #[no_mangle]
                unsafe extern "C" fn $symbol($($argument: $type),*) -> $result {
                    // SAFETY: the helpers pass what the entry point expects.
                    unsafe { entry::$entry::<$hooks>($($argument),*) }
                }
                // The definition and the C declaration must agree.
                const _: [unsafe extern "C" fn($($type),*) -> $result; 2] = [$symbol, c::$symbol];
            )*
        };
    };
}
