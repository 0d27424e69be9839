// SPDX-License-Identifier: GPL-2.0-only
//! Whoever holds the memory dies for it, and nobody else does.

use std::os::unix::process::ExitStatusExt;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::*;

/// Has the kernel ask for blocks of eight pages, into which it copies the text of long writes.
fn needs_small_blocks() -> Result<()> {
    let before = kills()?;
    ensure!(errno(machine().try_set("enabled", &"x".repeat(20_000))) == libc::EINVAL);
    ensure!(kills()? == before, "a process was killed");
    Ok(())
}

#[test]
fn a_restricted_page_in_every_small_block_gets_nobody_killed() -> Result<()> {
    machine().set("cache_map", &EIGHT.text())?;
    let _neighbour = Parked::new(&Group::root(), || filled(60 * MIB, 0))?;
    let _holder = user(&Group::root(), || filled(HELD, MAP_COLOR_RESTRICT))?;
    needs_small_blocks()
}

#[test]
fn nor_does_a_group_that_has_filled_its_one_colour() -> Result<()> {
    machine().set("cache_map", &EIGHT.text())?;
    let narrow = Group::root().child("narrow", &[("palloc.colors", "0-7")])?;
    let mapping = Mapping::anonymous(HELD)?;
    mapping.advise(libc::MADV_DONTFORK)?;
    taint::small_pages(&mapping)?;
    touched_in(&narrow, || {
        mapping.fill(1);
        Ok(())
    })?;
    // A migration fills the colour to its last frame, where a fault would end in a kill.
    narrow.set("palloc.colors", "7")?;
    ensure!(errno(narrow.try_set("palloc.migrate", "1")) == libc::EBUSY, "the colour has room");
    needs_small_blocks()?;
    ensure!(mapping.holds(1));
    Ok(())
}

#[test]
fn restricted_pages_do_not_fill_the_colours_of_another_group() -> Result<()> {
    machine().set("cache_map", &EIGHT.text())?;
    let service = Group::root().child("service", &[("palloc.colors", "7")])?;
    let mut holder = user(&Group::root(), || filled(HELD, MAP_COLOR_RESTRICT))?;
    in_child(&service, || {
        ensure!(EIGHT.outside(&filled(8 * MIB, 0)?.frames()?, &[7]) == 0);
        Ok(())
    })?;
    ensure!(holder.0.is_running());
    Ok(())
}

/// Checks that what `culprit` does costs one process, and none of the `innocent`.
fn dies_alone(mut innocent: Vec<Parked>, culprit: impl FnOnce() -> Result<()>) -> Result<()> {
    let before = kills()?;
    culprit()?;
    ensure!(innocent.iter_mut().all(|it| it.0.is_running()), "an innocent process was killed");
    ensure!(kills()? == before + 1, "{} processes were killed", kills()? - before);
    Ok(())
}

fn dies_of_page_tables(group: &Group) -> Result<()> {
    let mut culprit = Child::spawn(|| {
        group.enter()?;
        become_user(USER)?;
        taint::page_tables(300 * MIB / PAGE).map(drop)
    })?;
    ensure!(culprit.wait().signal() == Some(libc::SIGKILL));
    Ok(())
}

fn exclusive() -> Result<Scene> {
    machine().set("cache_map", &EIGHT.text())?;
    let scene = Scene::paper()?;
    scene.set("palloc.exclusive", "1")?;
    Ok(scene)
}

#[test]
fn page_tables_that_spill_from_exclusive_bins_get_their_owner_killed() -> Result<()> {
    let scene = exclusive()?;
    let service = |group: &Group, size: usize| Parked::new(group, || filled(size, 0));
    let innocent = vec![service(&scene, 24 * MIB)?, service(&Group::root(), 8 * MIB)?];
    dies_alone(innocent, || dies_of_page_tables(&scene))
}

#[test]
fn so_does_memory_that_a_process_took_along_into_them() -> Result<()> {
    let scene = exclusive()?;
    let mut culprit = user(&Group::root(), || filled(110 * MIB, 0))?;
    scene.set("cgroup.procs", &culprit.0.pid().to_string())?;
    dies_alone(vec![bystander(&scene)?], || {
        ensure!(!is_killed_for(&Group::root(), 70 * MIB)?, "the smaller process was killed");
        eventually("the holder has gone", || Ok(!culprit.0.is_running()))
    })
}

#[test]
fn page_tables_count_as_filling_shared_bins() -> Result<()> {
    machine().set("cache_map", &EIGHT.text())?;
    // Bins of 2 MiB and more, so that page tables can have whole pageblocks in them.
    let scene = Scene::new(Map(&[&[22], &[23], &[24]]), &[5])?;
    let other = Group::root().child("other", &[("palloc.bins", "5")])?;
    let mut culprit = user(&other, || taint::page_tables(20 * MIB / PAGE))?;
    dies_alone(Vec::new(), || {
        ensure!(!is_killed_for(&scene, 14 * MIB)?, "the smaller process was killed");
        eventually("the holder has gone", || Ok(!culprit.0.is_running()))
    })
}
