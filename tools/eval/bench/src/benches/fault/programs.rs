// SPDX-License-Identifier: GPL-2.0-only
//! Real programs inside an exclusive group, and beside one.

use std::fs;

use anyhow::{Context, Result};
use serde_json::Value;

use super::setting::{BESIDE, INSIDE, STOCK};
use super::MACHINE;
use crate::harness::{Goal, Harness, Report};
use crate::measure::instructions;
use crate::programs::{self, PROGRAMS};

const CHOSEN: [&str; 3] = ["gcc", "sqlite3", "python3"];

pub fn host(harness: &Harness, report: &mut Report) -> Result<()> {
    let row = |setting: &str| format!("{setting}, million instructions");
    for setting in harness.runs().flat_map(|_| [STOCK, INSIDE, BESIDE]) {
        let guest = harness.guest(setting.kernel(), &[&["--icount"], &MACHINE[..]].concat());
        let counts: Vec<f64> = guest.run(&["programs", setting.name])?;
        for (program, count) in CHOSEN.into_iter().zip(counts) {
            report.record(&row(setting.name), program, count / 1e6);
        }
    }
    for (setting, program) in
        [INSIDE, BESIDE].into_iter().flat_map(|it| CHOSEN.map(|program| (it.name, program)))
    {
        let ratio = report.ratio(&row(setting), &row(STOCK.name), program)?;
        report.target(&format!("{setting}: {program} over stock's"), ratio, Goal::AtMost(1.02));
    }
    Ok(())
}

pub fn guest() -> Result<Value> {
    fs::write("/sys/kernel/mm/transparent_hugepage/enabled", "never")?;
    programs::prepare()?;
    let count = |name: &str| -> Result<u64> {
        let (_, words) = PROGRAMS.iter().find(|it| it.0 == name).context("no such program")?;
        // This run waits for the program's files, and the clock would count that.
        programs::run(words, &[])?;
        let start = instructions();
        (0..2).try_for_each(|_| programs::run(words, &[]).map(drop))?;
        Ok((instructions() - start) / 2)
    };
    Ok(CHOSEN.into_iter().map(count).collect::<Result<Vec<_>>>()?.into())
}
