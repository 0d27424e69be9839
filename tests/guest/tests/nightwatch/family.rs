// SPDX-License-Identifier: GPL-2.0-only
//! The contracts of glibc's malloc family, at sizes that take each path.

use std::ffi::{c_int, c_void, CStr};
use std::hint::black_box;
use std::{io, mem, ptr};

use witness::{MIB, PAGE};

use crate::Block;

extern "C" {
    fn valloc(size: usize) -> *mut c_void;
    fn pvalloc(size: usize) -> *mut c_void;
}

const SIZES: [usize; 9] = [0, 1, 24, 4096, 65_535, 65_536, 100_001, MIB + 1, 8 * MIB + 1];

fn errno() -> Option<c_int> {
    io::Error::last_os_error().raw_os_error()
}

preloaded! {
    fn the_library_has_every_function() {
        let names = [
            c"malloc", c"calloc", c"realloc", c"reallocarray", c"free", c"cfree", c"free_sized",
            c"free_aligned_sized", c"memalign", c"aligned_alloc", c"posix_memalign", c"valloc",
            c"pvalloc", c"malloc_usable_size", c"malloc_trim", c"mallopt", c"mallinfo",
            c"mallinfo2", c"malloc_stats", c"malloc_info",
        ];
        for name in names {
            // SAFETY: zeroes are a valid `Dl_info`, whose file name is set when `dladdr` succeeds.
            let file = unsafe {
                let mut info: libc::Dl_info = mem::zeroed();
                assert_ne!(libc::dladdr(libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()), &mut info), 0);
                CStr::from_ptr(info.dli_fname)
            };
            assert!(file.to_bytes().ends_with(b"libnightwatch.so"), "{name:?} is from {file:?}");
        }
    }
}

preloaded! {
    fn blocks_are_aligned_and_large_enough() {
        for (size, align) in SIZES.into_iter().flat_map(|size| [8, 64, PAGE, 2 * MIB].map(|a| (size, a))) {
            // SAFETY: each block is looked at while it lives, and freed once.
            unsafe {
                let mut posix = ptr::null_mut();
                assert_eq!(libc::posix_memalign(&mut posix, align, size), 0);
                let blocks = [
                    (posix, align, size),
                    (libc::aligned_alloc(align, size), align, size),
                    (libc::memalign(align - 1, size), align, size),
                    (libc::malloc(size), if size > 8 { 16 } else { 8 }, size),
                    (valloc(size), PAGE, size),
                    (pvalloc(size), PAGE, size.next_multiple_of(PAGE)),
                ];
                for (block, align, size) in black_box(blocks) {
                    assert!(!block.is_null() && (block as usize).is_multiple_of(align));
                    assert!(libc::malloc_usable_size(block) >= size);
                    *libc::__errno_location() = libc::EDOM;
                    libc::free(block);
                    assert_eq!(errno(), Some(libc::EDOM));
                }
            }
        }
    }
}

preloaded! {
    fn realloc_keeps_the_contents_between_any_sizes() {
        for (&from, &to) in SIZES[1..].iter().flat_map(|from| SIZES[1..].iter().map(move |to| (from, to))) {
            let mut block = Block::filled(from, 9);
            // SAFETY: the block is live, and its old address is forgotten.
            unsafe {
                (block.0, block.1) = (libc::realloc(block.0, to), from.min(to));
                assert!(libc::malloc_usable_size(block.0) >= to);
            }
            assert!(block.holds(9), "{from} to {to}");
        }
    }
}

preloaded! {
    fn impossible_requests_fail_and_lose_nothing() {
        let kept = Block::filled(MIB, 4);
        for huge in black_box([usize::MAX, usize::MAX / 2, 1 << 60]) {
            // SAFETY: every call fails, so `kept` stays as it is.
            unsafe {
                let calls: [&dyn Fn() -> *mut c_void; 6] = [
                    &|| libc::malloc(huge),
                    &|| libc::calloc(huge, 32),
                    &|| libc::realloc(kept.0, huge),
                    &|| libc::reallocarray(kept.0, huge, 32),
                    &|| libc::memalign(64, huge),
                    &|| pvalloc(huge),
                ];
                for call in calls {
                    *libc::__errno_location() = 0;
                    assert_eq!((black_box(call()), errno()), (ptr::null_mut(), Some(libc::ENOMEM)));
                }
                assert_eq!(libc::posix_memalign(&mut ptr::null_mut(), 64, huge), libc::ENOMEM);
                assert_eq!(libc::posix_memalign(&mut ptr::null_mut(), 24, 8), libc::EINVAL);
            }
        }
        assert!(kept.holds(4));
    }
}

preloaded! {
    fn mallinfo_follows_the_heap() {
        // SAFETY: no memory is involved.
        let used = || unsafe { libc::mallinfo2() }.uordblks;
        for len in [4 * MIB, 9 * MIB] {
            let (before, block) = (used(), Block::zeroed(len));
            assert!(used() >= before + len);
            drop(block);
            assert!(used() < before + MIB);
        }
    }
}

preloaded! {
    fn a_very_large_block_grows_without_a_copy_or_with_one_if_its_mapping_is_split() {
        let mut block = Block::filled(8 * MIB, 5);
        let frame = |block: &Block| witness::frames_of(std::process::id(), block.0 as usize, PAGE).unwrap();
        let first = frame(&block);
        // SAFETY: the block is live, and its old addresses are forgotten.
        unsafe {
            block.0 = libc::realloc(block.0, 40 * MIB);
            assert!(block.holds(5) && frame(&block) == first);
            assert_eq!(libc::madvise(block.0, PAGE, libc::MADV_DONTDUMP), 0);
            block.0 = libc::realloc(block.0, 50 * MIB);
            assert!(block.holds(5) && libc::malloc_usable_size(block.0) >= 50 * MIB);
        }
    }
}
