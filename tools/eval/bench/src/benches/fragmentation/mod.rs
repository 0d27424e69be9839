// SPDX-License-Identifier: GPL-2.0-only
//! What each fallback policy leaves of the huge pages, and what it costs.
//!
//! `WORKLOADS` and `POLICIES` choose part of the matrix, and `BOOTS` the boots of each cell.

mod containers;
mod guest;
mod workloads;

use std::env;
use std::iter::repeat;

use anyhow::{Context, Result};

use crate::harness::{
    chosen, is_linux_7, Bench, Goal, Harness, Kernel, Lockwatch, Report, Watched,
};
use guest::Outcome;

pub const BENCH: Bench = Bench {
    name: "fragmentation",
    about: "pageblocks that kernel pages taint, under each fallback policy",
    host,
    guest: guest::run,
};

const WORKLOADS: [&str; 5] = ["ageing", "late", "files", "sockets", "containers"];
const POLICIES: [&str; 4] = ["stock", "opbs", "aaf", "apbs"];
/// Linux 7's `vm.defrag_mode=1` on the stock kernel, and together with `apbs`.
const WITH_DEFRAG_MODE: [&str; 2] = ["defrag_mode", "both"];
/// The columns that count huge pages.
const HUGE: [&str; 3] = ["huge under load", "first attempt", "three attempts"];

const METHOD: &str = "A fresh guest with two parallel CPUs for each run. Stock is unpatched Linux. \
    Tainted blocks are from kpageflags when the workload ends. Huge pages under load are THP faults \
    that succeeded beside it. The attempts reserve hugetlb pages after it. A QEMU plugin counts the \
    instructions of the whole guest, and those of the longest hold of a zone's lock. A run that dies is \
    made again, and counts as a failure.";

fn memory(workload: &str) -> &'static str {
    match workload {
        "ageing" => "1G",
        "containers" => "256M",
        _ => "512M",
    }
}

fn host(harness: &Harness) -> Result<Report> {
    let known = [&POLICIES[..], if is_linux_7() { &WITH_DEFRAG_MODE } else { &[] }].concat();
    let (workloads, policies) = (chosen("WORKLOADS", &WORKLOADS)?, chosen("POLICIES", &known)?);
    let boots =
        env::var("BOOTS").map_or(Some(10), |text| text.parse().ok().filter(|&it: &u32| it > 0));
    let boots = boots.context("BOOTS is not a positive number")?;
    let (mut report, lockwatch) = (Report::new(METHOD), Lockwatch::new(harness)?);

    for &workload in &workloads {
        // The policies take turns, so that a change in the host's load falls on all of them.
        for (boot, &policy) in (1..=boots).flat_map(|boot| repeat(boot).zip(&policies)) {
            let row = format!("{workload}, {policy}");
            let (policy, defrag_mode) = match policy {
                "defrag_mode" => ("stock", "1"),
                "both" => ("apbs", "1"),
                _ => (policy, "0"),
            };
            let kernel = if policy == "stock" { Kernel::Stock } else { Kernel::Pagewright };
            let mut append =
                format!("palloc.fallback={}", if workload == "late" { "stock" } else { policy });
            if defrag_mode == "1" && workload != "late" {
                append += " sysctl.vm.defrag_mode=1";
            }
            let options = ["--memory", memory(workload), "--disk", "2G", "--append", &append];
            let seed = boot.to_string();
            let run = || lockwatch.run(kernel, &options, &[workload, policy, defrag_mode, &seed]);
            // Linux can boost its watermarks past all that is free, and then kills the workload.
            let first = run().inspect_err(|error| eprintln!("{row}: {error:#}"));
            let died = f64::from(first.is_err());
            let (mut outcome, cost): (Outcome, _) = first.or_else(|_| run())?;
            outcome.failures += died;
            record(&mut report, &row, &outcome, cost);
        }
        if policies.contains(&"stock") && policies.contains(&"apbs") {
            judge(&mut report, workload)?;
        }
        if policies.contains(&"defrag_mode") && policies.contains(&"apbs") {
            judge_beside_defrag_mode(&mut report, workload)?;
        }
    }
    report.plot("tainted", "Tainted pageblocks over the floor", "tainted / floor")?;
    Ok(report)
}

fn record(report: &mut Report, row: &str, outcome: &Outcome, cost: Watched) {
    for (column, value) in [
        ("tainted", outcome.tainted),
        ("tainted / floor", outcome.tainted / outcome.floor),
        (HUGE[0], outcome.under_load),
        (HUGE[1], outcome.at_rest[0]),
        (HUGE[2], outcome.at_rest[1]),
        ("migrated", outcome.migrated),
        ("longest hold", cost.longest_hold),
        ("M instructions", cost.instructions / 1e6),
        ("failures", outcome.failures),
    ] {
        report.record(row, column, value);
    }
}

fn judge(report: &mut Report, workload: &str) -> Result<()> {
    let (apbs, stock) = (format!("{workload}, apbs"), format!("{workload}, stock"));
    for column in &HUGE[..2] {
        let (ours, theirs) = (report.median(&apbs, column)?, report.median(&stock, column)?);
        let worst = [*report.range(&apbs, column)?.start(), *report.range(&stock, column)?.start()];
        report.target(&format!("{apbs}: {column}, median"), ours, Goal::AtLeast(0.98 * theirs));
        report.target(&format!("{apbs}: {column}, worst"), worst[0], Goal::AtLeast(worst[1]));
    }
    let ratio = |column: &str| report.ratio(&apbs, &stock, column);
    let mut targets = vec![
        ("instructions over stock's", ratio("M instructions")?, Goal::AtMost(1.01)),
        ("longest hold over stock's", ratio("longest hold")?, Goal::AtMost(1.0)),
        (
            "allocation failures and OOM kills, worst",
            *report.range(&apbs, "failures")?.end(),
            Goal::AtMost(0.0),
        ),
    ];
    if workload == "containers" {
        targets.push(("first attempt over stock's", ratio(HUGE[1])?, Goal::AtLeast(1.5)));
    }
    for (what, value, goal) in targets {
        report.target(&format!("{apbs}: {what}"), value, goal);
    }
    Ok(())
}

fn judge_beside_defrag_mode(report: &mut Report, workload: &str) -> Result<()> {
    let (apbs, linuxs) = (format!("{workload}, apbs"), format!("{workload}, defrag_mode"));
    for column in [HUGE[0], HUGE[1], "migrated", "M instructions"] {
        let (ours, theirs) = (report.median(&apbs, column)?, report.median(&linuxs, column)?);
        let goal = if HUGE.contains(&column) { Goal::AtLeast } else { Goal::AtMost };
        report.target(&format!("{apbs}: {column}, beside defrag_mode"), ours, goal(theirs));
    }
    Ok(())
}
