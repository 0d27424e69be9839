// SPDX-License-Identifier: GPL-2.0-only
//! An exclusive group's frames are no memory to anyone else.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::*;

const SLAB: u32 = 7;
const BUDDY: u32 = 10;

fn exclusive() -> Result<Scene> {
    let scene = Scene::paper()?;
    scene.set("palloc.exclusive", "1")?;
    scene.set("palloc.migrate", "1")?;
    Ok(scene)
}

/// How many of the scene's frames have this bit in kpageflags.
fn flagged(scene: &Scene, bit: u32) -> Result<usize> {
    let frames = page_flags(0, FRAMES - 64)?.into_iter().zip(0..);
    let is_inside = |frame: u64| scene.bins.contains(&scene.map.bin(frame));
    Ok(frames.filter(|&(flags, frame)| flags >> bit & 1 == 1 && is_inside(frame)).count())
}

#[test]
fn memory_that_a_pin_touches_first_is_placed() -> Result<()> {
    let _scene = exclusive()?;
    let other = Group::root().child("other", &[("palloc.bins", "4-7")])?;
    for (group, bins) in [(&other, 4..8), (&Group::root(), 4..16)] {
        for advice in [libc::MADV_HUGEPAGE, libc::MADV_NOHUGEPAGE] {
            let mapping = Mapping::anonymous(4 * MIB)?;
            mapping.advise(advice)?;
            let _pin = touched_in(group, || Pin::new(&mapping))?;
            let outside = Map::PAPER.outside(&mapping.frames()?, &Vec::from_iter(bins.clone()));
            ensure!(outside == 0, "{outside} pinned pages are outside bins {bins:?}");
        }
    }
    Ok(())
}

#[test]
fn slab_keeps_out_and_the_group_keeps_its_room() -> Result<()> {
    let _disk = ext4()?;
    under_both_lrus(|| {
        let scene = exclusive()?;
        let (_cache, before) = (fill_cache()?, flagged(&scene, SLAB)?);
        grow_slab(DISK, 10_000);
        let after = flagged(&scene, SLAB)?;
        ensure!(after <= before, "slab had {before} of the frames, and now has {after}");
        ensure!(!is_killed_for(&scene, share(2)?)? && events(&scene, "outside")? == 0);
        Ok(())
    })
}

/// Each call of `store` has the kernel keep about 16 MiB more.
fn keeps_out_and_is_moved_out(mut store: impl FnMut() -> Result<()>) -> Result<()> {
    let empty = flagged(&exclusive()?, BUDDY)?;
    store()?;
    let scene = exclusive()?;
    let moved_out = flagged(&scene, BUDDY)?;
    store()?;
    let kept_out = flagged(&scene, BUDDY)?;
    // A fair share of one store would be 1,024 frames.
    ensure!(
        moved_out + 300 > empty && kept_out + 30 > moved_out,
        "free: {empty}, {moved_out}, {kept_out}"
    );
    Ok(())
}

#[test]
fn zram_keeps_out_and_is_moved_out() -> Result<()> {
    let _zram =
        Cleanup::after("echo 64M >/sys/block/zram0/disksize", "echo 1 >/sys/block/zram0/reset")?;
    let mut page = [0; PAGE];
    File::open("/dev/urandom")?.read_exact(&mut page)?;
    let noise = page.repeat(16 * MIB / PAGE);
    let mut device = File::options().write(true).open("/dev/zram0")?;
    keeps_out_and_is_moved_out(|| Ok(device.write_all(&noise).and_then(|()| device.sync_all())?))
}

