// SPDX-License-Identifier: GPL-2.0-only
//! Mappings that keep out of the restricted colours: by their group, a flag, shelter or nothing.

use std::{fs, thread};

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::filled_small;
use witness::*;

use crate::{check_in_turn, prepare, restricted, CACHE, RESTRICTED, SIZE};

fn unrestricted() -> Vec<usize> {
    (0..RESTRICTED[0]).collect()
}

fn in_restricted(mapping: &Mapping) -> Result<usize> {
    Ok(mapping.pages() - CACHE.outside(&mapping.frames()?, &RESTRICTED))
}

/// Makes mappings with these flags, and takes them through all that gives a page a new frame.
fn check_for_life(flags: libc::c_int, colors: &[usize]) -> Result<()> {
    let _folios =
        Knob::set("/sys/kernel/mm/transparent_hugepage/hugepages-16kB/enabled", "always")?;
    for sharing in [libc::MAP_PRIVATE, libc::MAP_SHARED] {
        let (mapping, holes) =
            (Mapping::new(2 * SIZE, sharing | flags, None)?, filled_small(SIZE)?);
        let check = || check_in_turn(&mapping.frames()?, colors);
        (0..mapping.pages()).rev().for_each(|page| mapping.write(page, 0));
        check()?;
        Child::spawn(|| {
            mapping.fill(2);
            check()
        })?
        .join()?;

        mapping.fill(1);
        let before = mapping.frames()?;
        drop(holes);
        ensure!(mapping.advise(libc::MADV_COLLAPSE).is_err());
        fs::write("/proc/sys/vm/compact_memory", "1")?;
        check()?;

        let _swap = Cleanup::after("mkswap -q /dev/ram0; swapon /dev/ram0", "swapoff /dev/ram0")?;
        mapping.advise(libc::MADV_PAGEOUT)?;
        ensure!(mapping.present_frames()?.len() < 100 && mapping.holds(1));
        ensure!(mapping.frames()? != before);
        check()?;
    }
    Ok(())
}

#[test]
fn a_groups_ordinary_mappings_go_round_its_open_colours_for_life() -> Result<()> {
    prepare()?;
    let parent = Group::root().child("parent", &[("palloc.colors.open", "0-11,20")])?;
    let child = parent.child("child", &[])?;
    let files = ["palloc.colors.open", "palloc.colors.open.effective"];
    assert_eq!(files.map(|file| child.get(file).unwrap()), ["", "0-11,20"]);
    assert_eq!(errno(child.try_set(files[0], "32")), libc::ERANGE);
    assert_eq!(errno(machine().try_set("cache_map", "12;13")), libc::EBUSY);
    in_child(&child, || {
        check_for_life(0, &(0..12).chain([20]).collect::<Vec<_>>())?;
        check_in_turn(&restricted(MIB, libc::MAP_PRIVATE)?.frames()?, &RESTRICTED)
    })
}

#[test]
fn open_colours_keep_to_the_groups_bins_and_spill_without_a_kill() -> Result<()> {
    prepare()?;
    let scene = Scene::new(Map(&[&[19], &[20]]), &[1])?;
    scene.set("palloc.colors.open", "2-3")?;
    in_child(&scene, || {
        let frames = Mapping::filled(8 * MIB, 1)?.frames()?;
        let spilled = CACHE.outside(&frames, &[2, 3]);
        ensure!(scene.outside(&frames) == 0 && (500..1700).contains(&spilled), "{spilled}");
        ensure!(scene.counter("palloc.events", "open_spilled")? >= spilled as u64);
        Ok(())
    })
}

#[test]
fn an_unprivileged_mapping_can_go_round_the_unrestricted_colours() -> Result<()> {
    prepare()?;
    check_for_life(MAP_COLOR_SPREAD, &unrestricted())?;
    let both = libc::MAP_PRIVATE | MAP_COLOR_SPREAD | MAP_COLOR_RESTRICT;
    assert_eq!(errno(Mapping::new(PAGE, both, None)), libc::EINVAL);

    let mapping = Mapping::anonymous(2 * SIZE)?;
    let user = Parked::new(&Group::root(), || {
        // SAFETY: this process has one thread.
        ensure!(unsafe { libc::setuid(1000) } == 0);
        mapping.fill(1);
        mapping.advise_pages(600, 200, MADV_COLOR_RESTRICT)?;
        mapping.advise(MADV_COLOR_SPREAD)?;
        ensure!(mapping.holds(1));
        Ok(())
    })?;
    let smaps = fs::read_to_string(format!("/proc/{}/smaps", user.0.pid()))?;
    ensure!(smaps.matches(" cs ").count() == 1 && !smaps.contains(" cr "));
    check_in_turn(&user.frames(&mapping)?, &unrestricted())
}

