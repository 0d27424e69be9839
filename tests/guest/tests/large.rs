// SPDX-License-Identifier: GPL-2.0-only
//! Large folios are given where they fit, and nowhere else. THP is `always`.
// boot: --memory 512M --disk 16M

use std::fs::File;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

const THP: &str = "/sys/kernel/mm/transparent_hugepage";
/// Bins of whole huge pages.
const COARSE: Map = Map(&[&[21], &[22], &[23]]);
const COMPOUND_TAIL: u32 = 16;
const SIZE: usize = 8 * MIB;

fn is_large(frames: &[u64]) -> bool {
    frames.iter().step_by(31).filter(|&&frame| has_flag(frame, COMPOUND_TAIL)).count()
        > frames.len() / 31 / 2
}

/// Small pages that could be collapsed.
fn collapsible() -> std::io::Result<Mapping> {
    let mapping = Mapping::anonymous(SIZE)?;
    mapping.advise(libc::MADV_NOHUGEPAGE)?;
    mapping.fill(1);
    mapping.advise(libc::MADV_HUGEPAGE)?;
    Ok(mapping)
}

fn faults(map: Map, bins: &[usize], large: bool) -> Result<usize> {
    let scene = Scene::new(map, bins)?;
    let mapping = touched_in(&scene, || Mapping::filled(SIZE, 1))?;
    let outside = scene.outside(&mapping.frames()?);
    ensure!(mapping.holds(1) && (outside > 0 || is_large(&mapping.frames()?) == large));
    Ok(outside)
}

#[test]
fn a_huge_fault_falls_back_unless_a_bin_holds_it() -> Result<()> {
    guarded_by("allocate", || faults(Map::PAPER, &[0, 1, 2, 3], false))?;
    guarded_by("allocate", || faults(COARSE, &[5], true))
}

#[test]
fn a_multi_size_fault_does_the_same() -> Result<()> {
    let _on = Knob::set(&format!("{THP}/hugepages-64kB/enabled"), "always")?;
    guarded_by("allocate", || faults(Map::PAPER, &[0, 1, 2, 3], true))?;
    guarded_by("allocate", || faults(Map::PAPER, &[0, 1, 2, 7], false))
}

#[test]
fn madv_collapse_works_only_where_a_bin_holds_the_result() -> Result<()> {
    for (map, bins, fits) in [(Map::PAPER, &[0, 1, 2, 3][..], false), (COARSE, &[5], true)] {
        guarded_by("allocate", || {
            let scene = Scene::new(map, bins)?;
            let (result, mapping) =
                touched_in(&scene, || collapsible().map(|m| (m.advise(libc::MADV_COLLAPSE), m)))?;
            let outside = scene.outside(&mapping.frames()?);
            ensure!(
                mapping.holds(1)
                    && (outside > 0
                        || (result.is_ok(), is_large(&mapping.frames()?)) == (fits, fits))
            );
            Ok(outside)
        })?;
    }
    Ok(())
}

#[test]
fn a_collapse_for_someone_else_does_not_take_a_groups_pages() -> Result<()> {
    guarded_by("collapse", || {
        let scene = Scene::paper()?;
        let mapping = touched_in(&scene, collapsible)?;
        let _ = mapping.advise(libc::MADV_COLLAPSE);
        ensure!(mapping.holds(1));
        Ok(scene.outside(&mapping.frames()?))
    })
}

#[test]
fn khugepaged_collapses_into_the_owners_bins() -> Result<()> {
    let _eager = Knob::set(&format!("{THP}/khugepaged/scan_sleep_millisecs"), "10")?;
    guarded_by("process", || {
        let scene = Scene::new(COARSE, &[5])?;
        scene.enter()?;
        let mapping = collapsible()?;
        eventually("khugepaged has been by", || {
            let frames = mapping.present_frames()?;
            Ok(frames.len() == mapping.pages() && frames.chunks(512).all(is_large))
        })?;
        ensure!(mapping.holds(1));
        Ok(scene.outside(&mapping.frames()?))
    })
}

#[test]
fn readahead_makes_large_folios_only_where_they_fit() -> Result<()> {
    sh("mkdir /tmp/tree /tmp/erofs; head -c 4M /dev/zero | tr '\\0' x >/tmp/tree/file
        mkfs.erofs --quiet /tmp/image /tmp/tree; cat /tmp/image >/dev/vda; sync")?;
    for (bins, large) in [(&[0, 1, 2, 3][..], true), (&[0, 5], false)] {
        guarded_by("allocate", || {
            let _mounted =
                Cleanup::after("mount -t erofs -o ro /dev/vda /tmp/erofs", "umount /tmp/erofs")?;
            let scene = Scene::new(Map::PAPER, bins)?;
            let mut file = File::open("/tmp/erofs/file")?;
            touched_in(&scene, || std::io::copy(&mut file, &mut std::io::sink()))?;
            let mapping = Mapping::new(4 * MIB, libc::MAP_PRIVATE, Some(&file))?;
            ensure!((0..mapping.pages())
                .all(|page| mapping.read(page) == u64::from_ne_bytes([b'x'; 8])));
            let outside = scene.outside(&mapping.frames()?);
            ensure!(outside > 0 || is_large(&mapping.frames()?) == large, "bins {bins:?}");
            Ok(outside)
        })?;
    }
    Ok(())
}

#[test]
fn hugetlb_is_not_placed_and_not_refused() -> Result<()> {
    let scene = Scene::paper()?;
    in_child(&scene, || {
        let _pool = Knob::set("/proc/sys/vm/nr_hugepages", "1")?;
        let mapping = Mapping::new(2 * MIB, libc::MAP_PRIVATE | libc::MAP_HUGETLB, None)?;
        mapping.fill(1);
        ensure!(scene.outside(&mapping.frames()?) == 384);
        Ok(())
    })
}

/// After a failure khugepaged sleeps for a minute, and everyone else would wait for it.
#[test]
fn khugepaged_does_not_try_where_no_huge_page_fits() -> Result<()> {
    let _eager = Knob::set(&format!("{THP}/khugepaged/scan_sleep_millisecs"), "10")?;
    let _no_rest = Knob::set(&format!("{THP}/khugepaged/alloc_sleep_millisecs"), "10")?;
    let khugepaged = Group::existing(format!("{THP}/khugepaged"));
    let scans = || -> Result<u64> { Ok(khugepaged.get("full_scans")?.parse()?) };
    let failures = || number_in("/proc/vmstat", "thp_collapse_alloc_failed");
    guarded_by("collapse", || {
        let scene = Scene::paper()?;
        let _process = Parked::new(&scene, || Ok(collapsible()?))?;
        let (before, failed) = (scans()?, failures()?);
        eventually("khugepaged has been round", || Ok(scans()? > before + 2))?;
        Ok((failures()? - failed) as usize)
    })
}
