// SPDX-License-Identifier: GPL-2.0-only
//! Keeps `dlclose` from unmapping the library under its thread and its blocks.

fn main() {
    println!("cargo:rustc-cdylib-link-arg=-Wl,-z,nodelete");
    println!("cargo:rerun-if-changed=build.rs");
}
