// SPDX-License-Identifier: GPL-2.0-only
//! Physical frames, as `/proc` shows them. All of it needs root.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{ensure, Context, Result};

use crate::maps::page_size;
use crate::output::{size, Progress};

/// In `/proc/kpageflags`: the frame is free.
pub const FREE: u64 = 1 << 10;
/// In `/proc/kpageflags`: there is no such frame, or the page allocator does not manage it.
pub const UNMANAGED: u64 = 1 << 20 | 1 << 32;

/// Shows `visit` those 64-bit entries in `range` that the file has, with their numbers.
fn entries(path: &str, range: Range<u64>, mut visit: impl FnMut(u64, u64)) -> Result<()> {
    let file =
        File::open(path).with_context(|| format!("cannot open {path}; run pagectl as root"))?;
    let mut buffer = vec![0; 8 * (range.end - range.start).min(1 << 16) as usize];
    let mut next = range.start;
    while next < range.end {
        let len = file.read_at(&mut buffer, next * 8).with_context(|| format!("reading {path}"))?;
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

/// Shows `visit` each frame's number and flags.
pub fn for_each_frame(mut visit: impl FnMut(u64, u64)) -> Result<()> {
    let mut progress = Progress::start();
    entries("/proc/kpageflags", 0..u64::MAX / 8, |frame, flags| {
        if frame % (1 << 16) == 0 {
            progress.update(format_args!("reading page flags: {}", size(frame * page_size())));
        }
        visit(frame, flags);
    })
}

/// A page that a process has mapped.
pub struct Page {
    pub address: u64,
    pub physical: u64,
    /// It is anonymous, and no other process maps it.
    pub private: bool,
}

/// The pages that are present in a range of a process's addresses.
pub fn pages(pid: u32, addresses: Range<u64>) -> Result<Vec<Page>> {
    let (page, mut pages) = (page_size(), Vec::new());
    let range = addresses.start / page..addresses.end.div_ceil(page);
    entries(&format!("/proc/{pid}/pagemap"), range, |number, entry| {
        let bit = |bit: u32| entry >> bit & 1 != 0;
        if bit(63) {
            let physical = (entry % (1 << 55)) * page;
            pages.push(Page { address: number * page, physical, private: bit(56) && !bit(61) });
        }
    })?;
    ensure!(
        pages.iter().all(|page| page.physical != 0),
        "pagemap hides frames; run pagectl as root"
    );
    Ok(pages)
}
