// SPDX-License-Identifier: GPL-2.0-only
//! Finds out whether NightWatch can serve the process, before any thread-local variable is touched.
//!
//! With `LD_AUDIT`, glibc lays out the static TLS block before it loads this library. It then
//! allocates each thread's variables with `malloc`, so `malloc` cannot use any.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::ops::Range;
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

/// The priority puts this before jemalloc's constructors, and before the standard library's, which
/// writes a variable.
#[used]
#[link_section = ".init_array.00098"]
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
    let state = STATE.load(Relaxed);
    let library = (state == UNKNOWN).then(Library::find).inspect(Library::keep_small_pages);
    match state {
        UNKNOWN if library.is_some_and(|it| it.has_thread_locals) => {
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

/// What the loader knows of this library.
#[derive(Default)]
struct Library {
    /// The addresses of its variables.
    variables: Range<usize>,
    /// Whether this thread already has its thread-local ones.
    has_thread_locals: bool,
}

impl Library {
    fn find() -> Library {
        unsafe extern "C" fn look(
            object: *mut libc::dl_phdr_info,
            _: usize,
            out: *mut c_void,
        ) -> c_int {
            // SAFETY: the loader describes one object, which has that many headers, and passes `out` on.
            let (object, segments, out) = unsafe {
                let segments =
                    slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into());
                (&*object, segments, &mut *out.cast::<Library>())
            };
            let mut ranges = segments.iter().filter(|it| it.p_type == libc::PT_LOAD).map(|it| {
                let start = object.dlpi_addr.wrapping_add(it.p_vaddr) as usize;
                start..start + it.p_memsz as usize
            });
            let Some(variables) = ranges.find(|it| it.contains(&(&raw const STATE as usize)))
            else {
                return 0;
            };
            *out = Library { variables, has_thread_locals: !object.dlpi_tls_data.is_null() };
            1
        }
        let mut library = Library::default();
        // SAFETY: `library` outlives the call.
        unsafe { libc::dl_iterate_phdr(Some(look), (&raw mut library).cast()) };
        library
    }

    /// jemalloc has a sparse table of 2 MiB among the variables. Where the library happens to be
    /// loaded so that this is aligned, the first write would clear a huge page.
    fn keep_small_pages(&self) {
        let (start, _errno) =
            (self.variables.start & !(parts::page_size() - 1), parts::KeepErrno::new());
        // SAFETY: the advice changes no content.
        unsafe {
            libc::madvise(start as *mut c_void, self.variables.end - start, libc::MADV_NOHUGEPAGE)
        };
    }
}
