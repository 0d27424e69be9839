// SPDX-License-Identifier: GPL-2.0-only
//! Work that a fallback policy must not do.
// boot: --memory 192M --append palloc.fallback=aaf

use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::{page_tables, riddled, small_pages};
use witness::*;

const TABLES: usize = 4096;
const THP: &str = "/sys/kernel/mm/transparent_hugepage";

fn vmstat(key: &str) -> Result<u64> {
    Group::existing("/proc").counter("vmstat", key)
}

#[test]
fn a_large_folio_is_evacuated_without_direct_compaction() -> Result<()> {
    let _quiet = no_background_compaction()?;
    let _size = Knob::set(&format!("{THP}/hugepages-32kB/enabled"), "always")?;
    pin_to_cpu(0)?;

    // Large folios alternate with small pages, every other one of which is then freed.
    let half = (vmstat("nr_free_pages")? as usize * PAGE - 6 * MIB) / 2 / MIB * MIB;
    let (large, small) = (Mapping::anonymous(half)?, Mapping::anonymous(half)?);
    small_pages(&small)?;
    for page in 0..small.pages() {
        large.write(page, page as u64);
        small.write(page, 1);
    }
    for page in (0..small.pages()).step_by(2) {
        small.advise_pages(page, 1, libc::MADV_DONTNEED)?;
    }

    let (before, stalls) = (large.frames()?, vmstat("compact_stall")?);
    let _tables = page_tables(TABLES)?;
    let stalls = vmstat("compact_stall")? - stalls;
    let moved = before.iter().zip(large.frames()?).filter(|(then, now)| *then != now).count();
    ensure!(moved > 256, "only {moved} pages moved");
    ensure!((0..large.pages()).all(|page| large.read(page) == page as u64));
    ensure!(stalls == 0, "{stalls} allocations went into direct compaction");
    Ok(())
}

#[test]
fn borrowing_from_the_kernels_other_type_fills_a_per_cpu_list_at_a_time() -> Result<()> {
    const NAMES: usize = 60_000;
    let _quiet = no_background_compaction()?;
    pin_to_cpu(0)?;
    sh("mkdir /tmp/links && mount -t tmpfs -o nr_inodes=0 links /tmp/links && touch /tmp/links/file")?;
    let name = |number: usize| format!("/tmp/links/{number}");
    (0..NAMES).try_for_each(|number| fs::hard_link("/tmp/links/file", name(number)))?;
    let _memory = riddled(6 * MIB)?;

    // A third of each reclaimable block becomes free, which is too little for it to change hands.
    let slab = vmstat("nr_slab_reclaimable")?;
    (0..NAMES).filter(|number| number / 210 % 3 == 0).map(name).try_for_each(fs::remove_file)?;
    eventually("the dentries are freed", || Ok(vmstat("nr_slab_reclaimable")? + 600 < slab))?;
    fs::write("/proc/sys/vm/compact_memory", "1")?;

    let _events = Knob::set("/sys/kernel/tracing/events/pagewright_fallback/enable", "1")?;
    let _tables = page_tables(TABLES)?;
    let verdicts =
        fs::read_to_string("/sys/kernel/tracing/trace")?.matches("action=borrow").count();
    ensure!((1..150).contains(&verdicts), "600 pages or more took {verdicts} verdicts");
    Ok(())
}
