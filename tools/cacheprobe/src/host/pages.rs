// SPDX-License-Identifier: GPL-2.0-only
//! Pages for this process to time: a file's, or its own.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use anyhow::{ensure, Context, Result};
use memmap2::{Advice, MmapOptions};
use rustix::fs::{fallocate, fstatfs, FallocateFlags};
use rustix::param::page_size;

use crate::native::Native;

/// The magic numbers of tmpfs, hugetlbfs and ramfs, whose pages stay where they are.
const IN_MEMORY: [u32; 3] = [0x0102_1994, 0x9584_58f6, 0x8584_58f6];

/// Maps a file for reading. Its holes get pages, which read as zero as the holes did.
pub fn of_file(path: &Path) -> Result<Native> {
    let about = fs::metadata(path).with_context(|| format!("cannot open {path:?}"))?;
    ensure!(about.is_file(), "{path:?} is not a regular file");
    ensure!(about.len() > 0, "{path:?} is empty");
    let is_sparse = about.blocks() * 512 < about.len();
    let file = File::open(path).with_context(|| format!("cannot open {path:?}"))?;
    ensure!(
        IN_MEMORY.contains(&(fstatfs(&file)?.f_type as u32)),
        "{path:?} is not on tmpfs or hugetlbfs, so its pages could change frames at any time; put it in /dev/shm"
    );
    if is_sparse {
        let fill = |file| Ok(fallocate(file, FallocateFlags::empty(), 0, about.len())?);
        let filled = File::options().write(true).open(path).and_then(fill);
        filled.with_context(|| format!("cannot allocate pages for the holes of {path:?}"))?;
    }
    let mapping = MmapOptions::new().populate().map_raw_read_only(&file);
    Native::new(mapping.with_context(|| format!("cannot map {path:?}"))?)
}

/// So many fresh pages.
pub fn own(count: usize) -> Result<Native> {
    let bytes = count * page_size();
    let mut memory = MmapOptions::new()
        .len(bytes)
        .map_anon()
        .with_context(|| format!("cannot allocate {} MiB to time", bytes >> 20))?;
    // Both only make it less likely that a page moves, so either may fail.
    let _ = memory.advise(Advice::NoHugePage);
    let _ = memory.lock();
    // Pages that are alike could be merged, by Linux or by a hypervisor.
    for page in memory.chunks_mut(page_size()) {
        page[..8].copy_from_slice(&fastrand::u64(1..).to_ne_bytes());
    }
    Native::new(memory.into())
}

/// The physical frame of each page.
pub fn frames(pages: &Native) -> Result<Vec<u64>> {
    let mut entries = vec![0; 8 * pages.frames() as usize];
    File::open("/proc/self/pagemap")
        .and_then(|file| file.read_exact_at(&mut entries, pages.address() / page_size() as u64 * 8))
        .context("cannot read /proc/self/pagemap")?;
    let frame = |entry: &[u8; 8]| {
        let entry = u64::from_ne_bytes(*entry);
        ensure!(entry >> 63 == 1, "a page to be timed was swapped out");
        ensure!(entry << 9 != 0, "physical addresses are shown only to root (CAP_SYS_ADMIN)");
        Ok(entry << 9 >> 9)
    };
    entries.as_chunks().0.iter().map(frame).collect()
}

/// How many pages nobody is using.
pub fn free() -> Result<usize> {
    let text = fs::read_to_string("/proc/meminfo").context("cannot read /proc/meminfo")?;
    let line = text.lines().find_map(|line| line.strip_prefix("MemFree:"));
    let kibibytes = line.and_then(|line| line.split_whitespace().next()?.parse::<usize>().ok());
    Ok(kibibytes.context("/proc/meminfo has no MemFree")? / (page_size() >> 10))
}
