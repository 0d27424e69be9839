// SPDX-License-Identifier: GPL-2.0-only
//! A slow write holds up nobody, and a refused one tells nobody else of its cause.

use std::fs::{self, File};
use std::io::Write;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::*;

const BANKS: Map = Map(&[&[21], &[22], &[23], &[24], &[25], &[26]]);

/// Runs `meanwhile` while a write of `user` sleeps in its own `memory.high`, and checks that the
/// write is still under way afterwards.
fn during_a_slow_write(user: u32, meanwhile: impl FnOnce(&Scene) -> Result<()>) -> Result<()> {
    machine().set("cache_map", &WIDE.text())?;
    let scene = Scene::new(BANKS, &Vec::from_iter(16..32))?;
    Group::root().set("cgroup.subtree_control", "+memory")?;
    let (home, jobs) = (Group::root().child("home", &[])?, Group::root().child("jobs", &[])?);
    let job = |number: usize| jobs.child(&number.to_string(), &[("palloc.bins", "0-62")]);
    let _jobs = (0..40).map(job).collect::<Result<Vec<_>>>()?;
    let open =
        |group: &Group, file: &str| File::options().write(true).open(group.path().join(file));
    let mut writer = Child::spawn(|| {
        let (mut high, mut colors) = (open(&home, "memory.high")?, open(&jobs, "palloc.colors")?);
        home.enter()?;
        become_user(user)?;
        let _used = filled(MIB, 0)?;
        high.write_all(b"256K")?;
        Ok(colors.write_all(b"0-250")?)
    })?;
    let stack = format!("/proc/{}/stack", writer.pid());
    let sleeps_in_write = || {
        let stack = fs::read_to_string(&stack)?;
        Ok(stack.contains("over_high") && stack.contains("pagewright_hook_file_store"))
    };
    eventually("the write sleeps", sleeps_in_write)?;
    meanwhile(&scene)?;
    eventually("the write sleeps still", || {
        ensure!(writer.is_running(), "that has had to wait for the write");
        sleeps_in_write()
    })?;
    home.set("memory.high", "max")?;
    writer.join()?;
    ensure!(jobs.get("0/palloc.colors.effective")? == "0-250");
    Ok(())
}

/// Makes two groups, one in the other, has a process fault in the inner one, and removes them.
fn use_new_groups(scene: &Scene) -> Result<()> {
    let outer = scene.child("outer", &[])?;
    let inner = outer.child("inner", &[])?;
    in_child(&inner, || {
        ensure!(scene.outside(&filled(MIB, 0)?.frames()?) == 0);
        Ok(())
    })?;
    [inner, outer].iter().try_for_each(|group| Ok(fs::remove_dir(group.path())?))
}

#[test]
fn a_delegates_slow_write_holds_up_neither_cgroups_nor_other_settings() -> Result<()> {
    during_a_slow_write(USER, |scene| {
        use_new_groups(scene)?;
        let narrow = scene.child("narrow", &[("palloc.bins", "17")])?;
        ensure!(narrow.get("palloc.bins.effective")? == "17");
        Ok(())
    })
}

#[test]
fn groups_that_are_made_while_the_settings_are_locked_have_their_parents_bins() -> Result<()> {
    during_a_slow_write(0, use_new_groups)
}

#[test]
fn a_user_reads_only_the_causes_of_their_own_refusals() -> Result<()> {
    let group = Group::root().child("secret", &[])?;
    std::os::unix::fs::chown(group.path().join("palloc.bins"), Some(USER), None)?;
    let as_user = |user: u32, body: &dyn Fn() -> Result<()>| {
        in_child(&Group::root(), || become_user(user).and_then(|()| body()))
    };
    let sees_nothing = || {
        ensure!(last_error().is_empty(), "{}", last_error());
        Ok(())
    };
    ensure!(group.try_set("palloc.bins", "private").is_err());
    as_user(USER, &sees_nothing)?;
    as_user(USER, &|| {
        ensure!(group.try_set("palloc.bins", "mine").is_err() && last_error().contains("mine"));
        Ok(())
    })?;
    // The second shares the first one's place in the kernel's table.
    [USER + 1, USER + 251].iter().try_for_each(|&other| as_user(other, &sees_nothing))?;
    ensure!(last_error().contains("private"), "{}", last_error());
    Ok(())
}
