// SPDX-License-Identifier: GPL-2.0-only
//! Compaction and CMA move a group's pages, and only within its bins.
// boot: --memory 256M --append cma=16M

use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

const HUGE_PAGES: &str = "/proc/sys/vm/nr_hugepages";

/// Frees half of the group's pages all over, and lets `compact` work on the rest. With `crowded`,
/// no huge page is free beforehand, which is what makes the kernel compact on its own.
fn compacted(crowded: bool, compact: impl Fn() -> Result<()>) -> Result<()> {
    let _manual = Knob::set("/proc/sys/vm/compaction_proactiveness", "0")?;
    guarded_by("compaction", || {
        let scene = Scene::paper()?;
        let (kept, freed) = (Mapping::anonymous(6 * MIB)?, Mapping::anonymous(6 * MIB)?);
        touched_in(&scene, || {
            (0..kept.pages()).for_each(|page| {
                [&kept, &freed].iter().for_each(|mapping| mapping.write(page, page as u64))
            });
            Ok(())
        })?;
        let _pool = crowded.then(|| Knob::set(HUGE_PAGES, "1000")).transpose()?;
        let before = kept.frames()?;
        drop(freed);
        eventually("pages have moved", || {
            compact()?;
            Ok(kept.present_frames()?.iter().filter(|frame| !before.contains(frame)).count() >= 64)
        })?;
        ensure!((0..kept.pages()).all(|page| kept.read(page) == page as u64));
        Ok(scene.outside(&kept.present_frames()?))
    })
}

#[test]
fn compact_memory() -> Result<()> {
    compacted(false, || Ok(fs::write("/proc/sys/vm/compact_memory", "1")?))
}

/// An allocation that compacts also captures the block that it frees.
#[test]
fn direct_compaction() -> Result<()> {
    compacted(true, || Ok(fs::write(HUGE_PAGES, "1000")?))
}

#[test]
fn proactive_compaction_by_kcompactd() -> Result<()> {
    compacted(true, || {
        let _eager = Knob::set("/proc/sys/vm/compaction_proactiveness", "100")?;
        std::thread::sleep(std::time::Duration::from_millis(600));
        Ok(())
    })
}

#[test]
fn cma_lends_pages_and_takes_them_back() -> Result<()> {
    let area = Group::existing("/sys/kernel/debug/cma/reserved");
    let (base, count): (u64, u64) = (area.get("base_pfn")?.parse()?, area.get("count")?.parse()?);
    let borrowed = |mapping: &Mapping| -> Result<bool> {
        Ok(mapping.frames()?.iter().any(|f| (base..base + count).contains(f)))
    };
    guarded_by("move", || {
        // CMA comes after the group's ordinary frames, which are then given back as targets.
        let (scene, mut ordinary) = (Scene::new(Map::PAPER, &[3])?, Vec::new());
        let mapping = loop {
            let mapping = touched_in(&scene, || Mapping::filled(MIB / 4, 1))?;
            if borrowed(&mapping)? {
                break mapping;
            }
            ordinary.push(mapping);
        };
        drop(ordinary);
        area.set("alloc", &count.to_string())?;
        area.set("free", &count.to_string())?;
        ensure!(mapping.holds(1) && !borrowed(&mapping)?);
        Ok(scene.outside(&mapping.frames()?))
    })
}

/// The group's frames are a quarter of each block and are packed, so nothing can be gained.
#[test]
fn kcompactd_leaves_pages_alone_that_have_nowhere_to_go() -> Result<()> {
    let _manual = no_background_compaction()?;
    let scene = Scene::new(Map::HASWELL, &[0, 1, 2, 3])?;
    let mapping = touched_in(&scene, || Mapping::filled(40 * MIB, 1))?;
    let refused = || scene.counter("palloc.stat", "move_refused");
    let scanned = || number_in("/proc/vmstat", "compact_daemon_migrate_scanned");
    let before = scanned()?;
    for _ in 0..4 {
        // Each write starts a run.
        let _eager = Knob::set("/proc/sys/vm/compaction_proactiveness", "100")?;
        std::thread::sleep(std::time::Duration::from_millis(700));
    }
    eventually("kcompactd has run", || Ok(scanned()? > before))?;
    assert!(refused()? < mapping.pages() as u64 / 10, "{} moves were refused", refused()?);
    assert_eq!(scene.outside(&mapping.present_frames()?), 0);
    Ok(())
}

#[test]
fn proactive_compaction_waits_while_a_narrow_group_is_short_of_frames() -> Result<()> {
    const PROACTIVENESS: &str = "/proc/sys/vm/compaction_proactiveness";
    let _quiet = no_background_compaction()?;
    let scene = Scene::new(Map::PAPER, &[0])?;
    let free = number_in("/proc/vmstat", "nr_free_pages")? as usize;
    let neighbour = Group::root().child("neighbour", &[("palloc.bins", "0-1")])?;
    let in_the_way = touched_in(&neighbour, || Mapping::filled(free / 16 * PAGE, 2))?;
    drop(touched_in(&scene, || Mapping::filled(free / 24 * PAGE, 1))?);
    drop((in_the_way, neighbour));
    ensure!(scene.counter("palloc.stat", "evicted")? > 0, "the worker had nothing to do");

    fs::write("/proc/sys/vm/compact_memory", "1")?;
    // The run that this starts finds nothing to do, and kcompactd looks again twice a second.
    fs::write(PROACTIVENESS, "50")?;
    eventually("kcompactd sleeps", || Ok(sh("ps -o state= -C kcompactd0")? == "S"))?;
    let theirs = Mapping::anonymous(free / 10 * 8 * PAGE)?;
    taint::small_pages(&theirs)?;
    theirs.fill(2);
    let kept = || -> Result<Vec<Option<u64>>> {
        let frames = frames_of(std::process::id(), theirs.address(), theirs.size())?;
        Ok(frames.into_iter().step_by(8).collect())
    };
    let before = kept()?;
    for first in (0..theirs.pages()).step_by(8) {
        theirs.advise_pages(first + 1, 7, libc::MADV_DONTNEED)?;
    }
    let moved =
        || kept().map(|now| now.iter().zip(&before).filter(|(new, old)| new != old).count());
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert_eq!(moved()?, 0);
    fs::write(PROACTIVENESS, "50")?;
    eventually("the run that was asked for has moved pages", || Ok(moved()? > 0))
}
