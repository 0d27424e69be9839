// SPDX-License-Identifier: GPL-2.0-only
//! pagectl against the real kernel.
// boot: --memory 256M --nodes 2

mod apply;
mod doctor;
mod room;
mod run;
mod verify;
mod wear;

use anyhow::Result;
use guest_tests::*;
use serde_json::Value;
use witness::*;

/// Sets the paper's map. When the result is dropped, every cgroup is emptied and removed.
fn machine_with_map() -> Result<Cleanup> {
    machine().set("bank_map", &Map::PAPER.text())?;
    Ok(Cleanup(
        "cd /sys/fs/cgroup; for group in */; do [ ! -d \"$group\" ] || echo 1 >\"$group/cgroup.kill\"; done
        until find . -mindepth 1 -depth -type d -delete 2>/dev/null; do sleep 0.05; done
        echo -memory -cpuset >cgroup.subtree_control; echo 1 >/sys/kernel/mm/palloc/enabled",
    ))
}

/// Runs a script in the root cgroup's directory.
fn in_cgroups(script: &str) -> Result<String> {
    sh(&format!("cd {CGROUP_ROOT}; {script}"))
}

fn groups() -> Result<u64> {
    Group::root().counter("cgroup.stat", "nr_descendants")
}

#[test]
fn the_kernel_reduces_each_published_map_to_its_listed_bins() -> Result<()> {
    let bins = |preset: &Value| {
        machine().set("bank_map", preset["functions"].as_str().unwrap()).unwrap();
        machine().get("nr_bins").unwrap()
    };
    let found: Vec<String> =
        pagectl_json("map list")?.as_array().unwrap().iter().map(bins).collect();
    assert_eq!(found.join(" "), "16 16 16 16 16 32 8 16 16 4 16");
    pagectl("map set pi5")?.is(0, &["SDRAM_BANKLOW=4 (not the firmware's default)"]);
    Ok(())
}

#[test]
fn status_and_metrics_show_where_memory_is_used() -> Result<()> {
    let scene = Scene::new(Map::PAPER, &[6, 7])?;
    let odd = scene.child("a\"b\\c", &[("palloc.bins", "6")])?;
    let used = || -> Result<u64> {
        Ok(pagectl_json("status")?["bins"][6]["used_bytes"].as_u64().unwrap())
    };
    let before = used()?;
    let _held = Parked::new(&odd, || Ok(Mapping::filled(6 * MIB, 1)?))?;
    assert!(used()? > before + 5 * MIB as u64);
    pagectl("status")?.is(0, &["bins.effective      6"]);
    pagectl("metrics")?.is(0, &["\npagewright_events_oom_total{cgroup=\"/test/a\\\"b\\\\c\"} 0\n"]);
    Ok(())
}

#[test]
fn detect_prints_no_map_under_a_hypervisor() -> Result<()> {
    pagectl("map detect")?.is(2, &["pagectl: no map: under a hypervisor"]);
    Ok(())
}