#[test]
fn zswap_keeps_out_and_is_moved_out() -> Result<()> {
    let _swap = swap()?;
    let parameter = |name, value| Knob::set(&format!("/sys/module/zswap/parameters/{name}"), value);
    let _zswap = (parameter("enabled", "Y")?, parameter("max_pool_percent", "50")?);
    let (mut random, mut stored) = (Random(1), Vec::new());
    keeps_out_and_is_moved_out(|| {
        let (mapping, before) = (Mapping::anonymous(24 * MIB)?, meminfo("Zswap")?);
        taint::small_pages(&mapping)?;
        let memory = File::options().write(true).open("/proc/self/mem")?;
        // zswap refuses what does not shrink, so a third of each page stays empty.
        let page: Vec<u8> = (0..PAGE * 2 / 3).map(|_| random.below(256) as u8).collect();
        for address in (mapping.address()..).step_by(PAGE).take(mapping.pages()) {
            memory.write_all_at(&page, address as u64)?;
        }
        mapping.advise(libc::MADV_PAGEOUT)?;
        stored.push(mapping);
        ensure!(meminfo("Zswap")? > before + 12 * MIB, "zswap did not take the pages");
        Ok(())
    })
}

#[test]
fn linux_reclaims_for_the_rest_and_spares_what_is_in_use() -> Result<()> {
    let (_disk, _swap) = (ext4()?, swap()?);
    let _swappiness = Knob::set("/proc/sys/vm/swappiness", "0")?;
    under_both_lrus(|| {
        let scene = exclusive()?;
        let (private, idle) = (SparseFile::new(DISK, 8 * MIB)?, Mapping::filled(8 * MIB, 1)?);
        touched_in(&scene, || private.read())?;
        let before = number_in("/proc/vmstat", "pgsteal_kswapd")?;
        SparseFile::new(DISK, 160 * MIB)?.read()?;
        ensure!(number_in("/proc/vmstat", "pgsteal_kswapd")? > before, "kswapd did nothing");
        ensure!(idle.present_frames()?.len() == idle.pages(), "the root swapped at swappiness 0");
        ensure!(private.missing()? == 0, "the exclusive group lost cache to the root");
        Ok(())
    })
}

#[test]
fn mem_available_is_what_the_root_can_have() -> Result<()> {
    let _disk = ext4()?;
    let (whole, scene) = (meminfo("MemAvailable")?, exclusive()?);
    let private = SparseFile::new(DISK, share(2)?)?;
    touched_in(&scene, || private.read())?;
    let rest = meminfo("MemAvailable")?;
    ensure!((whole * 65..whole * 85).contains(&(rest * 100)), "{rest} of {whole} bytes");
    ensure!(!is_killed_for(&Group::root(), (rest * 9 / 10).next_multiple_of(PAGE))?);
    Ok(())
}

#[test]
fn capacity_is_the_ram_in_the_frames() -> Result<()> {
    let scene = exclusive()?;
    let child = scene.child("child", &[("palloc.bins", "1")])?;
    for (group, bins) in [(&child, 1), (&*scene, 4), (&Group::root(), 12)] {
        let (bytes, expected) = (group.get("palloc.capacity")?.parse::<usize>()?, share(bins)?);
        ensure!(bytes.abs_diff(expected) < expected / 50, "{bytes} bytes in {bins} bins");
    }
    scene.set("palloc.exclusive", "0")?;
    ensure!(Group::root().get("palloc.capacity")? == meminfo("MemTotal")?.to_string());
    ensure!(fs::write(scene.path().join("palloc.capacity"), "1").is_err());
    Ok(())
}

#[test]
fn pages_that_others_have_pinned_in_its_frames_do_not_kill_it() -> Result<()> {
    // The group is owed nothing for the kernel's own pages, of which a distribution has many.
    let usable = meminfo("MemAvailable")? / 4;
    let _squatter = Parked::new(&Group::root(), || {
        let mapping = Mapping::filled(72 * MIB, 2)?;
        Ok((Pin::new(&mapping)?, mapping))
    })?;
    let scene = exclusive()?;
    in_child(&scene, || {
        let mapping = Mapping::filled(usable * 6 / 8 / PAGE * PAGE, 1)?;
        let outside = scene.outside(&mapping.frames()?) as u64;
        let counted = events(&scene, "outside")?;
        ensure!(outside > 0 && counted >= outside, "{outside} are outside, and {counted} counted");
        Ok(())
    })
}
