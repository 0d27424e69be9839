// SPDX-License-Identifier: GPL-2.0-only
//! What it costs to fault a page in and free it again, in guest instructions.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{bail, ensure, Context, Result};
use memrig::Mark;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use witness::{machine, pin_to_cpu, Child, Group, Map, Mapping, MIB, PAGE};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};
use crate::measure::{become_real_time, instructions, meminfo_kib};

pub const BENCH: Bench = Bench {
    name: "fault",
    about: "instructions to fault a 4 KiB page in and free it",
    host,
    guest,
};

const METHOD: &str = "Guest instructions per 4 KiB page, counted by QEMU (--icount), over 128 MiB \
    of faults. The mean covers the fault and the page's share of munmap; p99.9 and max are of \
    single faults, timer interrupts included. Bank map 12;13;19;20. Two CPUs at once are counted by \
    memrig, which adds lock waits and more timer interrupts, over 16 MiB each.";

const TOUCHED: usize = 128 * MIB;
/// The size of a mapping where 128 MiB would not fit at once.
const SMALL: usize = 4 * MIB;
/// What each of two CPUs touches.
const PAIRED: usize = 16 * MIB;
const BINS: [usize; 4] = [0, 1, 2, 3];
const COLOURS: Map = Map(&[&[12], &[13], &[14], &[15], &[16], &[17], &[18], &[19], &[20], &[21]]);

const STOCK: &str = "stock";
const IDLE: &str = "nothing configured";
const INSIDE: &str = "in a group with 4 of 16 bins";
const OUTSIDE: &str = "outside that group";

#[derive(Serialize, Deserialize)]
struct Cost {
    mean: f64,
    p999: u64,
    max: u64,
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    for _ in harness.runs() {
        for size in ["1", "10"] {
            for (kernel, name) in [(Kernel::Stock, "stock"), (Kernel::Pagewright, "pagewright")] {
                let guest = harness.guest(kernel, &["--icount", "--memory", &format!("{size}G")]);
                for (case, cost) in guest.run::<Vec<(String, Cost)>>(&[name, size])? {
                    let row = format!("{size} GiB, {case}");
                    report.record(&row, "mean", cost.mean);
                    report.record(&row, "p99.9", cost.p999 as f64);
                    report.record(&row, "max", cost.max as f64);
                }
            }
        }
    }
    for _ in harness.runs() {
        for (kernel, name, case) in
            [(Kernel::Stock, "stock", STOCK), (Kernel::Pagewright, "pagewright", INSIDE)]
        {
            let ((), counts) = harness.guest(kernel, &[]).rigged(&[name, "pair"])?;
            let each = counts.all.total.instructions as f64 / (2 * PAIRED / PAGE) as f64;
            report.record(&format!("two CPUs at once, {case}"), "mean", each);
        }
    }
    let row = |size: u32, case: &str| format!("{size} GiB, {case}");
    for (case, column, bound) in [
        (IDLE, "mean", 1.005),
        (OUTSIDE, "mean", 1.03),
        (INSIDE, "mean", 1.05),
        (INSIDE, "p99.9", 1.25),
    ] {
        let ratio = report.ratio(&row(1, case), &row(1, STOCK), column)?;
        report.target(&format!("{case}: {column} over stock's"), ratio, Goal::AtMost(bound));
    }
    let growth = report.ratio(&row(10, INSIDE), &row(1, INSIDE), "max")?;
    report.target(&format!("{INSIDE}: max at 10 GiB over 1 GiB"), growth, Goal::AtMost(1.0));
    report.plot("mean", "Instructions to fault a page in and free it", "mean")?;
    report.plot("tail", "Instructions in a slow fault", "p99.9")?;
    Ok(report)
}

/// Touches and unmaps mappings of `size` until 128 MiB are done. `is_placed` judges every frame.
fn measure(size: usize, is_placed: impl Fn(u64) -> bool) -> Result<Cost> {
    // Filled, so that storing a sample never faults.
    let mut faults = vec![u64::MAX; TOUCHED / PAGE];
    let mut freeing = 0;
    // Lets the kernel's threads finish what setting up the case gave them to do.
    sleep(Duration::from_millis(300));
    for samples in faults.chunks_mut(size / PAGE) {
        let mapping = Mapping::anonymous(size)?;
        for (page, sample) in samples.iter_mut().enumerate() {
            let start = instructions();
            mapping.write(page, 1);
            *sample = instructions() - start;
        }
        ensure!(mapping.frames()?.into_iter().all(&is_placed), "a page is misplaced");
        let start = instructions();
        drop(mapping);
        freeing += instructions() - start;
    }
    faults.sort_unstable();
    Ok(Cost {
        mean: (faults.iter().sum::<u64>() + freeing) as f64 / faults.len() as f64,
        p999: faults[faults.len() * 999 / 1000],
        max: faults[faults.len() - 1],
    })
}

