// SPDX-License-Identifier: GPL-2.0-only
//! What each fallback policy leaves of the huge pages, and what it costs.
//!
//! `WORKLOADS` and `POLICIES` choose part of the matrix, and `BOOTS` the boots of each cell.

mod workloads;

use std::env;
use std::process::Command;

use anyhow::{ensure, Context, Result};

use crate::harness::{checkout, chosen, Bench, Goal, Harness, Kernel, Lockwatch, Report, Watched};
use workloads::Outcome;

pub const BENCH: Bench = Bench {
    name: "fragmentation",
    about: "pageblocks that kernel pages taint, under each fallback policy",
    host,
    guest: workloads::run,
};

const WORKLOADS: [&str; 3] = ["ageing", "files", "compile"];
const POLICIES: [&str; 4] = ["stock", "opbs", "aaf", "apbs"];

const METHOD: &str = "A fresh guest with one CPU for each run. Stock is unpatched Linux. Tainted \
    blocks are from kpageflags when the workload ends. Huge pages under load are THP faults that \
    succeeded beside it; at rest, hugetlb pages that could be reserved after it. A QEMU plugin \
    counts the instructions of the whole guest, and those of the longest hold of a zone's lock.";

/// The unpacked source of the stock kernel.
fn linux_tree() -> Result<String> {
    let output = Command::new(checkout().join("scripts/linux-tree.sh")).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim_end().to_owned())
}

fn host(harness: &Harness) -> Result<Report> {
    let (workloads, policies) = (chosen("WORKLOADS", &WORKLOADS)?, chosen("POLICIES", &POLICIES)?);
    let boots =
        env::var("BOOTS").map_or(Some(5), |text| text.parse().ok().filter(|&it: &u32| it > 0));
    let boots = boots.context("BOOTS is not a positive number")?;
    let (mut report, lockwatch, linux) =
        (Report::new(METHOD), Lockwatch::new(harness)?, linux_tree()?);

    for workload in &workloads {
        let mut worst = (0f64, f64::MAX);
        for (policy, boot) in
            policies.iter().flat_map(|it| (1..=boots).map(move |boot| (*it, boot)))
        {
            let stock = policy == "stock";
            let kernel = if stock { Kernel::Stock } else { Kernel::Pagewright };
            let append = format!("palloc.fallback={policy}");
            let options = [
                "--icount",
                "--memory",
                workloads::memory(workload),
                "--disk",
                "2G",
                "--append",
                &append,
            ];
            let (outcome, cost): (Outcome, _) =
                lockwatch.run(kernel, &options, &[workload, policy, &boot.to_string(), &linux])?;
            eprintln!("{workload}, {policy}, boot {boot} of {boots}: {outcome:?}, marks {cost:?}");
            record(&mut report, &format!("{workload}, {policy}"), &outcome, cost);
            if policy == "apbs" {
                worst =
                    (worst.0.max(outcome.tainted / outcome.floor), worst.1.min(outcome.at_rest));
            }
        }
        if policies.contains(&"stock") && policies.contains(&"apbs") {
            judge(&mut report, workload, worst)?;
        }
    }
    report.plot("tainted", "Tainted pageblocks over the floor", "tainted / floor")?;
    Ok(report)
}

fn record(report: &mut Report, row: &str, outcome: &Outcome, cost: Watched) {
    for (column, value) in [
        ("tainted", outcome.tainted),
        ("excess", outcome.tainted - outcome.floor),
        ("tainted / floor", outcome.tainted / outcome.floor),
        ("huge under load", outcome.under_load),
        ("huge at rest", outcome.at_rest),
        ("migrated", outcome.migrated),
        ("longest hold", cost.longest_hold),
        ("M instructions", cost.instructions / 1e6),
        ("failures", outcome.failures),
    ] {
        report.record(row, column, value);
    }
}

/// `worst` is apbs's highest ratio to the floor, and its fewest huge pages at rest.
fn judge(report: &mut Report, workload: &str, worst: (f64, f64)) -> Result<()> {
    let (apbs, stock) = (format!("{workload}, apbs"), format!("{workload}, stock"));
    let ratio = |column: &str| report.ratio(&apbs, &stock, column);
    let added = report.median(&apbs, "failures")? - report.median(&stock, "failures")?;
    let mut targets = match workload {
        "ageing" => vec![
            ("worst tainted / floor", worst.0, Goal::AtMost(1.15)),
            ("fewest huge pages at rest", worst.1, Goal::AtLeast(330.0)),
        ],
        _ => vec![("excess over stock's", ratio("excess")?, Goal::AtMost(0.5))],
    };
    targets.extend([
        ("instructions over stock's", ratio("M instructions")?, Goal::AtMost(1.01)),
        ("longest hold over stock's", ratio("longest hold")?, Goal::AtMost(1.0)),
        ("allocation failures and OOM kills added", added, Goal::AtMost(0.0)),
    ]);
    for (what, value, goal) in targets {
        report.target(&format!("{apbs}: {what}"), value, goal);
    }
    Ok(())
}
