// SPDX-License-Identifier: GPL-2.0-only
//! The PALLOC paper's comparison of solo, buddy, same-bank and different-bank runs, under memrig.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use anyhow::{bail, ensure, Context, Result};
use memrig::Counts;
use serde_json::Value;
use witness::{machine, Group, Map};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};

pub const BENCH: Bench = Bench {
    name: "isolation",
    about: "what co-runners cost a victim, with shared and with private DRAM banks",
    host,
    guest,
};

const METHOD: &str =
    "MODELLED by memrig (preset xeon-w3530), not measured on hardware. The victim \
    runs on CPU 0 and each co-runner on a CPU of its own; figures are the victim's, kernel \
    included. A cross conflict closes a row that another CPU had open.";

/// Twice the modelled cache.
const LIST_LINES: usize = (16 << 20) / 64;
const PASSES: usize = 2;
const JOBS: usize = 12;
const DEADLINE_MS: f64 = 13.0;
const CROSS: &str = "cross conflicts";
const LATENCY: &str = "ns per access";
const JOB: &str = "mean job, ms";

#[derive(Clone, Copy, PartialEq)]
enum Victim {
    /// Pointer chasing beside more of the same.
    Latency,
    /// The real-time task beside streaming writers.
    Periodic,
}

#[derive(Clone, Copy, PartialEq)]
enum Banks {
    /// Stock Linux.
    Buddy,
    Same,
    Different,
    /// The victim's bins are exclusive, and nothing is set for the co-runners.
    Exclusive,
}

#[derive(Clone, Copy)]
struct Case {
    victim: Victim,
    banks: Banks,
    co_runners: usize,
}

fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for victim in [Victim::Latency, Victim::Periodic] {
        cases.push(Case { victim, banks: Banks::Buddy, co_runners: 0 });
        for co_runners in [1, 3] {
            let all = [Banks::Buddy, Banks::Same, Banks::Different, Banks::Exclusive];
            cases.extend(all.map(|banks| Case { victim, banks, co_runners }));
        }
    }
    cases
}

impl Case {
    fn kernel(self) -> Kernel {
        if self.banks == Banks::Buddy {
            Kernel::Stock
        } else {
            Kernel::Pagewright
        }
    }

    fn name(self) -> String {
        let victim = if self.victim == Victim::Latency { "latency" } else { "periodic" };
        let banks = match self.banks {
            Banks::Buddy if self.co_runners == 0 => return format!("{victim}, solo (stock)"),
            Banks::Buddy => "buddy (stock)",
            Banks::Same => "same banks",
            Banks::Different => "different banks",
            Banks::Exclusive => "exclusive banks",
        };
        format!("{victim} + {}, {banks}", self.co_runners)
    }

    fn record(self, report: &mut Report, victim: &Counts) -> Result<()> {
        let mut record = |column: &str, value: f64| report.record(&self.name(), column, value);
        record("row conflicts", victim.row_conflicts as f64);
        record(CROSS, victim.cross_conflicts as f64);
        if self.victim == Victim::Latency {
            record(LATENCY, victim.modelled_ns as f64 / (LIST_LINES * PASSES) as f64);
            return Ok(());
        }
        ensure!(victim.jobs_ns.len() == JOBS, "{}: jobs are missing", self.name());
        let jobs = || victim.jobs_ns.iter().map(|&time| time as f64 / 1e6);
        record(JOB, jobs().sum::<f64>() / JOBS as f64);
        record("longest job, ms", jobs().fold(0.0, f64::max));
        let late = jobs().filter(|&time| time > DEADLINE_MS).count();
        record("deadlines missed, %", 100.0 * late as f64 / JOBS as f64);
        Ok(())
    }

