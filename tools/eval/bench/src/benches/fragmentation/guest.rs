// SPDX-License-Identifier: GPL-2.0-only
//! The guest's half: runs a workload, and counts what it leaves.

use std::fs;

use anyhow::{bail, ensure, Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use witness::{Group, Mapping, Random, MIB};

use super::containers;
use super::workloads::{self, huge_faults, DIRECTORY};
use crate::measure::{mark, sh};

#[derive(Debug, Deserialize, Serialize)]
pub struct Outcome {
    pub tainted: f64,
    pub floor: f64,
    pub under_load: f64,
    /// The hugetlb pages of the first attempt, and of three.
    pub at_rest: [f64; 2],
    pub migrated: f64,
    /// Allocation failures that the kernel logged, and OOM kills.
    pub failures: f64,
}

fn vmstat(key: &str) -> Result<f64> {
    Ok(Group::existing("/proc").counter("vmstat", key)? as f64)
}

/// Tainted blocks and the floor, with the per-CPU lists made as short as Linux allows.
fn taint() -> Result<(f64, f64)> {
    let knob = "/proc/sys/vm/percpu_pagelist_high_fraction";
    let frag: Value = serde_json::from_str(&sh(&format!(
        "echo 1000000 >{knob}; pagectl frag >/dev/null; pagectl --json frag; echo 0 >{knob}"
    ))?)?;
    frag["tainted"].as_f64().zip(frag["floor"].as_f64()).context("pagectl frag gave no counts")
}

/// Reserves as many huge pages as one attempt finds, and then two more.
fn huge_at_rest() -> Result<[f64; 2]> {
    let pool = Group::existing("/sys/kernel/mm/hugepages/hugepages-2048kB");
    // SAFETY: no memory changes. The attempts would otherwise evict this program.
    ensure!(unsafe { libc::mlockall(libc::MCL_CURRENT) } == 0, "mlockall failed");
    // An attempt can take the last free page, so this process keeps some to go on with.
    let ballast = [(); 3].map(|()| Mapping::filled(MIB, 1));
    let mut counts = Vec::new();
    for ballast in ballast {
        pool.set("nr_hugepages", "100000")?;
        drop(ballast?);
        counts.push(pool.get("nr_hugepages")?.parse()?);
    }
    pool.set("nr_hugepages", "0")?;
    Ok([counts[0], counts[2]])
}

pub fn run(arguments: &[String]) -> Result<Value> {
    let [workload, policy, defrag_mode, seed] = arguments else { bail!("expected four arguments") };
    let defrag_mode = defrag_mode == "1";
    if defrag_mode && workload != "late" {
        ensure!(Group::existing("/proc/sys/vm").get("defrag_mode")? == "1", "defrag_mode is off");
    }
    let has_holes = matches!(workload.as_str(), "ageing" | "late");
    if policy != "stock" && workload != "late" {
        ensure!(Group::root().get("palloc.fallback")? == *policy, "{policy} is not in force");
    }
    fs::create_dir(DIRECTORY)?;
    // These are Linux's defaults, except in a machine under 512 MiB, where both are `never`.
    let thp = Group::existing("/sys/kernel/mm/transparent_hugepage");
    thp.set("enabled", "always")?;
    thp.set("defrag", "madvise")?;
    sh(&if has_holes {
        format!("mount -t tmpfs -o nr_inodes=0 work {DIRECTORY}")
    } else {
        format!("mkfs.ext4 -q -E lazy_itable_init=0 /dev/vda; mount /dev/vda {DIRECTORY}")
    })?;
    if workload == "containers" {
        containers::prepare()?;
    }
    let mut random = Random(seed.parse()?);
    let (migrated, huge) = (vmstat("pgmigrate_success")?, vmstat("thp_fault_alloc")?);

    mark();
    let load = match workload.as_str() {
        "ageing" => workloads::ageing(&mut random),
        "late" => workloads::late(policy, defrag_mode, &mut random),
        "files" => workloads::files(&mut random),
        "sockets" => workloads::sockets(&mut random),
        _ => containers::run(&mut random),
    }?;
    mark();

    let migrated = vmstat("pgmigrate_success")? - migrated;
    let (tainted, floor) = taint()?;
    if has_holes {
        // Faults all through the run would have compacted the holes away.
        huge_faults(32)?;
    }
    let under_load = vmstat("thp_fault_alloc")? - huge;
    let failures =
        sh("dmesg")?.matches("page allocation failure").count() as f64 + vmstat("oom_kill")?;
    drop(load);
    sh("sync")?;
    let at_rest = huge_at_rest()?;
    Ok(serde_json::to_value(Outcome { tainted, floor, under_load, at_rest, migrated, failures })?)
}
