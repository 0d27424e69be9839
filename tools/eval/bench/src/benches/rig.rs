// SPDX-License-Identifier: GPL-2.0-only
//! How fast memrig itself is.

use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{ensure, Context, Result};
use serde_json::Value;

use crate::harness::{Bench, Goal, Harness, Kernel, Report};

pub const BENCH: Bench = Bench { name: "rig", about: "the speed of memrig itself", host, guest };

const METHOD: &str = "Millions of guest accesses in a second of the host's time, with one CPU on \
    stock Linux. QEMU alone is the same program without the rig.";

const SPEED: &str = "under memrig";

/// In the order of their sections.
const PROGRAMS: [&str; 3] = ["gzip", "bandwidth", "latency"];
const LINES: f64 = (16 << 20) as f64 / 64.0;

/// Runs a workload, and returns one number of its result.
fn workload(name: &str, passes: u32, key: &str) -> Result<f64> {
    let arguments = [name, "--size", "16M", "--mark", "--passes", &passes.to_string()];
    let output = Command::new("pagewright-workload").args(arguments).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice::<Value>(&output.stdout)?[key].as_f64().context("no result")
}

/// Returns the seconds that each program's section took.
fn guest(_: &[String]) -> Result<Value> {
    let text: String = (0..200_000).map(|number| format!("{number}\n")).collect();
    std::fs::write("/tmp/numbers", text)?;
    let start = Instant::now();
    memrig::Mark::Start.emit();
    let status =
        Command::new("gzip").args(["-c", "/tmp/numbers"]).stdout(Stdio::null()).status()?;
    memrig::Mark::End.emit();
    ensure!(status.success(), "gzip ended with {status}");
    let gzip = start.elapsed().as_secs_f64();
    let bandwidth = 80.0 * LINES * 64.0 / 1e6 / workload("bandwidth", 80, "megabytes_per_second")?;
    let latency = 8.0 * LINES * workload("latency", 8, "ns_per_access")? / 1e9;
    Ok([gzip, bandwidth, latency].into())
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    for _ in harness.runs() {
        let options = ["--cpus", "1"];
        let alone: [f64; 3] = harness.guest(Kernel::Stock, &options).run(&[])?;
        let (_, rig) = harness.guest(Kernel::Stock, &options).rigged::<Value>(&[])?;
        ensure!(rig.sections.len() == PROGRAMS.len(), "a section is missing");
        for ((program, section), alone) in PROGRAMS.into_iter().zip(rig.sections).zip(alone) {
            let millions = section.total.accesses as f64 / 1e6;
            report.record(program, SPEED, millions / section.host_seconds);
            report.record(program, "per second of host CPU", millions / section.host_cpu_seconds);
            report.record(program, "QEMU alone", millions / alone);
        }
    }
    for program in PROGRAMS {
        let what = format!("{program}: million accesses a second");
        report.target(&what, report.median(program, SPEED)?, Goal::AtLeast(10.0));
    }
    Ok(report)
}
