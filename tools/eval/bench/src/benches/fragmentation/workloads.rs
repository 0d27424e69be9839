// SPDX-License-Identifier: GPL-2.0-only
//! The guest's half: three ways to make the kernel outgrow its pageblocks.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command};

use anyhow::{bail, ensure, Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use witness::{Group, Mapping, Random, MIB, PAGE};

use crate::measure::{mark, sh};

const DIRECTORY: &str = "/tmp/work";
const HUGE_PAGE: usize = 2 * MIB;

#[derive(Debug, Deserialize, Serialize)]
pub struct Outcome {
    pub tainted: f64,
    pub floor: f64,
    pub under_load: f64,
    pub at_rest: f64,
    pub migrated: f64,
    /// Allocation failures that the kernel logged, and OOM kills.
    pub failures: f64,
}

/// The guest's memory.
pub fn memory(workload: &str) -> &'static str {
    match workload {
        "ageing" => "1G",
        "files" => "512M",
        _ => "160M",
    }
}

fn vmstat(key: &str) -> Result<f64> {
    Ok(Group::existing("/proc").counter("vmstat", key)? as f64)
}

/// Free and total memory, in bytes.
fn ram() -> (usize, usize) {
    // SAFETY: all zeros is a valid `sysinfo`, which the call fills in.
    let info = unsafe {
        let mut info: libc::sysinfo = std::mem::zeroed();
        libc::sysinfo(&mut info);
        info
    };
    (info.freeram as usize, info.totalram as usize)
}

/// Faults once in each of `count` huge pages' worth of addresses.
fn huge_faults(count: usize) -> Result<Mapping> {
    let mapping = Mapping::anonymous(count * HUGE_PAGE)?;
    mapping.advise(libc::MADV_HUGEPAGE)?;
    (0..count).for_each(|i| mapping.write(i * HUGE_PAGE / PAGE, 1));
    Ok(mapping)
}

/// Anonymous memory fills all but 96 MiB, and yields in holes of 1 to 8 pages while 200,000 empty
/// tmpfs files are made.
fn ageing(random: &mut Random) -> Result<Mapping> {
    const SPARE: usize = 96 * MIB;
    let memory = Mapping::anonymous((ram().0 - SPARE) / PAGE * PAGE)?;
    memory.advise(libc::MADV_NOHUGEPAGE)?;
    memory.fill(1);
    for directory in (0..2000).map(|i| Path::new(DIRECTORY).join(i.to_string())) {
        fs::create_dir(&directory)?;
        for name in 0..100 {
            File::create(directory.join(name.to_string()))?;
        }
        // Freed pages show only once they leave the per-CPU list, hence the limit.
        for _ in 0..(SPARE.saturating_sub(ram().0) / (4 * PAGE)).min(16) {
            let (first, count) = (random.below(memory.pages() - 8), 1 + random.below(8));
            memory.advise_pages(first, count, libc::MADV_DONTNEED)?;
        }
    }
    Ok(memory)
}

/// Files of 1 to 31 KiB, to 150% of RAM. Twenty times, a sixteenth of RAM is faulted in anew.
fn files(random: &mut Random) -> Result<Mapping> {
    let (total, bytes) = (ram().1, [7; 32 << 10]);
    let mut huge = Mapping::anonymous(PAGE)?;
    for directory in (0..20).map(|i| Path::new(DIRECTORY).join(i.to_string())) {
        fs::create_dir(&directory)?;
        let mut written = 0;
        while written < total * 3 / 2 / 20 {
            let len = (1 + random.below(31)) << 10;
            fs::write(directory.join(written.to_string()), &bytes[..len])?;
            written += len;
        }
        drop(huge);
        huge = huge_faults(total / 16 / HUGE_PAGE)?;
    }
    Ok(huge)
}

