// SPDX-License-Identifier: GPL-2.0-only
//! What wear levelling costs a fault, and how soon it moves a hot page among idle ones.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure, Result};
use serde_json::Value;
use witness::taint::filled_small;
use witness::wear::wear;
use witness::{frames_of, set_policy, Group, MIB, PAGE};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};
use crate::measure::{instructions, use_new_node};

pub const BENCH: Bench = Bench {
    name: "wear-cost",
    about: "instructions for a levelled fault, and the time to move a hot page",
    host,
    guest,
};

const METHOD: &str =
    "Default settings. Faults: guest instructions of the whole machine (--icount) \
    for each 4 KiB page of 32 MiB that are touched and unmapped eight times, with 256 MiB of DRAM \
    and a movable node of 256 MiB. Idle memory: seconds, at one instruction a nanosecond, from when one page of a mapping \
    that has been written once starts to be written each millisecond, until it has moved.";

/// A name, `wear/nodes`, whether the task is levelled, and the row of stock Linux that it compares with.
const CASES: [(&str, &str, bool, &str); 4] = [
    ("levelled, on the node", "1", true, ON_NODE),
    ("not levelled, in DRAM", "1", false, IN_DRAM),
    ("levelled, all memory wears", "all", true, IN_DRAM),
    ("not levelled, all memory wears", "all", false, IN_DRAM),
];
const ON_NODE: &str = "stock, on the node";
const IN_DRAM: &str = "stock, in DRAM";
const EACH: &str = "instructions for a page";
const SECONDS: &str = "seconds to move";

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    let idle_row = |size: &str| format!("{size} MiB idle");
    for _ in harness.runs() {
        let stock = [ON_NODE, IN_DRAM].map(|case| (case, Kernel::Stock));
        for (case, kernel) in stock.into_iter().chain(CASES.map(|it| (it.0, Kernel::Pagewright))) {
            let guest = harness.guest(kernel, &["--icount", "--memory", "256M", "--dimm", "256M"]);
            report.record(case, EACH, guest.run(&["faults", case])?);
        }
        for (size, memory) in [("100", "1G"), ("8192", "9G")] {
            let (seconds, round): (f64, f64) = harness
                .guest(Kernel::Pagewright, &["--icount", "--memory", memory])
                .run(&["idle", size])?;
            report.record(&idle_row(size), SECONDS, seconds);
            report.record(&idle_row(size), "ms of sampling a round", round);
        }
    }
    for (case, _, levelled, stock) in CASES {
        let goal = Goal::AtMost(if levelled { 1.3 } else { 1.03 });
        report.target(&format!("{case}: over stock's"), report.ratio(case, stock, EACH)?, goal);
    }
    let growth = report.ratio(&idle_row("8192"), &idle_row("100"), SECONDS)?;
    report.target("time to move, 8 GiB over 100 MiB", growth, Goal::AtMost(1.25));
    Ok(report)
}

fn faults(case: &str) -> Result<Value> {
    const SIZE: usize = 32 * MIB;
    const PASSES: usize = 8;
    use_new_node()?;
    let setting = CASES.into_iter().find(|it| it.0 == case);
    if setting.map_or(case, |(.., stock)| stock) == IN_DRAM {
        set_policy(libc::MPOL_BIND, 0b01)?;
    }
    if let Some((_, nodes, levelled, _)) = setting {
        wear().set("nodes", nodes)?;
        let group = Group::root().child("levelled", &[("palloc.wear", "on")])?;
        if levelled {
            group.enter()?;
        }
        // The guest ends with this process.
        std::mem::forget(group);
    }
    sleep(Duration::from_millis(300));
    let start = instructions();
    (0..PASSES).try_for_each(|_| filled_small(SIZE).map(drop))?;
    Ok(((instructions() - start) as f64 / (PASSES * SIZE / PAGE) as f64).into())
}

fn idle(mebibytes: usize) -> Result<Value> {
    let (mapping, stat) = (filled_small(mebibytes * MIB)?, |key: &str| wear().counter("stat", key));
    // The first looks at the mapping cost a walk of all of it, and the sampler would then pause for
    // that. They are got over at full speed.
    let share = wear().get("sample_permille")?;
    wear().set("sample_permille", "1000")?;
    Group::root().set("palloc.wear", "on")?;
    for (rounds, share) in [(4, "1000"), (8, share.as_str())] {
        wear().set("sample_permille", share)?;
        while stat("rounds")? < rounds {
            sleep(Duration::from_millis(50));
        }
    }
    let page = mapping.pages() / 2;
    let frame = || frames_of(std::process::id(), mapping.address() + page * PAGE, PAGE);
    let (first, rounds, spent, start) =
        (frame()?, stat("rounds")?, stat("sample_ns")?, Instant::now());
    while frame()? == first {
        ensure!(start.elapsed().as_secs() < 600, "the page did not move");
        mapping.write(page, 2);
        sleep(Duration::from_millis(1));
    }
    let each = (stat("sample_ns")? - spent) as f64 / (stat("rounds")? - rounds) as f64 / 1e6;
    Ok(serde_json::to_value((start.elapsed().as_secs_f64(), each))?)
}

fn guest(arguments: &[String]) -> Result<Value> {
    let [part, argument] = arguments else { bail!("expected a part and its argument") };
    if part == "faults" {
        faults(argument)
    } else {
        idle(argument.parse()?)
    }
}
