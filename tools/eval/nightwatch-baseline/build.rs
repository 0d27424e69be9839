// SPDX-License-Identifier: GPL-2.0-only
//! Makes the exported names jemalloc's own functions, so that the baseline pays for no jump.

fn main() {
    for name in ["malloc", "calloc", "realloc", "free"] {
        println!("cargo:rustc-cdylib-link-arg=-Wl,--defsym={name}=_rjem_{name}");
    }
    println!("cargo:rerun-if-changed=build.rs");
}
