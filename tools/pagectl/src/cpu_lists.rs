// SPDX-License-Identifier: GPL-2.0-only
//! Free pages on the per-CPU lists. `/proc/kpageflags` shows them as it shows most kernel pages, and
//! no file empties the lists. But they are the pages that a CPU hands out next.

use std::collections::BTreeMap;
use std::{fs, io, mem, ptr};

use anyhow::{ensure, Context, Result};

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

/// Takes the pages on the lists of each CPU that this process may use, until the result is dropped.
/// The process stays on the last one.
pub fn borrow() -> Result<Vec<Loan>> {
    let listed = pages_by_cpu()?.into_iter().filter(|&(cpu, pages)| pages > 0 && move_to(cpu));
    listed.map(|(_, pages)| Loan::new((pages * page_size()).min(MOST_BYTES) as usize)).collect()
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

/// A mapping of small pages, all of them present.
pub struct Loan(*mut libc::c_void, usize);

impl Loan {
    fn new(len: usize) -> Result<Loan> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: the mapping is new, and is written only within its length.
        unsafe {
            let start = libc::mmap(ptr::null_mut(), len, access, flags, -1, 0);
            ensure!(start != libc::MAP_FAILED, "mmap: {}", io::Error::last_os_error());
            libc::madvise(start, len, libc::MADV_NOHUGEPAGE);
            for at in (0..len).step_by(page_size() as usize) {
                start.cast::<u8>().add(at).write_volatile(1);
            }
            Ok(Loan(start, len))
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own, and nothing refers to it.
        unsafe { libc::munmap(self.0, self.1) };
    }
}
