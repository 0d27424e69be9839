// SPDX-License-Identifier: GPL-2.0-only
//! Bins that are whole NUMA nodes.
// boot: --memory 512M --nodes 4 --cpus 4 --append nokaslr

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

/// Each node has two bins.
const MAP: Map = Map(&[&[12], &[27], &[28]]);
const NODE_2: [usize; 2] = [4, 5];

#[test]
fn others_pages_are_moved_to_other_nodes() -> Result<()> {
    under_both_lrus(|| {
        let scene = Scene::new(MAP, &NODE_2)?;
        let mut others = Parked::new(&Group::root(), || {
            set_policy(libc::MPOL_INTERLEAVE, 0b1111)?;
            Ok(Mapping::filled(200 * MIB, 2)?)
        })?;
        ensure!(!is_killed_for(&scene, 96 * MIB)? && others.0.is_running());
        ensure!(scene.counter("palloc.events", "outside")? == 0);
        Ok(())
    })
}

#[test]
fn bins_that_a_cpuset_rules_out_are_refused() -> Result<()> {
    let scene = Scene::new(MAP, &[0, 1])?;
    let _cpuset = Cleanup::after(
        "echo +cpuset >/sys/fs/cgroup/cgroup.subtree_control; echo 0 >/sys/fs/cgroup/test/cpuset.mems",
        "echo -cpuset >/sys/fs/cgroup/cgroup.subtree_control",
    )?;
    ensure!(errno(scene.try_set("palloc.bins", "4-5")) == libc::ENOSPC);
    ensure!(last_error().contains("no memory on nodes 0, to which its cpuset"), "{}", last_error());
    ensure!(scene.get("palloc.bins")? == "0-1");

    // A cpuset's own write cannot be refused, so its pages go outside and the cause is given.
    scene.set("cpuset.mems", "3")?;
    ensure!(scene.get("palloc.capacity")? == "0");
    in_child(&scene, || {
        let mapping = Mapping::filled(MIB, 1)?;
        ensure!(MAP.outside(&mapping.frames()?, &[6, 7]) == 0);
        Ok(())
    })?;
    ensure!(scene.counter("palloc.events", "outside")? >= 256);
    ensure!(scene.counter("palloc.events", "node_conflict")? > 0);
    eventually("the cause is given", || Ok(last_error().contains("have no memory on nodes 3")))
}

#[test]
fn bins_outrank_a_memory_policy_that_rules_them_out() -> Result<()> {
    let scene = Scene::new(MAP, &NODE_2)?;
    in_child(&scene, || {
        set_policy(libc::MPOL_BIND, 0b10)?;
        ensure!(scene.outside(&Mapping::filled(MIB, 1)?.frames()?) == 0);
        Ok(())
    })?;
    ensure!(scene.counter("palloc.events", "node_conflict")? > 0);
    eventually("the cause is logged", || Ok(sh("dmesg")?.contains("have no memory on nodes 1")))
}