fn anywhere(_frame: u64) -> bool {
    true
}

fn in_bins(frame: u64) -> bool {
    BINS.contains(&Map::PAPER.bin(frame))
}

fn measure_in(group: &Group, size: usize, is_placed: impl Fn(u64) -> bool) -> Result<Cost> {
    group.enter()?;
    let cost = measure(size, is_placed);
    Group::root().enter()?;
    cost
}

/// Runs `body` while huge pages hold all but a hundredth of the memory that programs can have.
fn nearly_full(body: impl FnOnce() -> Result<Cost>) -> Result<Cost> {
    let reserve = |pages: usize| fs::write("/proc/sys/vm/nr_hugepages", pages.to_string());
    let left = meminfo_kib("MemTotal:")? / 100;
    // Pages on the per-CPU lists count as available only once the first round has drained them.
    for _ in 0..4 {
        let more = meminfo_kib("MemAvailable:")?.saturating_sub(left) / 2048;
        reserve(meminfo_kib("HugePages_Total:")? + more)?;
    }
    ensure!(meminfo_kib("MemAvailable:")? < left * 5 / 4, "memory did not fill up");
    let cost = body();
    reserve(0)?;
    cost
}

/// Two processes, on a CPU each, fault memory in and free it during one of memrig's sections.
fn measure_pair(placed: bool) -> Result<()> {
    let mut group = Group::root();
    if placed {
        machine().set("bank_map", &Map::PAPER.text())?;
        group = group.child("banks", &[("palloc.bins", "0-3")])?;
    }
    group.enter()?;
    let work =
        |cpu: usize| move || Ok(pin_to_cpu(cpu).map(|()| Mapping::filled(PAIRED, 1))?.map(drop)?);
    Mark::Start.emit();
    let done =
        [Child::spawn(work(0))?, Child::spawn(work(1))?].into_iter().try_for_each(Child::join);
    Mark::End.emit();
    done
}

fn guest(arguments: &[String]) -> Result<Value> {
    let [kernel, size] = arguments else { bail!("expected a kernel and a size") };
    let large = size != "1";
    fs::write("/sys/kernel/mm/transparent_hugepage/enabled", "never")?;
    if size == "pair" {
        return measure_pair(kernel != "stock").map(|()| Value::Null);
    }
    become_real_time()?;
    Mapping::filled(SMALL, 0)?.frames()?;

    let mut costs = Vec::new();
    let mut add = |case: &str, cost: Result<Cost>| {
        cost.map(|cost| costs.push((case.to_owned(), cost))).with_context(|| case.to_owned())
    };
    if kernel == "stock" {
        add(STOCK, measure(TOUCHED, anywhere))?;
        if large {
            add("stock, 4 MiB at a time", measure(SMALL, anywhere))?;
            add("stock, 99% full, 4 MiB at a time", nearly_full(|| measure(SMALL, anywhere)))?;
        }
        return Ok(serde_json::to_value(costs)?);
    }

    add(IDLE, measure(TOUCHED, anywhere))?;
    let root = Group::root();
    machine().set("bank_map", &Map::PAPER.text())?;
    let group = root.child("banks", &[("palloc.bins", "0-3")])?;
    add(INSIDE, measure_in(&group, TOUCHED, in_bins))?;
    add(OUTSIDE, measure(TOUCHED, anywhere))?;
    if large {
        let full = nearly_full(|| measure_in(&group, SMALL, in_bins));
        add("4 of 16 bins, 99% full, 4 MiB at a time", full)?;
        drop(group);
        machine().set("cache_map", &COLOURS.text())?;
        let group = root.child("colour", &[("palloc.colors", "5")])?;
        let cost = measure_in(&group, SMALL, |frame| COLOURS.bin(frame) == 5);
        add("1 of 1,024 colours, 4 MiB at a time", cost)?;
    } else {
        let other =
            |n: usize| root.child(&format!("g{n}"), &[("palloc.bins", &format!("{}", n % 16))]);
        let others = (1..1000).map(other).collect::<Result<Vec<_>>>()?;
        add("4 of 16 bins, among 1,000 groups", measure_in(&group, TOUCHED, in_bins))?;
        // The guest ends here; removing the groups one by one would only cost time.
        std::mem::forget(others);
    }
    Ok(serde_json::to_value(costs)?)
}
