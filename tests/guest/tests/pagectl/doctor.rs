// SPDX-License-Identifier: GPL-2.0-only
//! `doctor`.

use std::collections::BTreeSet;

use anyhow::Result;
use guest_tests::*;
use witness::*;

use crate::machine_with_map;

fn topics() -> Result<BTreeSet<String>> {
    let report = pagectl_json("doctor")?;
    Ok(report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["topic"].as_str().unwrap().into())
        .collect())
}

#[test]
fn it_doubts_a_map() -> Result<()> {
    let _machine = machine_with_map()?;
    for (map, status, doubt) in [
        ("", 1, "There is no bank map"),
        ("0x183000", 0, "write \"12; 13; 19; 20\""),
        ("12; 40", 0, "Bins 2-3 have no memory"),
        ("12; 13; 14", 0, "the preset pi4, which is for another machine"),
    ] {
        machine().set("bank_map", map)?;
        pagectl("doctor")?.is(status, &[doubt]);
    }
    Ok(())
}

#[test]
fn each_finding_goes_with_its_remedy() -> Result<()> {
    let _machine = machine_with_map()?;
    enable_thp()?;
    let rt = Group::root().child("rt", &[])?;
    let loose = Parked::new(&rt, || Ok(Mapping::filled(MIB, 1)?))?;
    let neighbour = Group::root().child("neighbour", &[("palloc.bins", "0")])?;
    let _intruder = Parked::new(&neighbour, || Ok(Mapping::filled(MIB, 1)?))?;
    neighbour.set("palloc.bins", "")?;
    rt.set("palloc.bins", "0-3")?;
    pagectl("doctor")?.is(1, &["is not exclusive"]);
    rt.set("palloc.exclusive", "1")?;
    assert_eq!(
        Vec::from_iter(topics()?),
        ["THP", "intruders", "libraries", "locking", "map", "placement"]
    );
    pagectl("doctor")?.is(1, &["libc.so.6", "hugepages-512kB/enabled"]);

    drop(loose);
    let _folios =
        Knob::set("/sys/kernel/mm/transparent_hugepage/hugepages-512kB/enabled", "always")?;
    drop(rt);
    let program = "import ctypes, subprocess; ctypes.CDLL(None).mlockall(3)
subprocess.run('echo $$ >/sys/fs/cgroup/cgroup.procs; exec pagectl doctor', shell=True, check=True)";
    std::fs::write("/tmp/locked.py", program)?;
    let copies = "--private-copies --copy $(/usr/bin/python3 -ISc 'import _ctypes; print(_ctypes.__file__)')";
    let outcome = pagectl(&format!(
        "run --bins 0-3 --exclusive {copies} -- /usr/bin/python3 -IS /tmp/locked.py"
    ))?;
    assert!(
        outcome.is(0, &[]).text.lines().step_by(2).all(|line| line.starts_with("warning (map)")),
        "{outcome:?}"
    );
    Ok(())
}

#[test]
fn it_finds_settings_that_are_not_in_force() -> Result<()> {
    let _machine = machine_with_map()?;
    apply("[groups.rt]\nbins = '0-3'\n", "")?.is(0, &[]);
    pagectl("doctor /tmp/config.toml")?.is(0, &[]);
    let rt = Group::existing("/sys/fs/cgroup/rt");
    rt.set("palloc.bins", "0")?;
    let _child = rt.child("child", &[("palloc.bins", "1")])?;
    machine().set("enabled", "0")?;
    pagectl("doctor /tmp/config.toml")?
        .is(1, &["is not in force", "which its parent \"/rt\" lacks", "Placement is off"]);
    Ok(())
}

#[test]
fn it_finds_nodes_that_clash_with_bins() -> Result<()> {
    let _machine = machine_with_map()?;
    machine().set("bank_map", "27")?;
    Group::root().set("cgroup.subtree_control", "+cpuset")?;
    let rt = Group::root().child("rt", &[("palloc.bins", "1")])?;
    pagectl("doctor")?.is(0, &["only on nodes 1"]);
    rt.set("cpuset.mems", "0")?;
    pagectl("doctor")?.is(1, &["allows no node that has its frames"]);
    Ok(())
}
