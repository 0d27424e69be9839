// SPDX-License-Identifier: GPL-2.0-only
//! `verify`.

use anyhow::Result;
use guest_tests::*;
use witness::*;

use crate::{in_cgroups, machine_with_map};

#[test]
fn it_fails_until_the_pages_are_in_place() -> Result<()> {
    let scene = Scene::paper()?;
    let _process = Parked::new(&scene, || {
        let vast = Mapping::new(1 << 45, libc::MAP_PRIVATE | libc::MAP_NORESERVE, None)?;
        (0..300).for_each(|i| vast.write(i << 24, 1));
        Ok(vast)
    })?;
    scene.set("palloc.bins", "8")?;
    pagectl("verify /test")?.is(1, &["palloc.migrate"]);
    assert!(pagectl_json("verify test")?["misplaced_pages"].as_u64() >= Some(300));
    scene.set("palloc.migrate", "1")?;
    pagectl("verify /test")?.is(0, &[]);
    pagectl("verify /nowhere")?.is(2, &["there is no cgroup"]);
    Ok(())
}

#[test]
fn it_does_not_succeed_with_nothing_checked() -> Result<()> {
    let _machine = machine_with_map()?;
    let settings = [("palloc.bins", "0-3"), ("palloc.exclusive", "1"), ("palloc.migrate", "1")];
    let rt = Group::root().child("rt", &settings)?;
    pagectl("verify /rt")?.is(2, &["has no processes to check"]);
    pagectl("verify $(pgrep kthreadd)")?.is(2, &["has no private pages to check"]);
    let _process = Parked::new(&rt, || Ok(Mapping::filled(MIB, 1)?))?;
    let hidden = sh("unshare --pid --fork --mount-proc pagectl verify /rt 2>&1 || echo status $?")?;
    assert!(hidden.contains("PID namespace") && hidden.ends_with("status 2"), "{hidden}");
    Ok(())
}

#[test]
fn names_that_are_not_utf_8_are_kept_apart() -> Result<()> {
    let _machine = machine_with_map()?;
    let process = Parked::new(&Group::root(), || Ok(Mapping::filled(MIB, 1)?))?;
    let pid = process.0.pid();
    in_cgroups(&format!(
        r"echo +palloc >cgroup.subtree_control; a=$(printf 'caf\351') b=$(printf 'caf\350')
        mkdir $a $b; echo 1 >$a/palloc.bins; echo {pid} >$a/cgroup.procs"
    ))?;
    pagectl(&format!("verify {pid}"))?.is(1, &[]);
    pagectl(r"verify $(printf 'caf\351')")?.is(1, &[]);
    pagectl("metrics")?.is(0, &["{cgroup=\"/caf\u{fffd}e9\"}", "{cgroup=\"/caf\u{fffd}e8\"}"]);
    Ok(())
}

#[test]
fn it_says_whose_pages_are_in_exclusive_frames() -> Result<()> {
    let _machine = machine_with_map()?;
    Group::root().set("cgroup.subtree_control", "+memory")?;
    let (writer, mapper) = (
        Group::root().child("writer", &[])?,
        Group::root().child("mapper", &[("palloc.bins", "1")])?,
    );
    let memory = Mapping::anonymous(MIB)?;
    let intruder = Parked::new(&mapper, || {
        memory.fill(1);
        Ok(())
    })?;
    writer.set("palloc.bins", "2")?;
    let _files = Cleanup("rm /tmp/theirs /tmp/own");
    in_child(&writer, || Ok(std::fs::write("/tmp/theirs", vec![1; 2 * MIB])?))?;
    let rt = Group::root().child("rt", &[("palloc.bins", "0-3"), ("palloc.exclusive", "1")])?;
    let _own = Parked::new(&rt, || Ok(std::fs::write("/tmp/own", vec![1; MIB])?))?;

    pagectl("verify /rt")?.is(1, &["of page cache in \"/writer\""]);
    let report = pagectl_json("verify /rt")?;
    let pages_of = |cgroup: &str, pid: Option<u32>| {
        let mut all = report["intruders"].as_array().unwrap().iter();
        let found =
            all.find(|it| it["cgroup"] == cgroup && it["pid"].as_u64() == pid.map(u64::from));
        found.and_then(|it| it["pages"].as_u64()).unwrap_or(0)
    };
    assert!(pages_of("/mapper", Some(intruder.0.pid())) >= 256, "{report}");
    assert!(pages_of("/writer", None) >= 512 && pages_of("/rt", None) == 0, "{report}");

    rt.set("palloc.migrate", "1")?;
    assert_eq!(Map::PAPER.outside(&intruder.frames(&memory)?, &[0, 1, 2, 3]), 256);
    pagectl("verify /rt")?.is(0, &["exclusive frames of [\"/rt\"]: 0\n"]);
    Ok(())
}

#[test]
fn a_superblock_that_cannot_move_is_no_fault() -> Result<()> {
    let _machine = machine_with_map()?;
    Group::root().set("cgroup.subtree_control", "+memory")?;
    sh("mkfs.ext4 -qF -b 4096 /dev/ram0 8M; mkdir -p /tmp/disk; blockdev --flushbufs /dev/ram0")?;
    let mounter = Group::root().child("mounter", &[("palloc.bins", "1")])?;
    in_cgroups("echo $$ >mounter/cgroup.procs; mount /dev/ram0 /tmp/disk")?;
    let _mounted = Cleanup("umount /tmp/disk");
    mounter.set("palloc.bins", "")?;
    let settings = [("palloc.bins", "0-3"), ("palloc.exclusive", "1"), ("palloc.migrate", "1")];
    let rt = Group::root().child("rt", &settings)?;
    let _process = Parked::new(&rt, || Ok(Mapping::filled(MIB, 1)?))?;
    rt.set("palloc.migrate", "1")?;
    pagectl("verify /rt")?.is(0, &["with a file system's buffers"]);
    Ok(())
}
