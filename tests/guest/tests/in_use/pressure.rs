// SPDX-License-Identifier: GPL-2.0-only
//! What `memory.pressure` says of a group that waits for frames on a machine with memory to spare.

use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use guest_tests::*;
use nightwatch_workloads::cpu_time;
use witness::*;

use crate::*;

/// For how long some task of the group has been stalled on memory.
fn stalled(group: &Group) -> Result<Duration> {
    let text = group.get("memory.pressure")?;
    let total = text.split_whitespace().find_map(|word| word.strip_prefix("total="));
    Ok(Duration::from_micros(total.context("memory.pressure has no total")?.parse()?))
}

/// How often Linux has made a task reclaim or compact, which would count as pressure too.
fn linuxs_stalls() -> Result<String> {
    sh("grep -E '^(allocstall|compact_stall)' /proc/vmstat")
}

#[test]
fn the_sleep_of_a_task_that_waits_for_frames_is_memory_pressure() -> Result<()> {
    let _quiet = no_background_compaction()?;
    // Without cache to drop, the task can only wait.
    sh("echo 3 >/proc/sys/vm/drop_caches")?;
    let (scene, before) = (Scene::new(Map::PAPER, &[0])?, linuxs_stalls()?);
    let eighth = share(1)? / 8 / PAGE * PAGE;
    ensure!(!is_killed_for(&scene, eighth)?);
    ensure!(stalled(&scene)?.is_zero(), "there is pressure while the frames have room");

    let theirs = Mapping::filled(meminfo("MemFree")? * 3 / 4 / MIB * MIB, 2)?;
    theirs.advise(libc::MADV_DONTFORK)?;
    // The worker shares its CPU with a real-time task. So it never gets ahead, and the task is off
    // the CPU only while it sleeps.
    let _cpus = Knob::set("/sys/devices/virtual/workqueue/palloc_reclaim/cpumask", "2")?;
    in_child(&scene, || {
        pin_to_cpu(1)?;
        sh(&format!("chrt --fifo --pid 1 {}", std::process::id()))?;
        let (earlier, began, worked) = (stalled(&scene)?, Instant::now(), cpu_time());
        let mapping = Mapping::filled(4 * eighth, 1)?;
        let slept = began.elapsed().saturating_sub(cpu_time() - worked);
        let (pressure, took) = (stalled(&scene)? - earlier, began.elapsed());
        ensure!(scene.outside(&mapping.frames()?) == 0 && events(&scene, "full")? > 0);
        ensure!(
            slept / 2 < pressure && pressure <= took,
            "{pressure:?} of pressure for {slept:?} of sleep in {took:?}"
        );
        Ok(())
    })?;
    ensure!(linuxs_stalls()? == before, "the whole machine was short of memory");
    Ok(())
}
