// SPDX-License-Identifier: GPL-2.0-only
//! A Raspberry Pi 5 in outline: fake nodes, interleaved memory, no memory controller, and a map whose
//! high bits are node bits. On arm64 it has a Pi's 4 GiB, 16 KiB pages and map. On x86-64 it is a
//! model of that, with an eighth of the memory.
// boot: --memory 512M --append numa=fake=8 --append cgroup_disable=memory --append cma_global=2x16M
// boot: --disk 1G
// reads its RAM

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::{block_pages, kernel_blocks, page_tables, riddled, small_pages};
use witness::wear::{is_marked, wear, wear_out};
use witness::*;

/// A bin is two of the nodes. The first map is an 8 GB Pi's, less the bit inside a page.
const BANKS: Map = if cfg!(target_arch = "aarch64") {
    Map(&[&[30], &[31], &[32]])
} else {
    Map(&[&[27], &[28], &[29]])
};
const BIN: [usize; 1] = [2];
const CACHE: Map = Map(&[&[14], &[15], &[16]]);

/// The Pi's kernel has `numa_policy=interleave`, which gives every process this policy.
fn group(settings: &[(&str, &str)]) -> Result<Group> {
    ensure!(sh("cat /sys/devices/system/node/has_memory")? == "0-7");
    ensure!(!Group::root().get("cgroup.controllers")?.contains("memory"));
    set_policy(libc::MPOL_INTERLEAVE, 0xff)?;
    machine().set("cache_map", &CACHE.text())?;
    machine().set("bank_map", &BANKS.text())?;
    Group::root().child("rt", &[&[("palloc.bins", "2")], settings].concat())
}

fn pages(group: &Group, count: usize, flags: libc::c_int) -> Result<Mapping> {
    let mapping = Mapping::new(count * page_size(), libc::MAP_PRIVATE | flags, None)?;
    small_pages(&mapping)?;
    touched_in(group, || {
        mapping.fill(1);
        Ok(mapping)
    })
}

fn placed(mapping: &Mapping) -> Result<Vec<u64>> {
    let frames = mapping.frames()?;
    ensure!(
        mapping.holds(1) && BANKS.outside(&frames, &BIN) == 0,
        "{:?}",
        BANKS.histogram(&frames)
    );
    Ok(frames)
}

/// The nodes that a mapping has pages on, by `numa_maps`.
fn nodes(mapping: &Mapping) -> Result<BTreeSet<String>> {
    let line =
        sh(&format!("grep '^{:x} ' /proc/{}/numa_maps", mapping.address(), std::process::id()))?;
    Ok(line
        .split(' ')
        .filter_map(|word| Some(word.strip_prefix('N')?.split_once('=')?.0.into()))
        .collect())
}

#[test]
fn banks_are_private_and_both_sides_stay_interleaved() -> Result<()> {
    let rt = group(&[("palloc.exclusive", "1"), ("palloc.migrate", "1")])?;
    let (own, others) = (pages(&rt, 1024, 0)?, pages(&Group::root(), 1024, 0)?);
    placed(&own)?;
    assert_eq!(BANKS.outside(&others.frames()?, &BIN), 1024);
    assert!(nodes(&own)?.len() >= 2 && nodes(&others)?.len() >= 6);
    assert_eq!(rt.counter("palloc.events", "outside")?, 0);
    recount(Kept::Indexes, 8..)
}

#[test]
fn full_frames_are_reclaimed_and_then_the_groups_own_hog_is_killed() -> Result<()> {
    under_both_lrus(|| {
        let rt =
            group(&[("palloc.colors", "0"), ("palloc.exclusive", "1"), ("palloc.migrate", "1")])?;
        let capacity: usize = rt.get("palloc.capacity")?.parse()?;
        let mut innocent = bystander(&Group::root())?;
        let disk = File::open("/dev/vda")?;
        touched_in(&rt, || {
            (0..2 * capacity)
                .step_by(MIB)
                .try_for_each(|at| disk.read_exact_at(&mut vec![0; MIB], at as u64))
        })?;
        let frames = placed(&pages(&rt, capacity / 2 / page_size(), 0)?)?;
        ensure!(CACHE.outside(&frames, &[0]) == 0 && rt.counter("palloc.events", "oom_kill")? == 0);
        ensure!(is_killed_for(&rt, 2 * capacity)? && innocent.0.is_running());
        Ok(())
    })
}

