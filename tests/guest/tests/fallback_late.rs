// SPDX-License-Identifier: GPL-2.0-only
//! apbs is turned on after the kernel has claimed many blocks for a few pages each. It needs a fresh guest, whose
//! kernel has no room left in its own blocks.
// boot: --memory 192M --append palloc.fallback=opbs

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::{kernel_blocks, page_tables, page_tables_by_block, riddled};
use witness::*;

const BATCHES: usize = 32;
const TABLES: usize = 128;

#[test]
fn scattered_kernel_pages_gather_as_they_are_replaced() -> Result<()> {
    let _quiet = no_background_compaction()?;
    // Long per-CPU lists would hand each freed page straight back.
    let _short = Knob::set("/proc/sys/vm/percpu_pagelist_high_fraction", "1000")?;
    pin_to_cpu(0)?;
    let (_memory, old) = (riddled(6 * MIB)?, kernel_blocks()?);
    // The dozen tables of higher levels are never replaced, and stay where they are.
    let tainted = || -> Result<usize> {
        let blocks = page_tables_by_block()?;
        Ok(blocks.iter().filter(|&(block, &tables)| tables > 4 && !old.contains(block)).count())
    };
    let mut tables = (0..BATCHES).map(|_| page_tables(TABLES)).collect::<Result<Vec<_>>>()?;
    let scattered = tainted()?;

    let _apbs = Knob::set("/sys/fs/cgroup/palloc.fallback", "apbs")?;
    for batch in (0..BATCHES).chain(0..BATCHES) {
        tables[batch] = page_tables(TABLES)?;
    }
    let (gathered, floor) = (tainted()?, BATCHES * TABLES / 512);
    println!("tainted: {scattered} and then {gathered}; the floor is {floor}");
    ensure!(scattered > 2 * floor && gathered <= floor + 4);
    ensure!(Group::root().counter("palloc.stat", "fallback_released")? > 0);
    recount(Kept::Ledgers, 1..)
}
