// SPDX-License-Identifier: GPL-2.0-only
//! A sampler that is over its budget write-protects idle page tables, and misses nothing by it.

use anyhow::Result;
use guest_tests::{checked, eventually, number_in};
use witness::{Mapping, MIB, PAGE};

use crate::fixture::*;

/// Lets the worker run over its budget for a few rounds, and stops it again.
fn go_quiet() -> Result<()> {
    let rounds = || wear().counter("stat", "rounds");
    let before = rounds()?;
    wear().set("sample_permille", "100")?;
    wear().set("sample_ms", "1")?;
    eventually("the worker has run", || Ok(rounds()? > before + 4))?;
    wear().set("sample_ms", "3600000")?;
    // It may be in the middle of a round.
    std::thread::sleep(std::time::Duration::from_millis(500));
    round()
}

fn faults() -> Result<u64> {
    number_in("/proc/vmstat", "pgreuse")
}

/// How much the page's count rises in five rounds of writes.
fn counted(mapping: &Mapping, page: usize) -> Result<u32> {
    let frame = mapping.frames()?[page] as usize;
    let before = counts()?[frame];
    for _ in 0..5 {
        mapping.write(page, mapping.read(page));
        round()?;
    }
    Ok(counts()?[frame] - before)
}

#[test]
fn a_quiet_table_wakes_at_a_fault_or_an_mprotect() -> Result<()> {
    let levelled = Levelled::new(&[], |_| 0)?;
    let (mapping, locked) = (small_pages(16 * MIB / PAGE)?, small_pages(4 * MIB / PAGE)?);
    locked.lock()?;
    go_quiet()?;
    let rewrite = |mapping: &Mapping, pages: std::ops::Range<usize>| -> Result<u64> {
        let before = faults()?;
        pages.for_each(|page| mapping.write(page, mapping.read(page)));
        Ok(faults()? - before)
    };
    assert!(rewrite(&mapping, 600..700)? >= 100, "the table was not protected");
    assert!(rewrite(&locked, 512..612)? < 10, "locked memory faults");
    assert_eq!(counted(&mapping, 1700)?, 5);

    for protection in [libc::PROT_READ, libc::PROT_READ | libc::PROT_WRITE] {
        // SAFETY: the range is the mapping's, and is not written while it is read-only.
        let result = unsafe { libc::mprotect(mapping.address() as _, mapping.size(), protection) };
        checked(result.into())?;
    }
    assert_eq!(counted(&mapping, 3000)?, 5);
    assert!(mapping.holds(1) && wear().counter("stat", "induced_ns")? > 0);
    levelled.finish()
}

#[test]
fn a_quiet_table_wakes_when_userfaultfd_fills_a_hole_in_it() -> Result<()> {
    const API: libc::c_ulong = 0xc018_aa3f;
    const REGISTER: libc::c_ulong = 0xc020_aa00;
    const COPY: libc::c_ulong = 0xc028_aa03;
    const HOLE: usize = 1700;
    let levelled = Levelled::new(&[], |_| 0)?;
    let (mapping, source) = (small_pages(16 * MIB / PAGE)?, small_pages(1)?);
    mapping.advise_pages(HOLE, 1, libc::MADV_DONTNEED)?;
    go_quiet()?;
    // SAFETY: each ioctl gets the structure that it expects, and the ranges are this test's own.
    unsafe {
        let faults = checked(libc::syscall(libc::SYS_userfaultfd, 0))? as i32;
        let mut copy = [mapping.address() + HOLE * PAGE, source.address(), PAGE, 0, 0];
        checked(libc::ioctl(faults, API, &mut [0xaa_usize, 0, 0]).into())?;
        checked(
            libc::ioctl(faults, REGISTER, &mut [mapping.address(), mapping.size(), 1, 0]).into(),
        )?;
        checked(libc::ioctl(faults, COPY, &mut copy).into())?;
        libc::close(faults);
    }
    assert_eq!(counted(&mapping, HOLE)?, 5);
    levelled.finish()
}
