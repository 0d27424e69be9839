// SPDX-License-Identifier: GPL-2.0-only
//! Free pages on the per-CPU lists. `/proc/kpageflags` shows them as it shows most kernel pages, and
//! no file empties the lists. But they are the pages that a CPU hands out next.

use std::collections::{BTreeMap, BTreeSet};
use std::{fs, io, mem, process, ptr};

use anyhow::{ensure, Context, Result};

use crate::frames;
use crate::maps::page_size;

/// The most that is borrowed on one CPU at a time.
const MOST_BYTES: u64 = 128 << 20;

/// How many pages each CPU has on its lists.
pub fn pages_by_cpu() -> Result<BTreeMap<usize, u64>> {
    let text = fs::read_to_string("/proc/zoneinfo").context("reading /proc/zoneinfo")?;
    let (mut pages, mut cpu) = (BTreeMap::new(), 0);
    for (key, value) in text.lines().filter_map(|line| line.trim().split_once(':')) {
        match (key, value.trim().parse::<u64>()) {
            ("cpu", Ok(number)) => cpu = number as usize,
            ("count", Ok(count)) => *pages.entry(cpu).or_default() += count,
            _ => {}
        }
    }
    Ok(pages)
}

/// Borrows that many pages on each CPU that this process may use, and returns their frames. The
/// process stays on the last one.
pub fn probe(listed: &BTreeMap<usize, u64>) -> Result<BTreeSet<u64>> {
    let mut found = BTreeSet::new();
    for (&cpu, &pages) in listed {
        if pages > 0 && move_to(cpu) {
            found.extend(borrow((pages * page_size()).min(MOST_BYTES) as usize)?);
        }
    }
    Ok(found)
}

fn move_to(cpu: usize) -> bool {
    // SAFETY: all zeros is the empty set, the number is in its range, and it has the stated size.
    cpu < libc::CPU_SETSIZE as usize
        && unsafe {
            let mut set: libc::cpu_set_t = mem::zeroed();
            libc::CPU_SET(cpu, &mut set);
            libc::sched_setaffinity(0, size_of_val(&set), &set) == 0
        }
}

fn borrow(len: usize) -> Result<Vec<u64>> {
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the mapping is new, is written only within its length, and is not used once unmapped.
    let pages = unsafe {
        let start = libc::mmap(ptr::null_mut(), len, access, flags, -1, 0);
        ensure!(start != libc::MAP_FAILED, "mmap: {}", io::Error::last_os_error());
        libc::madvise(start, len, libc::MADV_NOHUGEPAGE);
        (0..len)
            .step_by(page_size() as usize)
            .for_each(|at| start.cast::<u8>().add(at).write_volatile(1));
        let pages = frames::pages(process::id(), start as u64..start as u64 + len as u64);
        libc::munmap(start, len);
        pages
    };
    Ok(pages?.iter().map(|page| page.physical / page_size()).collect())
}
