// SPDX-License-Identifier: GPL-2.0-only
//! What Linux's usual counters, and our tracepoints, tell an administrator of room being made.

use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::*;

const TRACING: &str = "/sys/kernel/tracing";

#[test]
fn every_page_that_is_dropped_shows_in_pgscan_and_pgsteal() -> Result<()> {
    let _disk = ext4()?;
    under_both_lrus(|| {
        let scene = Scene::new(Map::PAPER, &[0])?;
        let streamer = with_memory(&scene, "streamer", &[])?;
        let machines = || number_in("/proc/vmstat", "pgsteal_direct");
        let (file, before) = (SparseFile::new(DISK, share(3)?)?, machines()?);
        in_child(&streamer, || Ok(file.read()?))?;
        let dropped = file.missing()? as u64;
        ensure!(dropped > file.pages() as u64 / 2 && machines()? - before >= dropped);
        eventually("memory.stat has counted them", || {
            let [scanned, stolen] =
                ["pgscan", "pgsteal"].map(|it| streamer.counter("memory.stat", it));
            Ok(scanned?.min(stolen?) >= dropped)
        })
    })
}

#[test]
fn a_breach_of_memory_low_shows_in_its_events() -> Result<()> {
    let _disk = ext4()?;
    let (scene, size) = (Scene::new(Map::PAPER, &[0, 1])?, share(1)? / MIB * MIB);
    let settings = [("palloc.bins", "0-1"), ("memory.low", "64M")];
    let (protected, kept) =
        (with_memory(&Group::root(), "low", &settings)?, SparseFile::new(DISK, size)?);
    touched_in(&protected, || kept.read())?;
    in_child(&scene, || Ok(SparseFile::new(DISK, 3 * size)?.read()?))?;
    ensure!(protected.counter("memory.events", "low")? == 0);
    ensure!(!is_killed_for(&scene, size * 5 / 4)? && kept.missing()? > 0);
    ensure!(protected.counter("memory.events", "low")? > 0);
    Ok(())
}

#[test]
fn a_wait_the_room_made_a_kill_and_a_page_outside_are_traced() -> Result<()> {
    let scene = Scene::new(Map::PAPER, &[3])?;
    fs::write(format!("{TRACING}/trace"), "")?;
    let _events = Knob::set(&format!("{TRACING}/events/pagewright/enable"), "1")?;
    ensure!(is_killed_for(&scene, share(2)?)?);
    let trace = || fs::read_to_string(format!("{TRACING}/trace"));
    let shows = |lines: &[&str]| -> Result<()> {
        let trace = trace()?;
        ensure!(lines.iter().all(|line| trace.contains(line)), "{trace}");
        Ok(())
    };
    shows(&[
        "mm_palloc_wait: cgroup=/test order=0",
        "mm_palloc_make_room: cgroup=/test step=slab freed=",
        "mm_palloc_kill: cgroup=/test victim=",
    ])?;
    ensure!(!trace()?.contains("mm_palloc_outside"));
    in_child(&scene, || {
        fs::write("/proc/self/oom_score_adj", "-1000")?;
        Ok(Mapping::filled(share(1)?, 1).map(drop)?)
    })?;
    shows(&["mm_palloc_outside: cgroup=/test pages=1"])
}
