// SPDX-License-Identifier: GPL-2.0-only
//! How long a real-time task's faults take when the page cache has filled its frames.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{bail, ensure, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use witness::{machine, Child, Group, Map, Mapping, SparseFile, MIB};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};
use crate::measure::*;

pub const BENCH: Bench = Bench {
    name: "latency",
    about: "instructions in a real-time task's faults, once the page cache is full",
    host,
    guest,
};

const METHOD: &str =
    "Guest instructions per 4 KiB fault, counted by QEMU (--icount) on one CPU. A \
    SCHED_FIFO task in 4 of 16 bins touches 32 new pages each millisecond, 32 MiB in all. Before \
    that, either the root has read more than RAM holds, or the task has read more than its bins \
    hold. Background is what all other tasks and kernel threads ran meanwhile, for each page.";

const TOUCHED: usize = 32 * MIB;
const BURST: usize = 32;
const PERIOD: u64 = 1_000_000;
const BINS: [usize; 4] = [0, 1, 2, 3];
const CACHES: [&str; 2] = ["root's cache", "own cache"];
const STOCK: &str = "stock";
/// A name, the map, and `palloc.exclusive`.
const SETTINGS: [(&str, Map, &str); 4] = [
    ("single bits", Map::PAPER, "0"),
    ("single bits, exclusive", Map::PAPER, "1"),
    ("XOR", Map::HASWELL, "0"),
    ("XOR, exclusive", Map::HASWELL, "1"),
];

#[derive(Serialize, Deserialize)]
struct Latency {
    mean: f64,
    p999: u64,
    max: u64,
    background: f64,
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    let mut measure =
        |place: &str, memory: &str, lru: &str, cache: &str, setting: &str| -> Result<()> {
            let kernel = if setting == STOCK { Kernel::Stock } else { Kernel::Pagewright };
            let guest = harness.guest(kernel, &["--icount", "--memory", memory, "--disk", "64M"]);
            let latency: Latency = guest.run(&[lru, cache, setting])?;
            let row = format!("{place}, {cache}, {setting}");
            report.record(&row, "mean", latency.mean);
            report.record(&row, "p99.9", latency.p999 as f64);
            report.record(&row, "max", latency.max as f64);
            report.record(&row, "background", latency.background);
            Ok(())
        };
    for _ in harness.runs() {
        for (name, lru) in LRUS {
            for cache in CACHES {
                for setting in [STOCK].into_iter().chain(SETTINGS.map(|setting| setting.0)) {
                    measure(name, "256M", lru, cache, setting)?;
                }
            }
        }
        for (size, memory) in [("1 GiB", "1G"), ("10 GiB", "10G")] {
            measure(size, memory, LRUS[0].1, CACHES[0], SETTINGS[0].0)?;
        }
    }
    for (name, _) in LRUS {
        for cache in CACHES {
            for (setting, ..) in SETTINGS {
                let [row, stock] = [setting, STOCK].map(|it| format!("{name}, {cache}, {it}"));
                for (column, bound) in [("mean", 1.1), ("p99.9", 1.5)] {
                    let ratio = report.ratio(&row, &stock, column)?;
                    report.target(
                        &format!("{row}: {column} over stock's"),
                        ratio,
                        Goal::AtMost(bound),
                    );
                }
            }
        }
    }
    let [large, small] =
        ["10", "1"].map(|size| format!("{size} GiB, {}, {}", CACHES[0], SETTINGS[0].0));
    report.target(
        "max at 10 GiB over 1 GiB",
        report.ratio(&large, &small, "max")?,
        Goal::AtMost(1.0),
    );
    report.plot("tail", "Instructions in a slow fault, with the page cache full", "p99.9")?;
    Ok(report)
}

fn touch(mapping: &Mapping) -> Result<Latency> {
    // Filled, so that storing a sample never faults.
    let mut faults = vec![u64::MAX; mapping.pages()];
    let others = others_instructions()?;
    for (burst, samples) in faults.chunks_mut(BURST).enumerate() {
        let next = instructions() + PERIOD;
        for (sample, page) in samples.iter_mut().zip(burst * BURST..) {
            let start = instructions();
            mapping.write(page, 1);
            *sample = instructions() - start;
        }
        sleep(Duration::from_nanos(next.saturating_sub(instructions())));
    }
    let background = others_instructions()?.saturating_sub(others) as f64 / faults.len() as f64;
    faults.sort_unstable();
    Ok(Latency {
        mean: faults.iter().sum::<u64>() as f64 / faults.len() as f64,
        p999: faults[faults.len() * 999 / 1000],
        max: faults[faults.len() - 1],
        background,
    })
}

fn guest(arguments: &[String]) -> Result<Value> {
    let [lru, cache, setting] = arguments else { bail!("expected an LRU, a cache and a setting") };
    fs::write("/sys/kernel/mm/lru_gen/enabled", lru)?;
    fs::write("/sys/kernel/mm/transparent_hugepage/enabled", "never")?;
    let (disk, root) = (mount_disk()?, Group::root());
    let placed = SETTINGS.iter().find(|it| it.0 == setting);
    let mut group = Group::root();
    if let Some((_, map, exclusive)) = placed {
        machine().set("bank_map", &map.text())?;
        group = root.child("rt", &[("palloc.bins", "0-3"), ("palloc.exclusive", exclusive)])?;
    }
    let (reader, eighths) = if cache == CACHES[0] { (&root, 9) } else { (&group, 3) };
    let file = SparseFile::new(disk, meminfo_kib("MemTotal:")? * 1024 / 8 * eighths)?;
    Child::spawn(|| reader.enter().and_then(|()| Ok(file.read()?)))?.join()?;

    group.enter()?;
    become_real_time()?;
    let mapping = Mapping::anonymous(TOUCHED)?;
    sleep(Duration::from_millis(300));
    let latency = touch(&mapping)?;
    let frames = mapping.frames()?;
    ensure!(
        placed.is_none_or(|(_, map, _)| map.outside(&frames, &BINS) == 0),
        "a page is misplaced"
    );
    Ok(serde_json::to_value(latency)?)
}
