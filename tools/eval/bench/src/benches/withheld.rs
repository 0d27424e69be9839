// SPDX-License-Identifier: GPL-2.0-only
//! What an idle exclusive group costs everyone else, beside a stock machine with that much less RAM.

use std::fs;

use anyhow::{bail, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use witness::{machine, Group, Map, Mapping, SparseFile, MIB, PAGE};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};
use crate::measure::{meminfo_kib, mount_disk, sh, LRUS};

pub const BENCH: Bench = Bench {
    name: "withheld",
    about: "the root's cache misses and swapping beside an idle exclusive group",
    host,
    guest,
};

const METHOD: &str = "Pages, in a guest with two CPUs. Pagewright has 256 MiB and an idle group with \
    4 of 16 bins to itself; stock has 256 MiB less that group's palloc.capacity. The root holds idle \
    anonymous memory, streams 384 MiB, and after each 32 MiB rereads a 16 MiB file, whose missing \
    pages are the misses.";

const MEMORY_MIB: usize = 256;
const HOT: usize = 16 * MIB;
const STREAM: usize = 384 * MIB;
const ROUND: usize = 32 * MIB;
/// A name, the swappiness, and the MiB of anonymous memory.
const LOADS: [(&str, &str, usize); 2] =
    [("room to spare", "0", 32), ("short of memory", "60", 128)];

#[derive(Serialize, Deserialize)]
struct Outcome {
    withheld_bytes: usize,
    available_kib: usize,
    misses: usize,
    swapped: u64,
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    let cases = || LRUS.into_iter().flat_map(|lru| LOADS.map(|load| (lru, load)));
    for _ in harness.runs() {
        for ((lru_name, lru), (load, ..)) in cases() {
            let mut memory = MEMORY_MIB;
            for (kernel, name) in [(Kernel::Pagewright, "exclusive"), (Kernel::Stock, "stock")] {
                let options =
                    ["--memory", &format!("{memory}M"), "--disk", "64M", "--disk", "256M"];
                let outcome: Outcome = harness.guest(kernel, &options).run(&[name, lru, load])?;
                let row = format!("{lru_name}, {load}, {name}");
                report.record(&row, "MemAvailable, KiB", outcome.available_kib as f64);
                report.record(&row, "misses", outcome.misses as f64);
                report.record(&row, "swapped", outcome.swapped as f64);
                memory -= (outcome.withheld_bytes + MIB / 2) / MIB;
            }
        }
    }
    for ((lru, _), (load, ..)) in cases() {
        for column in ["misses", "swapped"] {
            let [ours, stock] = ["exclusive", "stock"]
                .map(|name| report.median(&format!("{lru}, {load}, {name}"), column));
            // Both are often 0.
            let ratio = (ours? + 1.0) / (stock? + 1.0);
            report.target(
                &format!("{lru}, {load}: {column} over stock's"),
                ratio,
                Goal::AtMost(1.05),
            );
        }
    }
    Ok(report)
}

fn guest(arguments: &[String]) -> Result<Value> {
    let [kernel, lru, load] = arguments else { bail!("expected a kernel, an LRU and a load") };
    let Some(&(_, swappiness, mebibytes)) = LOADS.iter().find(|it| it.0 == load) else {
        bail!("no such load")
    };
    fs::write("/sys/kernel/mm/lru_gen/enabled", lru)?;
    fs::write("/proc/sys/vm/swappiness", swappiness)?;
    let disk = mount_disk()?;
    let (mut group, mut withheld_bytes) = (None, 0);
    if kernel != "stock" {
        machine().set("bank_map", &Map::PAPER.text())?;
        let settings = [("palloc.bins", "0-3"), ("palloc.exclusive", "1"), ("palloc.migrate", "1")];
        let idle = group.insert(Group::root().child("idle", &settings)?);
        withheld_bytes = idle.get("palloc.capacity")?.parse()?;
    }
    sh("mkswap -q /dev/vdb; swapon /dev/vdb; echo 3 >/proc/sys/vm/drop_caches")?;
    let available_kib = meminfo_kib("MemAvailable:")?;

    let _idle = Mapping::filled(mebibytes * MIB, 1)?;
    let (hot, stream) = (SparseFile::new(disk, HOT)?, SparseFile::new(disk, STREAM)?);
    (0..3).try_for_each(|_| hot.read())?;
    let mut misses = 0;
    for first in (0..stream.pages()).step_by(ROUND / PAGE) {
        stream.read_pages(first..first + ROUND / PAGE)?;
        misses += hot.missing()?;
        hot.read()?;
    }
    let swapped = Group::existing("/proc").counter("vmstat", "pswpout")?;
    Ok(serde_json::to_value(Outcome { withheld_bytes, available_kib, misses, swapped })?)
}
