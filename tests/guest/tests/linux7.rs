// SPDX-License-Identifier: GPL-2.0-only
//! The guarantee under what only Linux 7 has.
// boot: --linux 7 --memory 288M

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::page_tables;
use witness::*;

const THP: &str = "/sys/kernel/mm/transparent_hugepage";
const COMPOUND_TAIL: u32 = 16;

fn vmstat(key: &str) -> Result<u64> {
    Group::existing("/proc").counter("vmstat", key)
}

/// What reclaim and compaction have been asked for.
fn effort() -> Result<[u64; 3]> {
    Ok([vmstat("pageoutrun")?, vmstat("allocstall_normal")?, vmstat("compact_stall")?])
}

/// Once a group has a page in every pageblock, none is left to claim whole.
fn in_every_pageblock(scene: &Scene) -> Result<Mapping> {
    let size = vmstat("nr_free_pages")? as usize / 16 * 9 / 10 * PAGE;
    Ok(touched_in(scene, || Mapping::filled(size, 1))?)
}

#[test]
fn defrag_mode_rests_while_no_whole_pageblock_is_open() -> Result<()> {
    let _quiet = no_background_compaction()?;
    let scene = Scene::new(Map::PAPER, &[0])?;
    scene.set("palloc.exclusive", "1")?;
    let theirs = in_every_pageblock(&scene)?;
    let _defrag = Knob::set("/proc/sys/vm/defrag_mode", "1")?;
    let before = effort()?;
    let _tables = page_tables(8192)?;
    ensure!(effort()? == before, "{before:?} became {:?}", effort()?);
    ensure!(scene.outside(&theirs.frames()?) == 0);
    Ok(())
}

#[test]
fn a_group_has_all_of_its_bins_under_defrag_mode() -> Result<()> {
    let _quiet = no_background_compaction()?;
    // These leave a third of the free pages in pageblocks that the kernel still uses.
    let tables: Vec<Mapping> = (0..640).map(|_| page_tables(32)).collect::<Result<_>>()?;
    let _kept: Vec<Mapping> = tables.into_iter().step_by(8).collect();
    let _defrag = Knob::set("/proc/sys/vm/defrag_mode", "1")?;
    let (scene, before) = (Scene::new(Map::PAPER, &[0])?, effort()?);
    let theirs = in_every_pageblock(&scene)?;
    ensure!(scene.outside(&theirs.frames()?) == 0 && theirs.holds(1));
    ensure!(effort()? == before, "{before:?} became {:?}", effort()?);
    Ok(())
}

#[test]
fn khugepaged_collapses_into_the_largest_folios_that_fit() -> Result<()> {
    let _eager = Knob::set(&format!("{THP}/khugepaged/scan_sleep_millisecs"), "10")?;
    let _size = Knob::set(&format!("{THP}/hugepages-64kB/enabled"), "madvise")?;
    let failures = vmstat("thp_collapse_alloc_failed")?;
    guarded_by("process", || {
        let scene = Scene::paper()?;
        scene.enter()?;
        let mapping = taint::filled_small(4 * MIB)?;
        mapping.advise(libc::MADV_HUGEPAGE)?;
        eventually("khugepaged has been by", || {
            let frames = mapping.present_frames()?;
            let is_large = |folio: &[u64]| has_flag(folio[1], COMPOUND_TAIL);
            Ok(frames.len() == mapping.pages() && frames.chunks(16).all(is_large))
        })?;
        ensure!(mapping.holds(1));
        Ok(scene.outside(&mapping.frames()?))
    })?;
    ensure!(vmstat("thp_collapse_alloc_failed")? == failures);
    Ok(())
}

/// kpageflags goes on to the end of the last section of 128 MiB.
#[test]
fn pagectl_takes_no_hole_for_kernel_pages() -> Result<()> {
    let blocks = &pagectl_json("frag")?["blocks"];
    ensure!(blocks == 288 / 2, "it sees {blocks} pageblocks");
    Ok(())
}
