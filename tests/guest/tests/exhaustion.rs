// SPDX-License-Identifier: GPL-2.0-only
//! A group whose bins are full pays for it alone.
// boot: --memory 256M --disk 128M

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

/// The paper's map and one more bit, for bins of 8 MiB.
const MAP: Map = Map(&[&[12], &[13], &[19], &[20], &[14]]);
const BIN: usize = 8 * MIB;

#[test]
fn a_group_that_overfills_its_bin_is_killed_alone() -> Result<()> {
    let scene = Scene::new(MAP, &[0])?;
    let other = Group::root().child("other", &[])?;
    let mut bystander = bystander(&other)?;
    let mut events = File::open(scene.path().join("palloc.events"))?;
    events.read_to_string(&mut String::new())?;
    let before = huge_pages_obtainable()?;

    assert!(is_killed_for(&scene, 2 * BIN)? && bystander.0.is_running());
    assert!(sh("dmesg")?.contains("Out of memory in cgroup /test (bins 0, colours"));
    assert_eq!(
        ["oom_kill", "outside"].map(|key| scene.counter("palloc.events", key).unwrap()),
        [1, 0]
    );
    let mut poll = libc::pollfd { fd: events.as_raw_fd(), events: libc::POLLPRI, revents: 0 };
    // SAFETY: there is one `pollfd`.
    assert_eq!(unsafe { libc::poll(&mut poll, 1, 60_000) }, 1);
    let after = huge_pages_obtainable()?;
    // The figure moves by a page or two on its own, with what the kernel allocates meanwhile.
    assert!(before > 50 && after + 2 >= before, "{before} before, {after} after");
    Ok(())
}

#[test]
fn others_pages_are_moved_out_and_not_swapped() -> Result<()> {
    let _swap = Cleanup::after("mkswap -q /dev/vda; swapon /dev/vda", "swapoff /dev/vda")?;
    let scene = Scene::new(MAP, &[0])?;
    let others = Mapping::filled(128 * MIB, 2)?;
    let in_the_way = || -> Result<usize> { Ok(MAP.histogram(&others.frames()?)[0]) };
    let before = in_the_way()?;
    let own = touched_in(&scene, || Mapping::filled(BIN / 2, 1))?;
    // `frames` fails if a page is absent, so it comes before anything that would fault one in.
    assert!(in_the_way()? < before && scene.outside(&own.frames()?) == 0);
    assert!(own.holds(1) && others.holds(2));
    Ok(())
}

#[test]
fn it_can_stream_a_file_of_ten_times_its_bin() -> Result<()> {
    let _mounted = Cleanup::after(
        "mkfs.ext4 -qF -b 4096 /dev/vda; mkdir /tmp/ext4; mount /dev/vda /tmp/ext4",
        "umount /tmp/ext4",
    )?;
    let scene = Scene::new(MAP, &[0])?;
    fs::write("/tmp/ext4/neighbour", vec![1; 4 * MIB])?;
    let neighbour =
        Mapping::new(4 * MIB, libc::MAP_PRIVATE, Some(&File::open("/tmp/ext4/neighbour")?))?;
    (0..neighbour.pages()).for_each(|page| _ = neighbour.read(page));
    in_child(&scene, || {
        let (blocks, mut buffer) = (10 * BIN / 65536, vec![0; 65536]);
        let mut file = File::create("/tmp/ext4/stream")?;
        (0..blocks).try_for_each(|block| file.write_all(&[block as u8; 65536]))?;
        let mut file = File::open("/tmp/ext4/stream")?;
        for block in 0..blocks {
            file.read_exact(&mut buffer)?;
            ensure!(buffer.iter().step_by(PAGE).all(|&byte| byte == block as u8));
        }
        let whole = Mapping::new(10 * BIN, libc::MAP_PRIVATE, Some(&file))?;
        (whole.pages() - 256..whole.pages()).for_each(|page| _ = whole.read(page));
        ensure!(scene.outside(&whole.present_frames()?) == 0);
        Ok(())
    })?;
    assert!(
        scene.counter("palloc.stat", "reclaimed")? > 0
            && scene.counter("palloc.events", "oom")? == 0
    );
    // Not pagemap: khugepaged can collapse the file, which unmaps it.
    assert_eq!(neighbour.resident()?, neighbour.pages(), "a neighbour's cache was reclaimed");
    Ok(())
}

#[test]
fn with_swap_it_survives() -> Result<()> {
    let _swap = Cleanup::after("mkswap -qf /dev/vda; swapon /dev/vda", "swapoff /dev/vda")?;
    let scene = Scene::new(MAP, &[0])?;
    let others = Mapping::filled(4 * MIB, 2)?;
    in_child(&scene, || {
        let mapping = Mapping::filled(2 * BIN, 1)?;
        ensure!(mapping.holds(1) && scene.outside(&mapping.present_frames()?) == 0);
        Ok(())
    })?;
    assert!(others.frames().is_ok() && others.holds(2));
    Ok(())
}

#[test]
fn the_root_running_out_does_not_touch_an_exclusive_group() -> Result<()> {
    let scene = Scene::new(MAP, &(8..32).collect::<Vec<_>>())?;
    let mut private = bystander(&scene)?;
    scene.set("palloc.exclusive", "1")?;
    assert!(is_killed_for(&Group::root(), 12 * BIN)? && private.0.is_running());
    Ok(())
}

#[test]
fn a_process_that_cannot_be_killed_overflows_only_into_its_parents_bins() -> Result<()> {
    let scene = Scene::new(MAP, &[0, 1, 2, 3])?;
    let small = scene.child("small", &[("palloc.bins", "0"), ("palloc.colors", "0-15")])?;
    in_child(&small, || {
        fs::write("/proc/self/oom_score_adj", "-1000")?;
        let mapping = Mapping::anonymous(BIN)?;
        let mut pages = 0;
        while small.counter("palloc.events", "outside")? < 20 {
            (pages..pages + 10).for_each(|page| mapping.write(page, 1));
            pages += 10;
        }
        let frames = mapping.present_frames()?;
        ensure!(MAP.outside(&frames, &[0]) > 0 && scene.outside(&frames) == 0);
        Ok(())
    })
}
