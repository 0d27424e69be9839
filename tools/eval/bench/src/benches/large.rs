// SPDX-License-Identifier: GPL-2.0-only
//! What grows with the machine: faults, changes of settings, rmdir and hotplug, at 1 and 10 GiB.

use std::fs;

use anyhow::{bail, ensure, Result};
use serde_json::Value;
use witness::{machine, offline_blocks, Group, Map, Mapping, MIB};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};
use crate::measure::{become_real_time, cost, instructions};

pub const BENCH: Bench = Bench {
    name: "large",
    about: "instructions for settings, rmdir, hotplug and faults, at 1 and 10 GiB",
    host,
    guest,
};

const METHOD: &str = "Thousands of guest instructions (--icount): the caller's CPU time, and what \
    all other threads ran until 0.2 s later. Bank map 12;13;19;20. Four 128 MiB blocks of a \
    new node come online with an exclusive group, apbs and wear levelling on. The slowest \
    fault is a SCHED_FIFO task's, among 32,768.";

const LATER_BLOCKS: &str = "online each of the next three";
const RMDIR: &str = "remove a group";

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    for size in harness.runs().flat_map(|_| ["1", "10"]) {
        for (kernel, name) in [(Kernel::Stock, "stock"), (Kernel::Pagewright, "Pagewright")] {
            let options = ["--icount", "--memory", &format!("{size}G"), "--dimm", "512M"];
            for (step, count) in
                harness.guest(kernel, &options).run::<Vec<(String, f64)>>(&[name])?
            {
                report.record(&step, &format!("{name}, {size} GiB"), count / 1e3);
            }
        }
    }
    for step in [RMDIR, LATER_BLOCKS] {
        let growth = report.median(step, "Pagewright, 10 GiB")?
            / report.median(step, "Pagewright, 1 GiB")?;
        report.target(&format!("{step}: 10 GiB over 1 GiB"), growth, Goal::AtMost(1.5));
    }
    Ok(report)
}

fn slowest_fault(group: &Group) -> Result<f64> {
    group.enter()?;
    let mapping = Mapping::anonymous(128 * MIB)?;
    mapping.advise(libc::MADV_NOHUGEPAGE)?;
    let fault = |page: usize| {
        let start = instructions();
        mapping.write(page, 1);
        instructions() - start
    };
    let slowest = (0..mapping.pages()).map(fault).max().unwrap_or(0);
    ensure!(
        group.path() == Group::root().path()
            || Map::PAPER.outside(&mapping.frames()?, &[0, 1, 2, 3]) == 0
    );
    Group::root().enter()?;
    Ok(slowest as f64)
}

fn guest(arguments: &[String]) -> Result<Value> {
    let [kernel] = arguments else { bail!("expected a kernel") };
    let (root, ours, mut costs) = (Group::root(), kernel != "stock", Vec::new());
    become_real_time()?;
    if ours {
        machine().set("bank_map", &Map::PAPER.text())?;
    }
    let child = |name: &str| -> Result<Group> {
        fs::create_dir(root.path().join(name))?;
        Ok(Group::existing(root.path().join(name)))
    };
    let group = child("banks")?;
    if ours {
        root.set("cgroup.subtree_control", "+palloc")?;
        group.set("palloc.bins", "0-3")?;
    }
    costs.push((
        "the slowest fault in 4 of 16 bins",
        slowest_fault(if ours { &group } else { &root })?,
    ));
    if ours {
        group.set("palloc.bins", "")?;
    }
    if ours {
        costs.push(("set the first bins", cost(|| group.set("palloc.bins", "4-7"))?));
        costs.push(("change them", cost(|| group.set("palloc.bins", "0-3"))?));
        costs.push(("make them exclusive", cost(|| group.set("palloc.exclusive", "1"))?));
    }
    let other = child("other")?;
    if ours {
        other.set("palloc.bins", "8-9")?;
    }
    costs.push((RMDIR, cost(|| Ok(fs::remove_dir(other.path())?))?));
    if ours {
        costs.push(("turn apbs on", cost(|| root.set("palloc.fallback", "apbs"))?));
        costs.push(("turn wear levelling on", cost(|| group.set("palloc.wear", "on"))?));
    }
    let online = |block: &Group| cost(|| block.set("state", "online_movable"));
    let each = offline_blocks()?.iter().map(online).collect::<Result<Vec<_>>>()?;
    ensure!(each.len() == 4, "{} blocks were offline", each.len());
    costs.push(("online a block", each[0]));
    costs.push((LATER_BLOCKS, each[1..].iter().sum::<f64>() / 3.0));
    Ok(serde_json::to_value(costs)?)
}
