// SPDX-License-Identifier: GPL-2.0-only
//! When a group's worker runs, and what it does with what is not cache.

use std::fs;

use anyhow::{ensure, Context, Result};
use guest_tests::*;
use witness::*;

use crate::*;

#[test]
fn room_is_made_before_a_newcomers_first_fault() -> Result<()> {
    let _quiet = no_background_compaction()?;
    let (scene, sleeper) = (Scene::new(Map::PAPER, &[0])?, Parked::new(&Group::root(), || Ok(()))?);
    let neighbour = Group::root().child("neighbour", &[("palloc.bins", "0")])?;
    let theirs = Mapping::anonymous(share(1)?)?;
    let filler = Parked::new(&neighbour, || {
        // It takes every frame, and then spills.
        fs::write("/proc/self/oom_score_adj", "-1000")?;
        theirs.fill(2);
        Ok(())
    })?;
    neighbour.set("palloc.bins", "0-1")?;
    let outside = || filler.frames(&theirs).map(|frames| scene.outside(&frames));
    let before = outside()?;
    scene.set("cgroup.procs", &sleeper.0.pid().to_string())?;
    eventually("the neighbour's pages have given way", || Ok(outside()? > before))?;
    // The sleeper has not run in the group, so all its time is the worker's.
    eventually("the group has paid for that", || Ok(scene.counter("cpu.stat", "system_usec")? > 0))
}

#[test]
fn slab_is_shrunk_before_a_kill() -> Result<()> {
    const NAMES: usize = 25_000;
    let _disk = ext4()?;
    let missing_names = || -> Result<usize> {
        let state = fs::read_to_string("/proc/sys/fs/dentry-state")?;
        Ok(state.split_whitespace().nth(4).context("no count of negative dentries")?.parse()?)
    };
    let scene = Scene::new(Map::PAPER, &[0])?;
    grow_slab(DISK, NAMES);
    let (before, linuxs) = (missing_names()?, number_in("/proc/vmstat", "pageoutrun")?);
    ensure!(before >= NAMES && is_killed_for(&scene, share(2)?)?);
    ensure!(number_in("/proc/vmstat", "pageoutrun")? == linuxs, "kswapd has run too");
    let after = missing_names()?;
    ensure!(after < before / 2, "{after} of {before} dentries are left");
    Ok(())
}

/// The frames of the bins that are free or could be freed, whether they are in use or on a per-CPU
/// list. MemFree tells of too few.
fn frames_to_be_had(scene: &Scene) -> Result<usize> {
    const SLAB_OR_RESERVED: u64 = 1 << 7 | 1 << 32;
    let all = (0..).zip(page_flags(0, FRAMES - 64)?);
    let usable = all.filter(|(_, flags)| flags & SLAB_OR_RESERVED == 0);
    let frames: Vec<u64> = usable.map(|(frame, _)| frame).collect();
    Ok(frames.len() - scene.outside(&frames))
}

#[test]
fn only_the_part_of_a_huge_page_that_is_in_the_way_moves() -> Result<()> {
    let _quiet = no_background_compaction()?;
    under_both_lrus(|| {
        let scene = Scene::paper()?;
        // On so small a machine no fault compacts, and earlier tests have scattered pages.
        sh("echo 1 >/proc/sys/vm/compact_memory")?;
        let theirs = Mapping::anonymous(meminfo("MemFree")? / 2 / MIB * MIB)?;
        theirs.advise(libc::MADV_HUGEPAGE)?;
        theirs.fill(2);
        let (huge, size) = (meminfo("AnonHugePages")?, theirs.size());
        ensure!(huge > size / 2, "only {huge} of {size} bytes are in huge pages");
        // Or khugepaged would put them together again.
        theirs.advise(libc::MADV_NOHUGEPAGE)?;
        let before = theirs.frames()?;
        let in_the_way = before.len() - scene.outside(&before);
        // All else that the bins have, and a quarter of what the huge pages have of them.
        let pages = frames_to_be_had(&scene)? - in_the_way + in_the_way / 4;
        ensure!(!is_killed_for(&scene, pages * PAGE)? && theirs.holds(2));
        let pairs = before.into_iter().zip(theirs.frames()?);
        let left: Vec<u64> = pairs.filter(|(old, new)| old != new).map(|(old, _)| old).collect();
        ensure!(!left.is_empty(), "nothing was in the way");
        let needless = scene.outside(&left);
        ensure!(needless < left.len() / 4, "{needless} of {} moves were needless", left.len());
        Ok(())
    })
}