#[test]
fn open_colours_can_go_while_a_fault_waits_for_them() -> Result<()> {
    prepare()?;
    let scene = Scene::new(Map(&[&[19], &[20]]), &[1])?;
    scene.set("palloc.colors.open", "2")?;
    let mut faulting = Child::spawn(|| {
        scene.enter()?;
        for _ in 0..4 {
            ensure!(scene.outside(&Mapping::filled(6 * MIB, 1)?.frames()?) == 0);
        }
        Ok(())
    })?;
    for colors in ["", "2"].iter().cycle().take_while(|_| faulting.is_running()) {
        scene.set("palloc.colors.open", colors)?;
    }
    faulting.join()
}

#[test]
fn shelter_leaves_a_page_in_the_bins_that_it_was_given() -> Result<()> {
    prepare()?;
    let scene = Scene::new(Map(&[&[19], &[20]]), &[1])?;
    in_child(&scene, || {
        let placed = filled_small(SIZE)?;
        Group::root().enter()?;
        let _stream = restricted(SIZE, libc::MAP_PRIVATE)?;
        shelter(1)?;
        eventually("the pages have moved", || Ok(in_restricted(&placed).is_ok_and(|it| it == 0)))?;
        ensure!(scene.outside(&placed.frames()?) == 0);
        Ok(())
    })
}

#[test]
fn with_nothing_set_a_mapping_gets_at_most_half_as_much_again_of_the_restricted_colours(
) -> Result<()> {
    prepare()?;
    pin_to_cpu(0)?;
    let _quiet = no_background_compaction()?;
    for flags in [0, MAP_COLOR_SPREAD] {
        // Its pages cannot merge once they are freed, since their buddies are in use.
        let stream = restricted(4 * MIB, libc::MAP_PRIVATE)?;
        let beside = Mapping::new(40 * MIB, libc::MAP_PRIVATE | flags, None)?;
        taint::small_pages(&beside)?;
        beside.fill(1);
        drop(stream);
        let mappings = (0..12).map(|_| filled_small(MIB)).collect::<Result<Vec<_>>>()?;
        let counts = mappings.iter().map(in_restricted).collect::<Result<Vec<_>>>()?;
        ensure!(counts.iter().all(|&count| count <= MIB / PAGE / 8 * 3 / 2), "{counts:?}");
    }
    Ok(())
}

#[test]
fn a_sheltered_process_keeps_out_of_the_restricted_colours_only_while_they_are_in_use() -> Result<()>
{
    prepare()?;
    assert_eq!(errno(shelter(2)), libc::EINVAL);
    in_child(&Group::root(), || {
        let (old, huge) = (filled_small(4 * SIZE)?, Mapping::filled(SIZE, 1)?);
        shelter(1)?;
        ensure!(in_restricted(&old)? > 0 && in_restricted(&filled_small(4 * SIZE)?)? > 0);

        let stream = restricted(SIZE, libc::MAP_PRIVATE)?;
        eventually("the old pages have moved", || Ok(in_restricted(&old).is_ok_and(|it| it == 0)))?;
        ensure!(old.holds(1) && in_restricted(&huge)? == huge.pages() / 8);
        Child::spawn(|| check_in_turn(&filled_small(SIZE)?.frames()?, &unrestricted()))?.join()?;

        shelter(0)?;
        let unsheltered = filled_small(4 * SIZE)?;
        ensure!(in_restricted(&unsheltered)? > 0);
        shelter(1)?;
        ensure!(in_restricted(&unsheltered)? == 0);

        drop(stream);
        ensure!(in_restricted(&filled_small(8 * SIZE)?)? > 0);
        Ok(())
    })
}

/// While a page moves, its entry in the page table is not present, and a walk passes it by.
#[test]
fn a_page_that_shelter_is_moving_can_be_restricted() -> Result<()> {
    prepare()?;
    let _stream = restricted(SIZE, libc::MAP_PRIVATE)?;
    let caught_one = || {
        shelter(0)?;
        let mapping = filled_small(16 * MIB)?;
        thread::scope(|scope| {
            let mover = scope.spawn(|| shelter(1));
            while !mover.is_finished() {
                let Some(page) = migrating_page(mapping.address(), mapping.size())? else {
                    continue;
                };
                mapping.advise_pages(page, 1, MADV_COLOR_RESTRICT)?;
                mover.join().unwrap()?;
                ensure!(mapping.holds(1));
                ensure!(CACHE.outside(&mapping.frames()?[page..=page], &RESTRICTED) == 0);
                return Ok(true);
            }
            Ok(false)
        })
    };
    in_child(&Group::root(), || (0..3).try_for_each(|_| eventually("a page moves", caught_one)))
}
