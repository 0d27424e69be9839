// SPDX-License-Identifier: GPL-2.0-only
//! The kernel's two migratetypes share. It needs a fresh guest: where the kernel has grown and shrunk,
//! the dentries would go into unmovable blocks, and there would be nothing to borrow.
// boot: --memory 192M --append palloc.fallback=aaf

use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::{page_tables, riddled};
use witness::*;

const TABLES: usize = 4096;
const RECLAIMABLE: u8 = 2;
const TRACING: &str = "/sys/kernel/tracing";

fn vmstat(key: &str) -> Result<u64> {
    Group::existing("/proc").counter("vmstat", key)
}

#[test]
fn borrowing_from_the_kernels_other_type_fills_a_per_cpu_list_at_a_time() -> Result<()> {
    const NAMES: usize = 60_000;
    let _quiet = no_background_compaction()?;
    // Short per-CPU lists hand the freed slabs to the zone.
    let _short = Knob::set("/proc/sys/vm/percpu_pagelist_high_fraction", "200")?;
    pin_to_cpu(0)?;
    let _mounted = Cleanup::after(
        "mkdir /tmp/links; mount -t tmpfs -o nr_inodes=0 links /tmp/links; touch /tmp/links/file",
        "umount /tmp/links",
    )?;
    let name = |number: usize| format!("/tmp/links/{number}");
    (0..NAMES).try_for_each(|number| fs::hard_link("/tmp/links/file", name(number)))?;
    let _memory = riddled(6 * MIB)?;

    // A third of each reclaimable block becomes free, which is too little for it to change hands.
    let slab = vmstat("nr_slab_reclaimable")?;
    (0..NAMES).filter(|number| number / 210 % 3 == 0).map(name).try_for_each(fs::remove_file)?;
    eventually("the dentries are freed", || Ok(vmstat("nr_slab_reclaimable")? + 600 < slab))?;

    let taken = format!("{TRACING}/events/kmem/mm_page_alloc_zone_locked");
    fs::write(format!("{taken}/filter"), format!("migratetype == {RECLAIMABLE}"))?;
    let _taken = Knob::set(&format!("{taken}/enable"), "1")?;
    let _events = Knob::set(&format!("{TRACING}/events/pagewright_fallback/enable"), "1")?;
    let _tables = page_tables(TABLES)?;
    let trace = fs::read_to_string(format!("{TRACING}/trace"))?;
    let [pages, verdicts] = ["zone_locked:", "action=borrow"].map(|it| trace.matches(it).count());
    println!("{pages} pages took {verdicts} verdicts");
    ensure!(pages > 100 && (1..pages / 3).contains(&verdicts));
    Ok(())
}
