// SPDX-License-Identifier: GPL-2.0-only
//! The cost of a page, from its fault to its share of `munmap`.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{bail, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use witness::{Mapping, MIB, PAGE};

use super::setting::{Setting, BESIDE, PLACED, STOCK, UNPLACED};
use super::MACHINE;
use crate::harness::{Goal, Harness, Report};
use crate::measure::{instructions, others_instructions};

/// The milliseconds after each pass. Per-CPU lists outlast the short pauses, and not the long one.
const PAUSES: [u64; 6] = [200, 200, 200, 200, 4000, 1000];

/// What the mapping may have.
const SMALL: &str = "4 KiB pages";
const HUGE: &str = "huge pages allowed";
const MULTI_SIZE: &str = "16-64 KiB folios on";

#[derive(Serialize, Deserialize)]
struct Cost {
    passes: Vec<f64>,
    p999: u64,
    max: u64,
}

pub fn host(harness: &Harness, report: &mut Report) -> Result<()> {
    let small = UNPLACED.into_iter().chain(PLACED).map(|it| (it, it.mebibytes(), SMALL));
    let others =
        [(STOCK, 32, SMALL), (STOCK, 128, HUGE), (BESIDE, 128, HUGE), (BESIDE, 128, MULTI_SIZE)];
    let rows: Vec<_> = small.chain(others).collect();
    let name = |(setting, size, folios): (Setting, usize, &str)| {
        format!("{}, {size} MiB, {folios}", setting.name)
    };
    for &row in harness.runs().flat_map(|_| &rows) {
        let (setting, size, folios) = row;
        let guest = harness.guest(setting.kernel(), &[&["--icount"], &MACHINE[..]].concat());
        let Cost { passes, p999, max } =
            guest.run(&["pages", setting.name, &size.to_string(), folios])?;
        let mean = |passes: &[f64]| passes.iter().sum::<f64>() / passes.len() as f64;
        for (column, value) in [
            ("mean", mean(&passes)),
            ("first pass", passes[0]),
            ("next four", mean(&passes[1..5])),
            ("after 4 s", passes[5]),
            ("p99.9", p999 as f64),
            ("max", max as f64),
        ] {
            report.record(&name(row), column, value);
        }
    }
    for row in rows
        .into_iter()
        .filter(|(setting, _, folios)| setting.name != STOCK.name && *folios == SMALL)
    {
        let stock = report.median(&name((STOCK, row.1, SMALL)), "mean")?;
        let mean = report.median(&name(row), "mean")?;
        report.record(&name(row), "over stock", mean / stock);
        let goal = Goal::AtMost(row.0.goal(stock));
        report.target(&format!("{}: added instructions", row.0.name), mean - stock, goal);
    }
    report.plot("mean", "Instructions to fault a page in and free it", "mean")?;
    report.plot("tail", "Instructions in a slow fault", "p99.9")
}

pub fn guest(setting: Setting, arguments: &[String]) -> Result<Value> {
    let [size, folios] = arguments else { bail!("expected a size and what folios to allow") };
    let size = size.parse::<usize>()? * MIB;
    for kib in [16, 32, 64].into_iter().filter(|_| folios == MULTI_SIZE) {
        fs::write(
            format!("/sys/kernel/mm/transparent_hugepage/hugepages-{kib}kB/enabled"),
            "always",
        )?;
    }
    // Filled, so that storing a sample never faults.
    let mut faults = vec![u64::MAX; PAUSES.len() * size / PAGE];
    let mut passes = Vec::new();
    // Lets the kernel's threads finish what filling the cache gave them to do.
    sleep(Duration::from_secs(1));
    for (samples, pause) in faults.chunks_mut(size / PAGE).zip(PAUSES) {
        let mapping = Mapping::anonymous(size)?;
        if folios == SMALL {
            mapping.advise(libc::MADV_NOHUGEPAGE)?;
        }
        // The clock also counts whatever else runs on the one CPU.
        for (page, sample) in samples.iter_mut().enumerate() {
            let start = instructions();
            mapping.write(page, 1);
            *sample = instructions() - start;
        }
        let others = others_instructions()?;
        setting.check(&mapping)?;
        let start = instructions();
        drop(mapping);
        let freeing = instructions() - start;
        sleep(Duration::from_millis(pause));
        let background = others_instructions()?.saturating_sub(others);
        passes.push(
            (samples.iter().sum::<u64>() + freeing + background) as f64 / samples.len() as f64,
        );
    }
    faults.sort_unstable();
    let (p999, max) = (faults[faults.len() * 999 / 1000], faults[faults.len() - 1]);
    Ok(serde_json::to_value(Cost { passes, p999, max })?)
}
