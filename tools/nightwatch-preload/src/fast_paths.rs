// SPDX-License-Identifier: GPL-2.0-only
//! The four common functions, each a few instructions before jemalloc's. The compiler does not branch
//! straight into another function.
//!
//! They are the fast paths of `nightwatch_alloc::raw`. Anything else goes, uncharged, to the function
//! that other architectures export.

use std::arch::naked_asm;
use std::ffi::c_void;

use nightwatch_alloc::raw::parts;

use crate::{any_calloc, any_free, any_malloc, any_realloc};

/// Runs the `first` lines, which may leave for label 2, and takes `size` from the thread's allowance.
macro_rules! charge_and_jump {
    ($($first:literal,)* size = $size:literal, $plain:path, $any:path $(, $bits:path)?) => {
        naked_asm!(
            $($first,)*
            "mov rcx, qword ptr [rip + {offset}]",
            "jrcxz 2f",
            concat!("sub qword ptr fs:[rcx], ", $size),
            "jae {plain}",
            concat!("add qword ptr fs:[rcx], ", $size),
            "2: jmp {any}",
            offset = sym parts::OFFSET,
            plain = sym $plain,
            any = sym $any,
            $(bits = sym $bits,)?
        )
    };
}

// SAFETY: once there is an offset, the thread's allowance is at it. Both targets have this signature,
// and the arguments' registers are as they were.
#[unsafe(naked)]
#[no_mangle]
pub extern "C" fn malloc(size: usize) -> *mut c_void {
    charge_and_jump!(size = "rdi", parts::plain_malloc, any_malloc)
}

// SAFETY: as for `malloc`.
#[unsafe(naked)]
#[no_mangle]
pub extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    charge_and_jump!(
        "mov rax, rdi",
        "mul rsi",
        "jo 2f",
        size = "rax",
        parts::plain_calloc,
        any_calloc
    )
}

// SAFETY: as for `malloc` and for `free`.
#[unsafe(naked)]
#[no_mangle]
pub unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    charge_and_jump!(
        "test qword ptr [rip + {bits}], rdi",
        "jz 2f",
        size = "rsi",
        parts::plain_realloc,
        any_realloc,
        parts::PLAIN_BITS
    )
}

// SAFETY: no block is plain while glibc serves the process, and both targets have this signature.
#[unsafe(naked)]
#[no_mangle]
pub unsafe extern "C" fn free(block: *mut c_void) {
    naked_asm!(
        "test qword ptr [rip + {bits}], rdi",
        "jnz {plain}",
        "jmp {any}",
        bits = sym parts::PLAIN_BITS,
        plain = sym parts::plain_free,
        any = sym any_free,
    )
}
