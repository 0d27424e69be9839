// SPDX-License-Identifier: GPL-2.0-only
//! The kernel grows into fragmented memory.
// boot: --memory 192M --append palloc.fallback=opbs

use std::collections::BTreeSet;
use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::{blocks_with_page_tables, is_hole, kernel_blocks, page_tables};
use witness::*;

const BLOCK: u64 = 512;
const TABLES: usize = 4096;
const POLICY: &str = "/sys/fs/cgroup/palloc.fallback";
const EVENTS: &str = "/sys/kernel/tracing/events/pagewright_fallback/enable";

fn riddled() -> Result<Mapping> {
    pin_to_cpu(0)?;
    taint::riddled(6 * MIB)
}

fn stat(group: &Group, key: &str) -> Result<u64> {
    group.counter("palloc.stat", &format!("fallback_{key}"))
}

#[test]
fn a_policy_is_inherited_from_the_boot_line_down_and_bad_words_change_nothing() -> Result<()> {
    let parent = Group::root().child("parent", &[])?;
    let child = parent.child("child", &[])?;
    let effective = || child.get("palloc.fallback.effective");
    ensure!(child.get("palloc.fallback")? == "inherit" && effective()? == "opbs");
    parent.set("palloc.fallback", " aaf\r\n")?;
    ensure!(effective()? == "aaf");
    for bad in ["APBS", "apbs aaf", "3"] {
        ensure!(errno(parent.try_set("palloc.fallback", bad)) == libc::EINVAL);
        ensure!(last_error().contains("inherit, stock, opbs, aaf, apbs") && effective()? == "aaf");
    }
    child.set("palloc.fallback", "stock")?;
    ensure!(effective()? == "stock");
    child.set("palloc.fallback", "")?;
    parent.set("palloc.fallback", "inherit")?;
    ensure!(effective()? == "opbs");
    recount(Kept::Ledgers, 1..)
}

/// The pageblocks that the page tables newly taint, when a group with this policy makes them.
fn taint_under(policy: &str) -> Result<usize> {
    let group = Group::root().child("grower", &[("palloc.fallback", policy)])?;
    // A block that has slab in it is tainted already, and its free pages are rightly used first.
    let (memory, before) = (riddled()?, kernel_blocks()?);
    let _tables = touched_in(&group, || Ok(page_tables(TABLES)))??;
    let tainted = blocks_with_page_tables()?.difference(&before).count();

    let intact = |page: usize| is_hole(page) || memory.read(page) == 1 << 32 | page as u64;
    ensure!((0..memory.pages()).all(intact), "a page lost its content");
    let (claims, moved) = (stat(&group, "claims")?, stat(&group, "evacuated")?);
    ensure!((claims > 0, moved > 0) == (policy != "stock", policy != "stock"), "{claims} {moved}");
    if policy != "stock" {
        recount(Kept::Ledgers, 1..)?;
    }
    Ok(tainted)
}

#[test]
fn apbs_keeps_the_kernel_near_the_floor_where_stock_does_not() -> Result<()> {
    let _root = Knob::set(POLICY, "stock")?;
    let _quiet = no_background_compaction()?;
    let _events = Knob::set(EVENTS, "1")?;
    let (apbs, stock) = (taint_under("apbs")?, taint_under("stock")?);
    let floor = TABLES / BLOCK as usize;
    println!("tainted: {apbs} with apbs and {stock} with stock; the floor is {floor}");
    ensure!(apbs <= floor + 4 && stock > floor + 4);
    let trace = fs::read_to_string("/sys/kernel/tracing/trace")?;
    ensure!(trace
        .lines()
        .any(|line| line.contains("policy=apbs") && line.contains("action=claim")));
    ensure!(trace.contains("mm_fallback_evacuate: pfn="));
    Ok(())
}

#[test]
fn compaction_leaves_kernel_blocks_alone_unless_the_policy_is_stock() -> Result<()> {
    let _quiet = no_background_compaction()?;
    let (memory, old) = (riddled()?, blocks_with_page_tables()?);
    // opbs moves nothing, so the blocks that it claims keep their user pages.
    let _tables = page_tables(TABLES)?;
    let mut kernel = &blocks_with_page_tables()? - &old;
    // The first block and the last are cut short, and cannot be claimed.
    kernel.retain(|block| (1..95).contains(block));
    let guests = || -> Result<BTreeSet<u64>> {
        Ok(memory
            .present_frames()?
            .into_iter()
            .filter(|it| kernel.contains(&(it / BLOCK)))
            .collect())
    };

    let frag: serde_json::Value = serde_json::from_str(&sh("pagectl --json frag")?)?;
    let map = frag["map"].as_str().unwrap_or_default().as_bytes();
    ensure!(kernel.iter().all(|&block| b"!+#".contains(&map[block as usize])), "{frag}");
    ensure!(map.iter().filter(|&&cell| cell == b'-').count() >= 10, "{frag}");

    let (before, all) = (guests()?, memory.present_frames()?);
    ensure!(before.len() > 1000, "only {} user pages share blocks with the kernel", before.len());
    fs::write("/proc/sys/vm/compact_memory", "1")?;
    ensure!(memory.present_frames()? != all, "compaction moved nothing at all");
    let changed = guests()?.symmetric_difference(&before).count();
    ensure!(changed == 0, "{changed} pages entered or left the kernel's blocks");
    ensure!(stat(&Group::root(), "compaction_skipped")? > 0);
    recount(Kept::Ledgers, 1..)?;

    // With little else left to move, the scanners meet only at the top of memory.
    let frames = frames_of(std::process::id(), memory.address(), memory.size())?;
    for (run, frames) in frames.chunks(32).enumerate() {
        if !frames.iter().flatten().any(|frame| before.contains(frame)) {
            memory.advise_pages(run * 32, 32, libc::MADV_DONTNEED)?;
        }
    }
    let _root = Knob::set(POLICY, "stock")?;
    fs::write("/proc/sys/vm/compact_memory", "1")?;
    ensure!(guests()? != before, "Linux's own compaction moved nothing there either");
    Ok(())
}
