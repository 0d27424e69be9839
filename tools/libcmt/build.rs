// SPDX-License-Identifier: GPL-2.0-only
//! Link options of `libcmt.so`.

fn main() {
    // Threads run the library's destructor when they exit, so dlclose() must leave it mapped.
    println!("cargo:rustc-cdylib-link-arg=-Wl,-soname,libcmt.so,-z,nodelete");
    println!("cargo:rerun-if-changed=build.rs");
}
