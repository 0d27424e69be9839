// SPDX-License-Identifier: GPL-2.0-only
//! Groups that share frames: whoever fills them pays.

use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::*;

/// The group `/test`, which may have every bin, and two children that share bin 1. The first has a
/// process that has filled it.
fn filled_bin(test: impl FnOnce(&mut Parked, &Group) -> Result<()>) -> Result<()> {
    let scene = Scene::new(Map::PAPER, &Vec::from_iter(0..16))?;
    let big = with_memory(&scene, "big", &[("palloc.bins", "1")])?;
    let little = with_memory(&scene, "little", &[("palloc.bins", "1"), ("memory.swap.max", "0")])?;
    let size = share(1)? * 5 / 8 / PAGE * PAGE;
    let mut filler = Parked::new(&big, || Ok(Mapping::filled(size, 1)?))?;
    ensure!(!is_killed_for(&little, size * 3 / 4 / PAGE * PAGE)?, "the smaller process was killed");
    test(&mut filler, &big)
}

#[test]
fn with_swap_the_filler_is_swapped_and_nobody_is_killed() -> Result<()> {
    let _swap = swap()?;
    under_both_lrus(|| {
        filled_bin(|filler, big| {
            ensure!(filler.0.is_running() && big.get("memory.swap.current")? != "0");
            Ok(())
        })
    })
}

#[test]
fn without_swap_the_filler_is_killed() -> Result<()> {
    under_both_lrus(|| {
        sh("dmesg -c")?;
        filled_bin(|filler, _| eventually("the filler has gone", || Ok(!filler.0.is_running())))?;
        let log = sh("dmesg")?;
        ensure!(log.contains("Out of memory in cgroup") && !log.contains("global_oom"), "{log}");
        Ok(())
    })
}

#[test]
fn room_is_made_for_a_wider_siblings_pages_that_have_to_move_out() -> Result<()> {
    let _disk = ext4()?;
    under_both_lrus(|| {
        let scene = Scene::new(Map::PAPER, &Vec::from_iter(0..8))?;
        let wide = with_memory(&scene, "wide", &[])?;
        let narrow = with_memory(&scene, "narrow", &[("palloc.bins", "4")])?;
        let (held, file) = (Mapping::anonymous(share(3)?)?, SparseFile::new(DISK, share(8)?)?);
        let mut sibling = Parked::new(&wide, || {
            held.fill(1);
            Ok(file.read()?)
        })?;
        let size = share(1)? * 3 / 4 / PAGE * PAGE;
        ensure!(!is_killed_for(&narrow, size)? && sibling.0.is_running());
        ensure!(scene.outside(&sibling.frames(&held)?) == 0);
        Ok(())
    })
}

#[test]
fn oom_group_takes_only_those_that_share_the_frames() -> Result<()> {
    machine().set("bank_map", &Map::PAPER.text())?;
    let pod = with_memory(&Group::root(), "pod", &[("memory.oom.group", "1")])?;
    let small = with_memory(&pod, "small", &[("palloc.bins", "0")])?;
    let other = with_memory(&pod, "other", &[("palloc.bins", "8-15")])?;
    let (mut mate, mut sibling) = (Parked::new(&small, || Ok(()))?, bystander(&other)?);
    ensure!(is_killed_for(&small, share(2)?)?);
    eventually("its group mate has gone", || Ok(!mate.0.is_running()))?;
    ensure!(sibling.0.is_running(), "a process in other bins was killed");
    Ok(())
}

#[test]
fn locked_pages_move_only_if_the_sysctl_allows() -> Result<()> {
    let scene = Scene::paper()?;
    let neighbour = Group::root().child("neighbour", &[("palloc.bins", "2")])?;
    let locked = Mapping::anonymous(8 * MIB)?;
    // Or the neighbour would share the pages.
    locked.advise(libc::MADV_DONTFORK)?;
    touched_in(&scene, || locked.lock())?;
    let before = locked.frames()?;
    for allowed in ["0", "1"] {
        let _sysctl = Knob::set("/proc/sys/vm/compact_unevictable_allowed", allowed)?;
        ensure!(is_killed_for(&neighbour, share(2)?)?);
        ensure!((locked.frames()? == before) == (allowed == "0"), "with the sysctl at {allowed}");
    }
    ensure!(scene.outside(&locked.frames()?) == 0);
    Ok(())
}

#[test]
fn a_process_that_cannot_be_killed_spills_without_a_search_for_each_page() -> Result<()> {
    let scene = Scene::new(Map::PAPER, &[3])?;
    in_child(&scene, || {
        fs::write("/proc/self/oom_score_adj", "-1000")?;
        let outside = scene.outside(&Mapping::filled(share(2)?, 1)?.frames()?) as u64;
        let (counted, searches) = (events(&scene, "outside")?, events(&scene, "oom")?);
        ensure!(counted >= outside && searches * 50 < outside, "{outside}, {counted}, {searches}");
        Ok(())
    })
}
