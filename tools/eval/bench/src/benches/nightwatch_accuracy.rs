// SPDX-License-Identifier: GPL-2.0-only
//! How often NightWatch's prediction agrees with a pattern's label.

use std::process::Command;

use anyhow::{ensure, Result};
use nightwatch_workloads::{CACHE_MAP, PATTERNS};
use serde_json::Value;
use witness::machine;

use crate::harness::{Bench, Goal, Harness, Kernel, Report};

pub const BENCH: Bench = Bench {
    name: "nightwatch-accuracy",
    about: "NightWatch's predictions on labelled access patterns",
    host,
    guest,
};

const METHOD: &str = "Each pattern runs on five generations of chunks from one call site, under \
    --icount, with a 1 MiB cache map. Labels come from a model of that cache: a polluter has a \
    miss rate of 0.9 or more. A prediction is how smaps shows a chunk of generations 2 to 5 when \
    malloc returns it. Settings are the defaults, and the first generation lives for 2.4 s.";

const RIGHT: &str = "predicted right, %";
const RESTRICTED: &str = "restricted at death, %";

/// For each pattern, the shares that were restricted at birth and at death.
fn guest(_: &[String]) -> Result<Value> {
    machine().set("cache_map", &CACHE_MAP.text())?;
    let mut shares = Vec::new();
    for pattern in PATTERNS {
        let output = Command::new("nightwatch-workload")
            .args(["pattern", pattern.name, "300"])
            .env("LD_PRELOAD", "libnightwatch.so")
            .output()?;
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success() && errors.is_empty(), "{}: {errors}", pattern.name);
        let line = String::from_utf8(output.stdout)?;
        shares.push(
            line.split_whitespace().skip(1).map(str::parse).collect::<Result<Vec<f64>, _>>()?,
        );
    }
    Ok(shares.into())
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    let (mut right, mut stuck) = (Vec::new(), 0);
    for _ in harness.runs() {
        let shares: Vec<(f64, f64)> = harness.guest(Kernel::Pagewright, &["--icount"]).run(&[])?;
        for (pattern, (at_birth, at_death)) in PATTERNS.iter().zip(shares) {
            let polluter = pattern.is_polluter();
            let row =
                format!("{} ({})", pattern.name, if polluter { "polluter" } else { "friendly" });
            let score = 100.0 * if polluter { at_birth } else { 1.0 - at_birth };
            report.record(&row, "modelled miss rate", pattern.miss_rate());
            report.record(&row, RIGHT, score);
            report.record(&row, RESTRICTED, 100.0 * at_death);
            right.push(score);
            stuck += u32::from(!polluter && at_death > 0.0);
        }
    }
    let mean = right.iter().sum::<f64>() / right.len() as f64;
    report.target(&format!("mean over all patterns and runs: {RIGHT}"), mean, Goal::AtLeast(95.5));
    report.target("runs that left a friendly chunk restricted", stuck.into(), Goal::AtMost(0.0));
    Ok(report)
}
