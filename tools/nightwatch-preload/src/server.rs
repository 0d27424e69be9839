// SPDX-License-Identifier: GPL-2.0-only
//! Finds out whether NightWatch can serve the process, before any thread-local variable is touched.
//!
//! With `LD_AUDIT`, glibc lays out the static TLS block before it loads this library. It then
//! allocates each thread's variables with `malloc`, so `malloc` cannot use any.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::slice;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use nightwatch_alloc::raw::parts;

/// Who serves a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Server {
    NightWatch,
    Glibc,
}

const UNKNOWN: u8 = 0;
const TRYING: u8 = 1;
const NIGHTWATCH: u8 = 2;
const GLIBC: u8 = 3;

/// It is settled before a second thread can call the library: making one calls `calloc`.
static STATE: AtomicU8 = AtomicU8::new(UNKNOWN);

/// The priority puts this before every constructor that uses jemalloc.
#[used]
#[link_section = ".init_array.00100"]
static EARLY: extern "C" fn() = {
    extern "C" fn early() {
        get();
    }
    early
};

#[inline(always)]
pub fn get() -> Server {
    if parts::OFFSET.load(Relaxed) != 0 {
        return Server::NightWatch;
    }
    find_out()
}

#[cold]
#[inline(never)]
fn find_out() -> Server {
    match STATE.load(Relaxed) {
        UNKNOWN if has_thread_locals() => {
            // SAFETY: nothing has touched them yet, so the loader has not allocated them on demand.
            unsafe { parts::pin() };
            STATE.store(NIGHTWATCH, Relaxed);
        }
        UNKNOWN => {
            // Under dlopen the loader gets them from another malloc. Otherwise it comes back here.
            STATE.store(TRYING, Relaxed);
            black_box(parts::thread_address());
            let _ = STATE.compare_exchange(TRYING, NIGHTWATCH, Relaxed, Relaxed);
        }
        TRYING => {
            STATE.store(GLIBC, Relaxed);
            parts::bypass(
                "the static TLS block is full, as with LD_AUDIT \
                 (GLIBC_TUNABLES=glibc.rtld.optional_static_tls=8192 makes room)",
            );
        }
        _ => {}
    }
    match STATE.load(Relaxed) {
        GLIBC => Server::Glibc,
        _ => Server::NightWatch,
    }
}

/// Whether this thread already has the library's thread-local variables.
fn has_thread_locals() -> bool {
    const FOUND: c_int = 1;
    const MISSING: c_int = 2;
    unsafe extern "C" fn look(object: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
        // SAFETY: the loader describes one object, which has that many headers.
        let (object, segments) = unsafe {
            (&*object, slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into()))
        };
        let address = (&raw const STATE as u64).wrapping_sub(object.dlpi_addr);
        match segments.iter().any(|it| address.wrapping_sub(it.p_vaddr) < it.p_memsz) {
            true if object.dlpi_tls_data.is_null() => MISSING,
            true => FOUND,
            false => 0,
        }
    }
    // SAFETY: `look` needs no argument of its own.
    unsafe { libc::dl_iterate_phdr(Some(look), std::ptr::null_mut()) == FOUND }
}