#[test]
fn the_preset_has_the_top_three_bits_of_this_machines_ram() -> Result<()> {
    let map = match cfg!(target_arch = "aarch64") {
        true => " 29; 30; 31 (8 bins)",
        false => " 12; 26; 27; 28 (16 bins)",
    };
    pagectl("map set pi5-banklow1")?.is(0, &[map]);
    Ok(())
}

#[test]
fn restricted_mappings_keep_to_their_colours() -> Result<()> {
    let rt = group(&[("palloc.colors.restricted", "5")])?;
    assert_eq!(CACHE.outside(&placed(&pages(&rt, 256, MAP_COLOR_RESTRICT)?)?, &[5]), 0);
    Ok(())
}

#[test]
fn pages_start_on_young_frames_and_leave_worn_ones() -> Result<()> {
    for (file, value) in [("sample_ms", "3600000"), ("slack", "0"), ("threshold", "2000")] {
        wear().set(file, value)?;
    }
    let rt = group(&[("palloc.wear", "on")])?;
    wear_out(|frame| if is_marked(frame) { 0 } else { 1000 })?;
    let mapping = pages(&rt, 64, 0)?;
    let worn = placed(&mapping)?;
    assert!(worn.iter().all(|&frame| is_marked(frame)));
    eventually("the pages have left the worn frames", || {
        let line = |frame: &u64| format!("{} 5000\n", frame * page_size() as u64);
        wear().set("samples", &worn.iter().map(line).collect::<String>())?;
        wear().set("run", "1")?;
        Ok(placed(&mapping)?.iter().all(|frame| !worn.contains(frame)))
    })?;
    recount(Kept::WearTrees, 8..)
}

#[test]
fn a_buffer_spans_areas_and_keeps_to_the_quota() -> Result<()> {
    let heap = machine().counter("cma_stat", "largest_run")? as usize;
    let rt = group(&[("palloc.cma.max", &heap.to_string())])?;
    let buffer = touched_in(&rt, || DmaBuf::new(heap))?;
    buffer.address_in_ram()?;
    let contents = buffer.map()?;
    contents.fill(1);
    assert!(contents.holds(1) && contents.size() == heap);
    assert_eq!(touched_in(&rt, || Ok(errno(DmaBuf::new(MIB))))?, libc::EDQUOT);
    Ok(())
}

#[test]
fn the_kernel_stays_nearer_the_floor_than_under_stock() -> Result<()> {
    let (_rt, _quiet) = (group(&[])?, no_background_compaction()?);
    pin_to_cpu(0)?;
    let (count, mut tainted) = (16384, Vec::new());
    for policy in ["apbs", "stock"] {
        let _policy = Knob::set("/sys/fs/cgroup/palloc.fallback", policy)?;
        let (_others, before) = (riddled(12288 * page_size())?, kernel_blocks()?);
        let _tables = page_tables(count)?;
        tainted.push(kernel_blocks()?.difference(&before).count());
        recount(Kept::Ledgers, if policy == "apbs" { 8 } else { 0 }..)?;
    }
    let floor = count / block_pages();
    println!("apbs and stock taint {tainted:?} blocks, and the floor is {floor}");
    // Each node can have a block of each of the kernel's two migratetypes that is partly filled.
    ensure!(tainted[0] <= floor + 2 * 8 && tainted[0] < tainted[1]);
    Ok(())
}

/// `pi5.dts` has 256 MiB below 2 GiB, 32 MiB above, and an area that is not aligned.
#[cfg(target_arch = "aarch64")]
#[test]
fn the_device_trees_areas_hold_as_many_raw_frames_as_linuxs() -> Result<()> {
    assert_eq!(machine().counter("cma_stat", "total")?, (64 + 256 + 32) << 20);
    assert_eq!(number_in("/proc/meminfo", "CmaTotal:")?, (64 + 256 + 32) << 10);
    assert!(sh("dmesg")?.contains("ignoring unaligned@a0100000: its base and size"));
    let heap = DmaBuf::heap("vidbuf_cached")?;
    for size in [4056 * 3040 * 3 / 2, 20 * MIB] {
        let buffers: Vec<_> = std::iter::from_fn(|| DmaBuf::from_heap(&heap, size).ok()).collect();
        let addresses =
            buffers.iter().map(DmaBuf::address_in_ram).collect::<Result<Vec<_>, _>>()?;
        assert!(
            addresses.iter().filter(|&&address| address < 2 << 30).count() >= 12,
            "{addresses:x?}"
        );
        assert!(addresses.iter().any(|address| (0xa000_0000..0xa200_0000).contains(address)));
    }
    Ok(())
}
