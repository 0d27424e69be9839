// SPDX-License-Identifier: GPL-2.0-only
//! A placement has per-CPU lists of its own, which give no page to anyone else and hoard none.
// boot: --memory 512M

use std::collections::HashSet;
use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

const BUDDY: u32 = 10;
/// Few enough for any list to keep.
const PAGES: usize = 32;

/// The frames of a small mapping that has been touched in `group`, and unmapped again.
fn used_and_freed(group: &Group) -> Result<Vec<u64>> {
    let mapping = touched_in(group, || Mapping::filled(PAGES * PAGE, 1))?;
    let frames = mapping.frames()?;
    // This also takes the pages out of the CPU's LRU batch, which would keep them.
    mapping.advise(libc::MADV_COLD)?;
    Ok(frames)
}

fn on_one_cpu(body: impl FnOnce() -> Result<()>) -> Result<()> {
    Child::spawn(|| pin_to_cpu(1).and_then(|()| body()))?.join()
}

/// How many of these free frames are on a per-CPU list, and so not in the buddy allocator.
fn listed(frames: &[u64]) -> usize {
    let is_on_lru = |frame: u64| has_flag(frame, 5);
    frames.iter().filter(|&&frame| !has_flag(frame, BUDDY) && !is_on_lru(frame)).count()
}

/// Keeps Linux's once-a-second work, which ages the lists, to the times when a test asks for it.
fn without_decay() -> Result<Knob> {
    let knob = Knob::set("/proc/sys/vm/stat_interval", "1000")?;
    // Work that was queued under the old interval runs once more.
    std::thread::sleep(std::time::Duration::from_millis(2500));
    Ok(knob)
}

fn decay() -> Result<()> {
    Ok(fs::write("/proc/sys/vm/stat_refresh", "1")?)
}

fn groups(map: Map, count: usize, exclusive: &str) -> Result<Vec<Group>> {
    machine().set("bank_map", &map.text())?;
    let group = |n: usize| {
        let settings = [("palloc.bins", &*(n % 15).to_string()), ("palloc.exclusive", exclusive)];
        Group::root().child(&format!("g{n}"), &settings)
    };
    (0..count).map(group).collect()
}

#[test]
fn groups_that_take_turns_each_get_their_own_freed_pages_back_until_they_are_idle() -> Result<()> {
    let _still = (without_decay()?, no_background_compaction()?);
    for (map, exclusive) in [(Map::PAPER, "0"), (Map::HASWELL, "1")] {
        let groups = groups(map, 5, exclusive)?;
        on_one_cpu(|| {
            let first = groups.iter().map(used_and_freed).collect::<Result<Vec<_>>>()?;
            let roots: HashSet<u64> = Mapping::filled(MIB, 1)?.frames()?.into_iter().collect();
            for (group, frames) in groups.iter().zip(&first) {
                ensure!(listed(frames) >= PAGES * 3 / 4, "{} are listed", listed(frames));
                ensure!(!frames.iter().any(|frame| roots.contains(frame)), "the root got one");
                let again = used_and_freed(group)?;
                let reused = again.iter().filter(|frame| frames.contains(frame)).count();
                ensure!(reused >= PAGES * 3 / 4, "{reused} pages came back");
            }
            (0..2).try_for_each(|_| decay())?;
            ensure!(listed(&first.concat()) <= PAGES / 2, "idle lists were kept");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn more_groups_than_a_cpu_has_lists_for_are_all_placed() -> Result<()> {
    let groups = groups(Map::HASWELL, 40, "0")?;
    on_one_cpu(|| {
        for (n, group) in (0..3).flat_map(|_| groups.iter().enumerate()) {
            ensure!(Map::HASWELL.outside(&used_and_freed(group)?, &[n % 15]) == 0, "group {n}");
        }
        Ok(())
    })?;
    recount(Kept::Indexes, 1..)
}

#[test]
fn a_page_from_the_old_bins_does_not_join_the_lists_of_the_new() -> Result<()> {
    let scene = Scene::paper()?;
    on_one_cpu(|| {
        let old = touched_in(&scene, || Mapping::filled(MIB, 1))?;
        scene.set("palloc.bins", "8-11")?;
        used_and_freed(&scene)?;
        drop(old);
        let new = touched_in(&scene, || Mapping::filled(MIB, 1))?;
        ensure!(Map::PAPER.outside(&new.frames()?, &[8, 9, 10, 11]) == 0);
        Ok(())
    })
}

#[test]
fn what_one_cpu_has_freed_is_there_for_another_and_is_counted() -> Result<()> {
    let _still = without_decay()?;
    let scene = Scene::new(Map::HASWELL, &[6])?;
    scene.set("palloc.exclusive", "1")?;
    scene.set("palloc.migrate", "1")?;
    let size = scene.get("palloc.capacity")?.parse::<usize>()? * 3 / 4 / PAGE * PAGE;
    for cpu in [0, 1, 0] {
        let before = scene.counter("palloc.stat", "placed")?;
        in_child(&scene, || {
            pin_to_cpu(cpu)?;
            ensure!(scene.outside(&Mapping::filled(size, 1)?.frames()?) == 0);
            Ok(())
        })?;
        let placed = (scene.counter("palloc.stat", "placed")? - before) as usize;
        assert!((size / PAGE..size / PAGE + 256).contains(&placed), "{placed}");
    }
    Ok(())
}

#[test]
fn a_cpu_that_goes_offline_returns_its_pages() -> Result<()> {
    let (_still, scene) = (without_decay()?, Scene::paper()?);
    on_one_cpu(|| {
        let frames = used_and_freed(&scene)?;
        ensure!(listed(&frames) >= PAGES * 3 / 4);
        pin_to_cpu(0)?;
        let _offline = Knob::set("/sys/devices/system/cpu/cpu1/online", "0")?;
        ensure!(listed(&frames) <= PAGES / 4, "{} are listed", listed(&frames));
        Ok(())
    })
}
