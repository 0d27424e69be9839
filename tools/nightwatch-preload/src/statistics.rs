// SPDX-License-Identifier: GPL-2.0-only
//! The members of the family that tune the heap or describe it.

use std::ffi::{c_int, CStr};
use std::ptr::null_mut;

use nightwatch_alloc::raw::parts;
use tikv_jemalloc_sys as je;

/// Bytes that the program holds, and that both heaps have mapped.
fn usage() -> (usize, usize) {
    let read = |name: &CStr| {
        let (mut value, mut len) = (0usize, size_of::<usize>());
        // SAFETY: both statistics are a `size_t`.
        unsafe { je::mallctl(name.as_ptr(), (&raw mut value).cast(), &mut len, null_mut(), 0) };
        value
    };
    let mut epoch = 1u64;
    // SAFETY: writing a `uint64_t` to `epoch` brings the statistics up to date.
    unsafe { je::mallctl(c"epoch".as_ptr(), null_mut(), null_mut(), (&raw mut epoch).cast(), 8) };
    let apart = parts::mapped_bytes();
    (read(c"stats.allocated") + apart, read(c"stats.mapped") + apart)
}

macro_rules! mallinfo {
    ($name:ident, $field:ty) => {
        #[no_mangle]
        pub extern "C" fn $name() -> libc::$name {
            unless_glibc!($name() -> libc::$name);
            let (used, mapped) = usage();
            let field = |bytes: usize| <$field>::try_from(bytes).unwrap_or(<$field>::MAX);
            libc::$name {
                arena: field(mapped),
                uordblks: field(used),
                fordblks: field(mapped.saturating_sub(used)),
                // SAFETY: the fields are all integers.
                ..unsafe { std::mem::zeroed() }
            }
        }
    };
}

mallinfo!(mallinfo, c_int);
mallinfo!(mallinfo2, usize);

#[no_mangle]
pub extern "C" fn malloc_stats() {
    unless_glibc!(malloc_stats() -> ());
    // SAFETY: with no callback jemalloc writes to standard error. The options leave out detail.
    unsafe { je::malloc_stats_print(None, null_mut(), c"gablxe".as_ptr()) }
}

#[no_mangle]
pub unsafe extern "C" fn malloc_info(options: c_int, stream: *mut libc::FILE) -> c_int {
    unless_glibc!(malloc_info(options: c_int, stream: *mut libc::FILE) -> c_int);
    if options != 0 {
        crate::fail(libc::EINVAL);
        return -1;
    }
    let (used, mapped) = usage();
    let format = c"<malloc version=\"1\">\n<total type=\"rest\" size=\"%zu\"/>\n\
                   <system type=\"current\" size=\"%zu\"/>\n</malloc>\n";
    // SAFETY: the caller gives an open stream, and the format takes two `size_t`.
    unsafe { libc::fprintf(stream, format.as_ptr(), mapped.saturating_sub(used), mapped) }
        .clamp(-1, 0)
}

/// Gives free pages back to the kernel, and says whether there were any.
#[no_mangle]
pub extern "C" fn malloc_trim(pad: usize) -> c_int {
    unless_glibc!(malloc_trim(pad: usize) -> c_int);
    let before = usage().1;
    parts::purge_all();
    c_int::from(usage().1 < before)
}

/// The parameters describe glibc's heap. They are accepted, and have no effect.
#[no_mangle]
pub extern "C" fn mallopt(parameter: c_int, value: c_int) -> c_int {
    unless_glibc!(mallopt(parameter: c_int, value: c_int) -> c_int);
    1
}
