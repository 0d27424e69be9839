// SPDX-License-Identifier: GPL-2.0-only
//! Physical frames, as `/proc` shows them. All of it needs root.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

use crate::maps::page_size;
use crate::output::{size, Progress};
use crate::ram::Ram;

/// In `/proc/kpageflags`: the frame is free.
pub const FREE: u64 = 1 << 10;
/// In `/proc/kpageflags`: there is no such frame, or the page allocator does not manage it.
pub const UNMANAGED: u64 = NO_PAGE | 1 << 32;
const NO_PAGE: u64 = 1 << 20;

/// In `/proc/kpageflags`: slab, a page table, or reserved.
pub const KERNEL: u64 = 1 << 7 | 1 << 26 | 1 << 32;
/// In `/proc/kpageflags`: up to date, on the LRU, anonymous or swap-backed.
pub const USER: u64 = 1 << 3 | 1 << 5 | 1 << 12 | 1 << 14;
/// In `/proc/kpageflags`: a file system has buffers or other data attached to the page.
pub const PRIVATE: u64 = 1 << 35;
/// In `/proc/kpageflags`.
pub const HUGETLB: u64 = 1 << 17;

/// A file of 64-bit entries, one for each frame or page.
pub struct Entries {
    pub file: File,
    path: String,
}

impl Entries {
    pub fn open(path: &str) -> Result<Entries> {
        let file =
            File::open(path).with_context(|| format!("cannot open {path}; run pagectl as root"))?;
        Ok(Entries { file, path: path.into() })
    }

    /// Shows `visit` those entries in `range` that the file has, with their numbers.
    pub fn read(&self, range: Range<u64>, mut visit: impl FnMut(u64, u64)) -> Result<()> {
        let mut buffer = vec![0; 8 * (range.end - range.start).min(1 << 16) as usize];
        let mut next = range.start;
        while next < range.end {
            let len = self
                .file
                .read_at(&mut buffer, next * 8)
                .with_context(|| format!("reading {}", self.path))?;
            if len == 0 {
                break;
            }
            for (number, &entry) in (next..range.end).zip(buffer[..len].as_chunks().0) {
                visit(number, u64::from_ne_bytes(entry));
            }
            next += len as u64 / 8;
        }
        Ok(())
    }
}

/// Shows `visit` each frame's number and flags.
pub fn for_each_frame(mut visit: impl FnMut(u64, u64)) -> Result<()> {
    let (mut progress, ram, page) = (Progress::start(), Ram::read(), page_size());
    Entries::open("/proc/kpageflags")?.read(0..u64::MAX / 8, |frame, flags| {
        if frame % (1 << 16) == 0 {
            progress.update(format_args!("reading page flags: {}", size(frame * page)));
        }
        // Linux 7.3 gives a frame that does not exist no flag, so it looks like a page of the kernel's.
        visit(frame, if flags == 0 && ram.lacks(frame * page) { NO_PAGE } else { flags });
    })
}
