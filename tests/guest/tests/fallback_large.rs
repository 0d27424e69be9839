// SPDX-License-Identifier: GPL-2.0-only
//! Evacuating large folios. It needs a fresh guest, whose kernel has no room left in its own blocks.
// boot: --memory 192M --append palloc.fallback=aaf

use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::page_tables;
use witness::*;

const TABLES: usize = 4096;
const TRACING: &str = "/sys/kernel/tracing";
const THP: &str = "/sys/kernel/mm/transparent_hugepage";

#[test]
fn the_target_of_a_large_folio_may_not_enter_direct_reclaim() -> Result<()> {
    let _quiet = no_background_compaction()?;
    let _size = Knob::set(&format!("{THP}/hugepages-32kB/enabled"), "always")?;
    pin_to_cpu(0)?;

    // Every other folio is freed, so whichever block the kernel claims has some to evacuate.
    let large = Mapping::filled(
        (Group::existing("/proc").counter("vmstat", "nr_free_pages")? as usize * PAGE / MIB - 6)
            * MIB,
        1,
    )?;
    for first in (0..large.pages()).step_by(16) {
        large.advise_pages(first, 8, libc::MADV_DONTNEED)?;
    }

    let (before, event) = (large.present_frames()?, format!("{TRACING}/events/kmem/mm_page_alloc"));
    fs::write(format!("{event}/filter"), r#"order == 3 && migratetype == 1 && comm ~ "kworker*""#)?;
    let _traced = Knob::set(&format!("{event}/enable"), "1")?;
    let _tables = page_tables(TABLES)?;
    let moved =
        before.iter().zip(large.present_frames()?).filter(|(then, now)| *then != now).count();
    ensure!(moved > 256, "only {moved} pages moved");
    ensure!((8..large.pages()).step_by(16).all(|page| large.read(page) == 1 << 32 | page as u64));
    let trace = fs::read_to_string(format!("{TRACING}/trace"))?;
    let targets: Vec<&str> = trace.lines().filter(|line| line.contains("mm_page_alloc:")).collect();
    let is_light = |line: &&str| line.contains("gfp_flags=GFP_TRANSHUGE_LIGHT");
    ensure!(!targets.is_empty() && targets.iter().all(is_light), "{:?}", targets.first());
    Ok(())
}
