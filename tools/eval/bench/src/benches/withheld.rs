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
    pages are the misses. Where memory is short, a figure is the mean over seven machines of 244 to \
    268 MiB.";

const HOT: usize = 16 * MIB;
const STREAM: usize = 384 * MIB;
const ROUND: usize = 32 * MIB;
/// With a few MiB more or less, Linux ages the hot file at another moment, and stock's own misses
/// change several times over. So no one size says which kernel does better.
const SIZES: &[usize] = &[244, 248, 252, 256, 260, 264, 268];
/// A name, the swappiness, the MiB of anonymous memory, and those of each machine.
const LOADS: [(&str, &str, usize, &[usize]); 2] =
    [("room to spare", "0", 32, &[256]), ("short of memory", "60", 128, SIZES)];

#[derive(Serialize, Deserialize)]
struct Outcome {
    withheld_bytes: usize,
    available_kib: usize,
    misses: usize,
    swapped: u64,
}

/// Boots Pagewright with this many MiB, and then stock with what that left to the root.
fn pair(harness: &Harness, lru: &str, load: &str, memory: usize) -> Result<[Outcome; 2]> {
    let boot = |kernel, name, memory: usize| -> Result<Outcome> {
        let options = ["--memory", &format!("{memory}M"), "--disk", "64M", "--disk", "256M"];
        harness.guest(kernel, &options).run(&[name, lru, load])
    };
    let ours = boot(Kernel::Pagewright, "exclusive", memory)?;
    let stock = || boot(Kernel::Stock, "stock", memory - (ours.withheld_bytes + MIB / 2) / MIB);
    // Now and then stock kills the workload, which leaves nothing to compare with.
    let stock = stock().inspect_err(|error| eprintln!("stock: {error:#}")).or_else(|_| stock())?;
    Ok([ours, stock])
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    let cases = || LRUS.into_iter().flat_map(|lru| LOADS.map(|load| (lru, load)));
    for _ in harness.runs() {
        for ((lru_name, lru), (load, .., sizes)) in cases() {
            let pairs = sizes.iter().map(|&memory| pair(harness, lru, load, memory));
            let pairs = pairs.collect::<Result<Vec<_>>>()?;
            for (side, name) in ["exclusive", "stock"].into_iter().enumerate() {
                let row = format!("{lru_name}, {load}, {name}");
                let outcomes = || pairs.iter().map(|pair| &pair[side]);
                let mean = |figure: fn(&Outcome) -> f64| {
                    outcomes().map(figure).sum::<f64>() / pairs.len() as f64
                };
                report.record(&row, "MemAvailable, KiB", mean(|it| it.available_kib as f64));
                report.record(&row, "misses", mean(|it| it.misses as f64));
                report.record(&row, "swapped", mean(|it| it.swapped as f64));
                outcomes()
                    .for_each(|it| report.record(&row, "one boot's misses", it.misses as f64));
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
    let Some(&(_, swappiness, mebibytes, _)) = LOADS.iter().find(|it| it.0 == load) else {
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