    /// Runs the case as one section.
    fn run(self, seed: usize) -> Result<()> {
        // The paper's banks for each experiment.
        let (own, others) = match self.victim {
            Victim::Latency => ("0", "1"),
            Victim::Periodic => ("0-7", "8-15"),
        };
        let group = |name: &str, bins: &str| Group::root().child(name, &[("palloc.bins", bins)]);
        let (victims, neighbours) = match self.banks {
            Banks::Buddy => (Group::root(), Group::root()),
            Banks::Same => (group("victim", own)?, group("others", own)?),
            Banks::Different => (group("victim", own)?, group("others", others)?),
            Banks::Exclusive => (group("victim", own)?, Group::root()),
        };
        if self.banks == Banks::Exclusive {
            victims.set("palloc.exclusive", "1")?;
            victims.set("palloc.migrate", "1")?;
        }
        let list = format!("latency --size {}", LIST_LINES * 64);
        let (victim, co_runner) = match self.victim {
            Victim::Latency => (format!("{list} --passes {PASSES} --seed {seed}"), None),
            Victim::Periodic => (format!("periodic --jobs {JOBS}"), Some("bandwidth --write")),
        };
        let mut co_runners = Vec::new();
        for cpu in 1..=self.co_runners {
            let arguments = co_runner.map_or(format!("{list} --seed {}", seed + cpu), String::from);
            let mut started = Workload::start(&neighbours, cpu, &format!("{arguments} --forever"))?;
            started.first_line()?;
            co_runners.push(started);
        }
        Workload::start(&victims, 0, &format!("{victim} --mark"))?.first_line()?;
        for Workload(child) in &mut co_runners {
            ensure!(child.try_wait()?.is_none(), "a co-runner died");
        }
        Ok(())
    }
}

/// A running `pagewright-workload`, which is killed when this value is dropped.
struct Workload(Child);

impl Workload {
    fn start(group: &Group, cpu: usize, arguments: &str) -> Result<Workload> {
        group.enter()?;
        let child = Command::new("pagewright-workload")
            .args(["--cpu", &cpu.to_string()])
            .args(arguments.split(' '))
            .stdout(Stdio::piped())
            .spawn();
        Group::root().enter()?;
        Ok(Workload(child.context("starting pagewright-workload")?))
    }

    /// Waits until it is ready, or has its result.
    fn first_line(&mut self) -> Result<()> {
        let output = self.0.stdout.as_mut().context("no pipe")?;
        ensure!(BufReader::new(output).read_line(&mut String::new())? > 0, "a workload failed");
        Ok(())
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn guest(arguments: &[String]) -> Result<Value> {
    let [kernel, run] = arguments else { bail!("expected a kernel and the number of the run") };
    let kernel = if kernel == "stock" { Kernel::Stock } else { Kernel::Pagewright };
    if kernel == Kernel::Pagewright {
        machine().set("bank_map", &Map::PAPER.text())?;
    }
    for case in cases().into_iter().filter(|case| case.kernel() == kernel) {
        case.run(10 * run.parse::<usize>()?).with_context(|| case.name())?;
    }
    Ok(Value::Null)
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    for run in harness.runs() {
        let boot = |kernel, name| {
            // One bin has to hold four lists.
            let options = ["--cpus", "4", "--memory", "2G", "--rig-option", "warm=off"];
            harness.guest(kernel, &options).rigged::<()>(&[name, &run.to_string()]).map(|it| it.1)
        };
        let (stock, ours) =
            (boot(Kernel::Stock, "stock")?, boot(Kernel::Pagewright, "pagewright")?);
        let (mut on_stock, mut on_ours) = (stock.sections.iter(), ours.sections.iter());
        for case in cases() {
            let sections =
                if case.kernel() == Kernel::Stock { &mut on_stock } else { &mut on_ours };
            case.record(&mut report, &sections.next().context("a section is missing")?.cpus[0])?;
        }
        report.record("memrig", "stalls", (stock.all.stalls + ours.all.stalls) as f64);
    }

    for case in cases().into_iter().filter(|case| case.banks == Banks::Exclusive) {
        let buddy = Case { banks: Banks::Buddy, ..case };
        let fewer = 100.0 * (1.0 - report.ratio(&case.name(), &buddy.name(), CROSS)?);
        let what = format!("{}: % fewer {CROSS} than stock", case.name());
        report.target(&what, fewer, Goal::AtLeast(99.0));
    }
    report.plot("conflicts", "Row conflicts that co-runners cause the victim (modelled)", CROSS)?;
    report.plot("latency", "Pointer-chasing latency (modelled)", LATENCY)?;
    report.plot("periodic", "Run time of the periodic task's jobs (modelled)", JOB)?;
    Ok(report)
}