/// A debug build of Linux's device tree compiler, four files at a time, with eight huge faults
/// after each.
fn compile(linux: &str) -> Result<Mapping> {
    let dtc = Path::new(linux).join("scripts/dtc");
    let mut sources = Vec::new();
    for directory in [dtc.clone(), dtc.join("libfdt")] {
        for entry in fs::read_dir(&directory).with_context(|| directory.display().to_string())? {
            sources.push(entry?.path());
        }
    }
    let wanted = |name: &str| {
        name.ends_with(".c") && !["yamltree.c", "fdtget.c", "fdtput.c"].contains(&name)
    };
    sources.retain(|path| path.file_name().and_then(|name| name.to_str()).is_some_and(wanted));
    sources.sort();

    let (mut jobs, mut huge) = (VecDeque::<Child>::new(), Mapping::anonymous(PAGE)?);
    while !sources.is_empty() || !jobs.is_empty() {
        if let Some(source) = (jobs.len() < 4).then(|| sources.pop()).flatten() {
            let mut cc = Command::new("cc");
            cc.args(["-g", "-c", "-DNO_YAML", "-I"]).arg(dtc.join("libfdt")).arg(source);
            jobs.push_back(cc.current_dir(DIRECTORY).spawn().context("starting cc")?);
        } else if let Some(mut job) = jobs.pop_front() {
            ensure!(job.wait()?.success(), "the compile failed");
            drop(huge);
            huge = huge_faults(8)?;
        }
    }
    Ok(huge)
}

/// Tainted blocks and the floor, with the per-CPU lists made as short as Linux allows.
fn taint() -> Result<(f64, f64)> {
    let knob = "/proc/sys/vm/percpu_pagelist_high_fraction";
    let frag: Value = serde_json::from_str(&sh(&format!(
        "echo 1000000 >{knob}; pagectl frag >/dev/null; pagectl --json frag; echo 0 >{knob}"
    ))?)?;
    frag["tainted"].as_f64().zip(frag["floor"].as_f64()).context("pagectl frag gave no counts")
}

/// Reserves as many huge pages as three attempts find.
fn huge_at_rest() -> Result<f64> {
    let script = "cd /proc/sys/vm; for attempt in 1 2 3; do echo 100000 >nr_hugepages; done; \
        read -r count </sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages; \
        echo 0 >nr_hugepages; echo $count";
    Ok(sh(script)?.trim().parse()?)
}

pub fn run(arguments: &[String]) -> Result<Value> {
    let [workload, policy, seed, linux] = arguments else { bail!("expected four arguments") };
    if policy != "stock" {
        ensure!(Group::root().get("palloc.fallback")? == *policy, "{policy} is not in force");
    }
    fs::create_dir(DIRECTORY)?;
    // Linux leaves THP off in a small machine.
    fs::write("/sys/kernel/mm/transparent_hugepage/enabled", "always")?;
    sh(&match workload.as_str() {
        "ageing" => format!("mount -t tmpfs -o nr_inodes=0 work {DIRECTORY}"),
        _ => format!("mkfs.ext4 -q -E lazy_itable_init=0 /dev/vda; mount /dev/vda {DIRECTORY}"),
    })?;
    let mut random = Random(seed.parse()?);
    let (migrated, mut huge) = (vmstat("pgmigrate_success")?, vmstat("thp_fault_alloc")?);

    mark();
    let load = match workload.as_str() {
        "ageing" => ageing(&mut random),
        "files" => files(&mut random),
        _ => compile(linux),
    }?;
    mark();

    let migrated = vmstat("pgmigrate_success")? - migrated;
    let mut under_load = vmstat("thp_fault_alloc")? - huge;
    let (tainted, floor) = taint()?;
    if workload == "ageing" {
        // Faults during the run would have compacted the holes away.
        huge = vmstat("thp_fault_alloc")?;
        huge_faults(32)?;
        under_load = vmstat("thp_fault_alloc")? - huge;
    }
    let failures =
        sh("dmesg")?.matches("page allocation failure").count() as f64 + vmstat("oom_kill")?;
    drop(load);
    sh("sync")?;
    let at_rest = huge_at_rest()?;
    Ok(serde_json::to_value(Outcome { tainted, floor, under_load, at_rest, migrated, failures })?)
}
