// SPDX-License-Identifier: GPL-2.0-only
//! A preference moves no page that is another's, takes only idle cache, and ends with its process.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::FromRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::*;

const BANKS: Map = Map(&[&[19], &[20]]);

fn producer() -> Result<Scene> {
    machine().set("cache_map", &EIGHT.text())?;
    let scene = Scene::new(BANKS, &[1])?;
    scene.set("palloc.exclusive", "1")?;
    Ok(scene)
}

fn frames_once_read(mapping: &Mapping) -> Result<Vec<u64>> {
    (0..mapping.pages()).for_each(|page| _ = mapping.read(page));
    mapping.frames()
}

#[test]
fn whoever_maps_a_memfd_cannot_move_its_pages() -> Result<()> {
    let scene = producer()?;
    let consumer = Group::root().child("consumer", &[("palloc.bins", "2")])?;
    // SAFETY: the name is a C string, and the descriptor is new.
    let mut file = unsafe {
        File::from_raw_fd(checked(libc::memfd_create(c"frames".as_ptr(), 0).into())? as _)
    };
    touched_in(&scene, || file.write_all(&vec![1; MIB]))?;
    for flags in [libc::MAP_PRIVATE, libc::MAP_SHARED] {
        in_child(&consumer, || {
            let mapping = Mapping::new(MIB, flags, Some(&file))?;
            frames_once_read(&mapping)?;
            ensure!(errno(mapping.advise(MADV_COLOR_RESTRICT)) == libc::EINVAL);
            consumer.set("palloc.migrate", "1")?;
            ensure!(scene.outside(&frames_once_read(&mapping)?) == 0);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn nor_can_a_relative_move_shared_pages_that_only_it_maps() -> Result<()> {
    let scene = producer()?;
    let consumer = Group::root().child("consumer", &[("palloc.bins", "2")])?;
    let mapping = Mapping::new(MIB, libc::MAP_SHARED, None)?;
    in_child(&scene, || {
        mapping.fill(1);
        Ok(())
    })?;
    in_child(&consumer, || {
        let before = frames_once_read(&mapping)?;
        mapping.advise(MADV_COLOR_RESTRICT)?;
        consumer.set("palloc.migrate", "1")?;
        ensure!(scene.outside(&before) == 0 && frames_once_read(&mapping)? == before);
        Ok(())
    })
}

#[test]
fn advice_leaves_a_page_in_the_bins_that_it_was_given() -> Result<()> {
    let scene = producer()?;
    let mapping = touched_in(&scene, || Mapping::filled(MIB, 1))?;
    mapping.advise(MADV_COLOR_RESTRICT)?;
    let frames = mapping.frames()?;
    ensure!(scene.outside(&frames) + EIGHT.outside(&frames, &[7]) == 0);
    Ok(())
}

#[test]
fn on_a_full_machine_it_takes_the_place_of_idle_cache_that_is_not_protected() -> Result<()> {
    machine().set("cache_map", &EIGHT.text())?;
    let _disk = Cleanup::after(
        "mkfs.ext4 -qF -O ^has_journal -E nodiscard /dev/vda; mkdir -p /tmp/disk; mount /dev/vda /tmp/disk",
        "umount /tmp/disk",
    )?;
    Group::root().set("cgroup.subtree_control", "+memory")?;
    let protected = Group::root().child("protected", &[("memory.min", "64M")])?;
    let (kept, idle) =
        (SparseFile::new("/tmp/disk", 16 * MIB)?, SparseFile::new("/tmp/disk", 256 * MIB)?);
    touched_in(&protected, || kept.read())?;
    idle.read()?;
    let before = idle.missing()?;
    let mapping = filled(8 * MIB, MAP_COLOR_RESTRICT)?;
    let (spilled, lost) =
        (EIGHT.outside(&mapping.frames()?, &[7]), idle.missing()?.saturating_sub(before));
    ensure!(kept.missing()? == 0, "protected cache was dropped");
    ensure!(
        spilled <= mapping.pages() / 20 && lost <= 2 * mapping.pages(),
        "{spilled} spilled, {lost} dropped"
    );
    Ok(())
}

#[test]
fn the_indexes_go_with_the_last_mapping_and_come_back_with_the_next() -> Result<()> {
    machine().set("cache_map", &EIGHT.text())?;
    let is_idle = || Ok(recount(Kept::Indexes, ..=0).is_ok());
    for _ in 0..2 {
        eventually("the indexes have gone", is_idle)?;
        let mapping = Mapping::new(2 * MIB, libc::MAP_PRIVATE | MAP_COLOR_RESTRICT, None)?;
        mapping.advise_pages(10, 10, MADV_COLOR_SPREAD)?;
        mapping.advise_pages(0, 256, MADV_COLOR_OPEN)?;
        in_child(&Group::root(), || Ok(()))?;
        // Longer than the engine stays ready without a mapping.
        thread::sleep(std::time::Duration::from_secs(3));
        mapping.fill(1);
        ensure!(EIGHT.outside(&mapping.frames()?[256..], &[7]) == 0);
    }
    eventually("the indexes have gone", is_idle)
}

#[test]
fn a_child_that_is_forked_while_shelter_moves_pages_does_not_wait_for_them() -> Result<()> {
    machine().set("cache_map", &EIGHT.text())?;
    let _stream = filled(MIB, MAP_COLOR_RESTRICT)?;
    let forked_meanwhile = || {
        shelter(0)?;
        let mapping = filled(48 * MIB, 0)?;
        let small = Mapping::anonymous(PAGE)?;
        mapping.advise(libc::MADV_DONTFORK)?;
        thread::scope(|scope| {
            let mover = scope.spawn(|| shelter(1));
            let is_moving =
                || migrating_page(mapping.address(), mapping.size()).map(|it| it.is_some());
            while !mover.is_finished() && !is_moving()? {}
            let mut child = Child::spawn(|| Ok(small.advise(MADV_COLOR_OPEN)?))?;
            let was_in_time = is_moving()?;
            eventually("the child has ended", || Ok(!child.is_running()))?;
            child.join().map(|()| was_in_time)
        })
    };
    in_child(&Group::root(), || eventually("a fork falls into a batch", forked_meanwhile))
}

#[test]
fn exec_ends_shelter() -> Result<()> {
    machine().set("cache_map", &EIGHT.text())?;
    let _stream = filled(MIB, MAP_COLOR_RESTRICT)?;
    let _small = Knob::set("/sys/kernel/mm/transparent_hugepage/enabled", "never")?;
    let mut command = Command::new("dd");
    command.args(["if=/dev/zero", "bs=32M", "count=1"]).stdout(Stdio::piped());
    // SAFETY: the closure makes one system call.
    let mut dd = unsafe { command.pre_exec(|| shelter(1)) }.spawn()?;
    dd.stdout.as_mut().unwrap().read_exact(&mut [0])?;
    let frames = frames_in_mappings(dd.id(), |_, size| size >= 32 * MIB)?;
    dd.kill()?;
    dd.wait()?;
    let restricted = frames.len() - EIGHT.outside(&frames, &[7]);
    ensure!(restricted > frames.len() / 32, "{restricted} pages have the restricted colour");
    Ok(())
}
