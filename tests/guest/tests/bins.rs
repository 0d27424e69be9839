// SPDX-License-Identifier: GPL-2.0-only
//! New pages come from a group's bins.
// boot: --memory 512M --nodes 2 --disk 32M

use std::fs::{self, File};

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

const SIZE: usize = 4 * MIB;
const SLAB: u32 = 7;

/// Runs `make` in a group under each map. Its frames must be in the bins, and spread within 10%.
fn placed_evenly(make: impl Fn() -> Result<Vec<u64>>) -> Result<()> {
    for (map, bins) in [(Map::PAPER, &[0, 1, 2, 3][..]), (Map::HASWELL, &[1, 6, 11])] {
        let scene = Scene::new(map, bins)?;
        in_child(&scene, || check_even(&scene, &make()?))?;
    }
    Ok(())
}

fn check_even(scene: &Scene, frames: &[u64]) -> Result<()> {
    let all = scene.map.histogram(frames);
    let own = || scene.bins.iter().map(|&bin| all[bin]);
    ensure!(
        scene.outside(frames) == 0 && own().max() <= own().min().map(|least| least * 11 / 10),
        "{all:?}"
    );
    Ok(())
}

fn written_file(path: &str) -> Result<File> {
    fs::write(path, vec![7; SIZE])?;
    let file = File::options().read(true).write(true).open(path)?;
    fs::remove_file(path)?;
    Ok(file)
}

fn cached_frames(file: &File) -> Result<Vec<u64>> {
    let mapping = Mapping::new(SIZE, libc::MAP_SHARED, Some(file))?;
    ensure!((0..mapping.pages()).all(|page| mapping.read(page) == u64::from_ne_bytes([7; 8])));
    mapping.frames()
}

#[test]
fn anonymous_pages() -> Result<()> {
    placed_evenly(|| Mapping::filled(SIZE, 1)?.frames())
}

#[test]
fn copies_on_write() -> Result<()> {
    let inherited = Mapping::filled(SIZE, 1)?;
    placed_evenly(|| {
        inherited.fill(2);
        inherited.frames()
    })?;
    ensure!(inherited.holds(1));
    Ok(())
}

#[test]
fn refaulted_pages() -> Result<()> {
    placed_evenly(|| {
        // What the per-CPU lists hold now is of every bin.
        let mapping = Mapping::anonymous(SIZE)?;
        Group::root().enter()?;
        mapping.advise(libc::MADV_NOHUGEPAGE)?;
        mapping.fill(1);
        Group::existing("/sys/fs/cgroup/test").enter()?;
        mapping.advise(libc::MADV_DONTNEED)?;
        mapping.fill(2);
        mapping.frames()
    })
}

#[test]
fn tmpfs_pages() -> Result<()> {
    placed_evenly(|| cached_frames(&written_file("/tmp/file")?))
}

#[test]
fn ext4_pages_written_and_read_back() -> Result<()> {
    let _mounted = Cleanup::after(
        "mkfs.ext4 -q -b 4096 /dev/vda; mkdir /tmp/ext4; mount /dev/vda /tmp/ext4",
        "umount /tmp/ext4",
    )?;
    placed_evenly(|| cached_frames(&written_file("/tmp/ext4/file")?))?;
    placed_evenly(|| {
        let file = written_file("/tmp/ext4/file")?;
        file.sync_all()?;
        // SAFETY: the call only gives advice on an open file.
        unsafe {
            libc::posix_fadvise(
                std::os::fd::AsRawFd::as_raw_fd(&file),
                0,
                0,
                libc::POSIX_FADV_DONTNEED,
            )
        };
        let before = number_in("/proc/vmstat", "pgpgin")?;
        let frames = cached_frames(&file)?;
        ensure!(
            number_in("/proc/vmstat", "pgpgin")? - before >= SIZE as u64 / 2048,
            "it was not read back"
        );
        Ok(frames)
    })
}

#[test]
fn two_cpus_at_once_each_on_its_own_node() -> Result<()> {
    for map in [Map::PAPER, Map::HASWELL] {
        let scene = Scene::new(map, &[4, 5, 6, 7])?;
        let on_cpu = |cpu: u64| {
            Child::spawn(|| {
                pin_to_cpu(cpu as usize)?;
                scene.enter()?;
                let frames = Mapping::filled(3 * SIZE, 1)?.frames()?;
                ensure!(
                    frames.iter().all(|frame| frame * PAGE as u64 / (256 * MIB as u64) == cpu),
                    "a remote page"
                );
                check_even(&scene, &frames)
            })
        };
        [on_cpu(0)?, on_cpu(1)?].into_iter().try_for_each(Child::join)?;
    }
    Ok(())
}

#[test]
fn children_inherit_and_cannot_widen() -> Result<()> {
    let scene = Scene::paper()?;
    for (asked, gets) in [("", "0-3"), ("inherit", "0-3"), ("2-15", "2-3"), ("9", "0-3")] {
        let child = scene.child("child", &[("palloc.bins", asked)])?;
        assert_eq!(child.get("palloc.bins.effective")?, gets);
        let frames = touched_in(&child, || Mapping::filled(MIB, 1))?.frames()?;
        assert_eq!(
            Map::PAPER.outside(&frames, if gets == "2-3" { &[2, 3] } else { &scene.bins }),
            0
        );
    }
    Ok(())
}

#[test]
fn a_change_applies_to_the_next_page_and_a_rejected_one_does_not() -> Result<()> {
    let scene = Scene::paper()?;
    let next_bins = || -> Result<Vec<usize>> {
        let frames = touched_in(&scene, || Mapping::filled(64 * PAGE, 1))?.frames()?;
        Ok((0..16).filter(|&bin| Map::PAPER.histogram(&frames)[bin] > 0).collect())
    };
    scene.set("palloc.bins", "9")?;
    assert_eq!(next_bins()?, [9]);
    for (text, error, cause) in
        [("999", libc::ERANGE, "\"999\" is past the map"), ("3-1", libc::EINVAL, "\"3-1\"")]
    {
        assert_eq!(errno(scene.try_set("palloc.bins", text)), error);
        assert!(
            last_error().starts_with("palloc.bins of /test: ") && last_error().contains(cause),
            "{}",
            last_error()
        );
        assert_eq!((scene.get("palloc.bins")?.as_str(), next_bins()?), ("9", vec![9]));
    }
    let off = Knob::set(&format!("{SYSFS}/enabled"), "0")?;
    let anywhere = touched_in(&scene, || Mapping::filled(SIZE, 1))?.frames()?;
    assert!(Map::PAPER.outside(&anywhere, &[9]) > 0);
    drop(off);
    assert_eq!(next_bins()?, [9]);
    assert!(scene.counter("palloc.stat", "placed")? >= 3 * 64);
    Ok(())
}

#[test]
fn free_pages_stay_in_the_buddy_lists_and_are_counted_exactly() -> Result<()> {
    let scene = Scene::new(Map::PAPER, &[5])?;
    let _held = touched_in(&scene, || Mapping::filled(SIZE, 1))?;
    check_free_pages()
}

#[test]
fn user_pages_keep_out_of_the_kernels_pageblocks() -> Result<()> {
    let scene = Scene::paper()?;
    let mapping = touched_in(&scene, || Mapping::filled(4 * SIZE, 1))?;
    let blocks: std::collections::BTreeSet<u64> =
        mapping.frames()?.iter().map(|frame| frame / 512).collect();
    for block in blocks {
        assert!(
            page_flags(block * 512, 512)?.iter().all(|flags| flags >> SLAB & 1 == 0),
            "pageblock {block}"
        );
    }
    Ok(())
}
