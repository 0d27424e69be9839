// SPDX-License-Identifier: GPL-2.0-only
//! No command leaves a group fewer frames than it has memory that cannot be reclaimed.

use std::fs;

use anyhow::{Context, Result};
use guest_tests::*;
use witness::*;

use crate::{groups, in_cgroups, machine_with_map};

/// A bin has some 12 MiB.
const HELD: usize = 20 * MIB;

fn holder(group: &Group, bytes: usize) -> Result<Parked> {
    Parked::new(group, || Ok(Mapping::filled(bytes, 1)?))
}

/// The figure after `words`, in bytes.
fn figure(outcome: &Outcome, words: &str) -> Result<usize> {
    let rest = outcome.text.split_once(words).context(outcome.text.clone())?.1;
    let mebibytes: f64 = rest.split_once(" MiB").context(outcome.text.clone())?.0.trim().parse()?;
    Ok((mebibytes * MIB as f64) as usize)
}

#[test]
fn a_group_is_not_narrowed_below_what_it_holds() -> Result<()> {
    let _machine = machine_with_map()?;
    let store = Group::root().child("store", &[("palloc.bins", "0-3")])?;
    let mut process = holder(&store, HELD)?;
    let config = |bins: &str| format!("[groups.store]\nbins = '{bins}'\nmigrate = true");
    let expected = ["nothing was changed", "the frames of \"/store\""];
    apply(&config("0"), "--dry-run")?.is(2, &expected);
    let refusal = apply(&config("0"), "")?;
    assert!((HELD..HELD + 4 * MIB).contains(&figure(refusal.is(2, &expected), "have to hold")?));
    pagectl("doctor /tmp/config.toml")?.is(1, &["cannot be applied", "have to hold"]);
    fs::write("/tmp/map", "12; 13; 19; 20; 21; 22")?;
    pagectl("map set /tmp/map")?.is(2, &expected);
    assert_eq!([store.get("palloc.bins")?, machine().get("nr_bins")?], ["0-3", "16"]);

    store.set("palloc.bins", "0")?;
    let capacity: usize = store.get("palloc.capacity")?.parse()?;
    assert!(figure(&refusal, "capacity is")?.abs_diff(capacity) < capacity / 50, "{refusal:?}");
    pagectl("doctor")?.is(1, &["fault (capacity)", "the frames of \"/store\""]);
    // What does not make it worse is not refused.
    apply("[groups.store]\nbins = 0\n[groups.other]\nbins = 5", "")?.is(0, &[]);
    apply(&config("0-2"), "")?.is(0, &[]);
    assert!(process.0.is_running());
    Ok(())
}

#[test]
fn groups_that_would_share_frames_are_counted_together() -> Result<()> {
    let _machine = machine_with_map()?;
    let (a, b) = (Group::root().child("a", &[])?, Group::root().child("b", &[])?);
    let _processes = (holder(&a, 8 * MIB)?, holder(&b, 7 * MIB)?);
    apply("[groups.a]\nbins = 0\n[groups.b]\nbins = 1", "--dry-run")?.is(0, &[]);
    apply("[groups.a]\nbins = 0\n[groups.b]\nbins = 0", "--dry-run")?.is(2, &["have to hold"]);
    Ok(())
}

#[test]
fn a_claim_leaves_the_root_what_it_holds() -> Result<()> {
    let _machine = machine_with_map()?;
    let _process = holder(&Group::root(), HELD)?;
    let expected = ["the frames of \"/\" have to hold"];
    apply("[groups.rt]\nbins = '1-15'\nexclusive = true", "--dry-run")?.is(2, &expected);
    pagectl("run --bins 1-15 --exclusive true")?.is(2, &expected);
    assert_eq!(groups()?, 0);
    Ok(())
}

#[test]
fn tmpfs_and_locked_files_count_and_cache_and_what_can_be_swapped_do_not() -> Result<()> {
    let _machine = machine_with_map()?;
    Group::root().set("cgroup.subtree_control", "+memory")?;
    let store = Group::root().child("store", &[])?;
    let status = || anyhow::Ok(apply("[groups.store]\nbins = 0", "--dry-run")?.status);
    let _file = Cleanup("rm -f /tmp/held");
    let program = fs::File::open("/usr/bin/podman")?;
    let read = |lock: bool| {
        Parked::new(&store, || {
            let (fd, flags) = (std::os::fd::AsRawFd::as_raw_fd(&program), libc::MAP_POPULATE);
            let flags = libc::MAP_PRIVATE | flags | if lock { libc::MAP_LOCKED } else { 0 };
            // SAFETY: the mapping is new, and is never used.
            let at =
                unsafe { libc::mmap(std::ptr::null_mut(), HELD, libc::PROT_READ, flags, fd, 0) };
            Ok(checked(at as libc::c_long)?)
        })
    };
    for (lock, expected) in [(false, 0), (true, 2)] {
        let _process = read(lock)?;
        assert_eq!(status()?, expected, "locked: {lock}");
    }
    in_cgroups(&format!("echo $$ >store/cgroup.procs; head -c {HELD} /dev/zero >/tmp/held"))?;
    assert_eq!(status()?, 2);
    let _swap = Cleanup::after("mkswap /dev/ram1 32768; swapon /dev/ram1", "swapoff /dev/ram1")?;
    assert_eq!(status()?, 0);
    store.set("memory.swap.max", "0")?;
    assert_eq!(status()?, 2);
    Ok(())
}
