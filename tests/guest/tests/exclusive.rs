// SPDX-License-Identifier: GPL-2.0-only
//! `palloc.exclusive` and `palloc.migrate`.
// boot: --memory 512M

use std::fs;
use std::os::unix::fs::chown;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

const SIZE: usize = 4 * MIB;

#[test]
fn everyone_else_keeps_out_until_the_group_is_gone() -> Result<()> {
    let scene = Scene::paper()?;
    let rival = Group::root().child("rival", &[("palloc.bins", "2-5")])?;
    scene.set("palloc.exclusive", "1")?;
    for (group, left) in [(&Group::root(), "4-15"), (&rival, "4-5")] {
        assert_eq!(group.get("palloc.bins.effective")?, left);
        let mapping = touched_in(group, || Mapping::filled(SIZE, 1))?;
        fs::write("/proc/sys/vm/compact_memory", "1")?;
        assert_eq!(scene.outside(&mapping.frames()?), mapping.pages());
    }
    drop(scene);
    assert_eq!(rival.get("palloc.bins.effective")?, "2-5");
    Ok(())
}

#[test]
fn a_claim_cannot_overlap_another_or_take_everything() -> Result<()> {
    let scene = Scene::paper()?;
    scene.set("palloc.exclusive", "1")?;
    let rival = Group::root().child("rival", &[("palloc.exclusive", "1")])?;
    assert_eq!(errno(rival.try_set("palloc.bins", "3-4")), libc::EBUSY);
    assert!(last_error().ends_with("bin 3 is exclusive to cgroup /test"), "{}", last_error());
    assert_eq!(errno(rival.try_set("palloc.bins", "4-15")), libc::ENOSPC);
    assert_eq!(errno(rival.try_set("palloc.exclusive", "yes")), libc::EINVAL);
    assert_eq!(
        (rival.get("palloc.bins")?, Group::root().get("palloc.bins.effective")?),
        ("".into(), "4-15".into())
    );
    Ok(())
}

#[test]
fn a_delegate_can_divide_its_own_claim_but_take_nothing() -> Result<()> {
    let scene = Scene::paper()?;
    let delegated = scene.child("delegated", &[("palloc.bins", "0")])?;
    chown(delegated.path().join("palloc.exclusive"), Some(1000), None)?;
    let claim_gives = |expected: i32| {
        Child::spawn(|| {
            // SAFETY: this process has one thread, and ends after the write.
            ensure!(unsafe { libc::setuid(1000) } == 0);
            ensure!(errno(delegated.try_set("palloc.exclusive", "1")) == expected);
            Ok(())
        })?
        .join()
    };
    claim_gives(libc::EPERM)?;
    scene.set("palloc.exclusive", "1")?;
    claim_gives(0)
}

#[test]
fn migrate_brings_in_what_a_process_came_with_and_follows_new_bins() -> Result<()> {
    let mapping = Mapping::anonymous(SIZE)?;
    let process = Parked::new(&Group::root(), || {
        mapping.fill(1);
        Ok(())
    })?;
    let scene = Scene::paper()?;
    scene.set("cgroup.procs", &process.0.pid().to_string())?;
    let unmapped = touched_in(&scene, || {
        fs::write("/tmp/file", vec![1; MIB]).and_then(|()| fs::File::open("/tmp/file"))
    })?;
    assert!(scene.outside(&process.frames(&mapping)?) > 0);
    scene.set("palloc.migrate", "1")?;
    assert_eq!(scene.outside(&process.frames(&mapping)?), 0);

    scene.set("palloc.bins", "9")?;
    scene.set("palloc.migrate", "1")?;
    let file = Mapping::new(MIB, libc::MAP_PRIVATE, Some(&unmapped))?;
    assert!((0..file.pages()).all(|page| file.read(page) == u64::from_ne_bytes([1; 8])));
    let frames = [process.frames(&mapping)?, file.frames()?].concat();
    assert_eq!(Map::PAPER.histogram(&frames)[9], mapping.pages() + file.pages());
    Ok(())
}

#[test]
fn migrate_clears_others_out_only_of_exclusive_bins() -> Result<()> {
    let others = Mapping::filled(SIZE, 1)?;
    let scene = Scene::paper()?;
    scene.set("palloc.migrate", "1")?;
    assert!(scene.outside(&others.frames()?) < others.pages());
    scene.set("palloc.exclusive", "1")?;
    scene.set("palloc.migrate", "1")?;
    assert!(others.holds(1) && scene.outside(&others.frames()?) == others.pages());
    Ok(())
}

#[test]
fn migrate_reports_the_pages_that_have_no_room() -> Result<()> {
    let scene = Scene::paper()?;
    let mapping = touched_in(&scene, || Mapping::filled(SIZE, 1))?;
    // One colour of 256 leaves these bins 128 frames.
    machine().set("cache_map", "14;15;16;17;18;21;22;23")?;
    scene.set("palloc.colors", "0")?;
    assert_eq!(errno(scene.try_set("palloc.migrate", "1")), libc::EBUSY);
    assert!(last_error().contains("pages stay misplaced") && mapping.holds(1), "{}", last_error());
    Ok(())
}

/// rmdir holds the mutex of all cgroups, and a migration can wait on a page for ever.
#[test]
fn removing_a_group_does_not_wait_for_its_migration() -> Result<()> {
    let scene = Scene::paper()?;
    let group = scene.child("doomed", &[])?;
    let mapping = touched_in(&group, || Mapping::filled(64 * MIB, 1))?;
    scene.set("palloc.bins", "4-7")?;
    let migrated = || number_in("/proc/vmstat", "pgmigrate_success");
    let before = migrated()?;
    // On one CPU, the writer gets on only while this thread waits.
    pin_to_cpu(0)?;
    let mut writer = Child::spawn(|| {
        // SAFETY: the call touches no memory.
        ensure!(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 19) } == 0);
        group.set("palloc.migrate", "1")
    })?;
    eventually("the migration has begun", || Ok(migrated()? > before))?;
    fs::remove_dir(group.path())?;
    let moved = migrated()? - before;
    assert!(moved < mapping.pages() as u64, "{moved} pages had moved");
    writer.wait();
    assert!(mapping.holds(1));
    Ok(())
}

#[test]
fn a_delegate_cannot_have_the_machine_surveyed_over_and_over() -> Result<()> {
    machine().set("bank_map", &Map::PAPER.text())?;
    let group = Group::root().child("delegated", &[])?;
    let settings = [("palloc.bins", "3"), ("palloc.fallback", "opbs"), ("palloc.wear", "on")];
    settings.iter().try_for_each(|(file, _)| chown(group.path().join(file), Some(1000), None))?;
    let toggle = || {
        settings
            .iter()
            .try_for_each(|(file, value)| group.set(file, value).and(group.set(file, "inherit")))
    };
    Child::spawn(|| {
        // SAFETY: this process has one thread, and ends after the writes.
        ensure!(unsafe { libc::setuid(1000) } == 0);
        toggle()
    })?
    .join()?;
    recount_all(1..)?;
    toggle()?;
    recount_all(..=0)
}
