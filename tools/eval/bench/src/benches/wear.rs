// SPDX-License-Identifier: GPL-2.0-only
//! How evenly writes are spread over the frames, by memrig's count of write-backs.

use std::collections::HashSet;
use std::fmt::Write as _;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use anyhow::{bail, ensure, Context, Result};
use memrig::Mark;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use witness::{machine, page_flags, Group, Mapping, MIB, PAGE};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};

pub const BENCH: Bench =
    Bench { name: "wear", about: "write-backs to the most-written frame", host, guest };

const METHOD: &str = "Modelled: memrig's write-backs per 4 KiB frame, the exchange's copies \
    included, in a 128 MiB guest with one CPU (--icount) and a 64 KiB cache of one colour. A kernel \
    frame is one that /proc/kpageflags shows as neither free nor a user page at the end, while the \
    workload still has its memory; all others count as movable. Ideal is stock's total over all \
    frames. A run lasts seconds and not years, so the settings are scaled down: sample_ms 16, \
    sample_pages 256, slack 1, and a threshold of 3 or 6.";

const FRAMES: usize = 128 * MIB / PAGE;
const KNOBS: [(&str, &str); 3] = [("sample_ms", "16"), ("sample_pages", "256"), ("slack", "1")];

const STOCK: &str = "stock";
const ALLOCATION: &str = "allocation only";
/// The cases with allocation and exchange, and their `wear/threshold`. It trades copies for evenness.
const EXCHANGES: [(&str, &str); 2] = [("exchange at 3", "3"), ("exchange at 6", "6")];

const MOVABLE: &str = "worst movable frame";
const KERNEL: &str = "worst kernel frame";
const TOTAL: &str = "all write-backs";
const INSTRUCTIONS: &str = "million instructions";

type Work = Box<dyn FnMut() -> Result<()>>;
/// The name, whether it is skewed, and what starts the program and gives its measured part.
type Workload = (&'static str, bool, fn() -> Result<Work>);
const WORKLOADS: [Workload; 3] = [
    ("churn", false, || Ok(Box::new(churn))),
    ("hot set", true, hot_set),
    ("sqlite3", true, sqlite),
];

#[derive(Serialize, Deserialize)]
struct Outcome {
    kernel_frames: HashSet<u64>,
    /// Under `--icount` a nanosecond is an instruction.
    exchange_ns: u64,
}

fn host(harness: &Harness) -> Result<Report> {
    let (mut report, file) = (Report::new(METHOD), tempfile::NamedTempFile::new()?);
    let path = file.path().to_str().context("the temporary file's name is not UTF-8")?;
    let rig = ["--rig", path, "--rig-option", "cache_size=64K", "--rig-option", "ways=16"];
    let options = [&["--icount", "--memory", "128M"], &rig[..]].concat();
    let row = |workload: &str, case: &str| format!("{workload}, {case}");
    for _ in harness.runs() {
        for (workload, ..) in WORKLOADS {
            for case in [STOCK, ALLOCATION].into_iter().chain(EXCHANGES.map(|it| it.0)) {
                let kernel = if case == STOCK { Kernel::Stock } else { Kernel::Pagewright };
                let outcome: Outcome = harness.guest(kernel, &options).run(&[workload, case])?;
                let counts = memrig::Report::read(file.path())?.all;
                let worst = |kernel: bool| {
                    let frames = counts.frame_writebacks.iter();
                    let chosen =
                        frames.filter(|it| outcome.kernel_frames.contains(&it.0) == kernel);
                    chosen.map(|it| it.1).max().unwrap_or(0) as f64
                };
                let (name, total) = (row(workload, case), counts.total.writebacks as f64);
                report.record(&name, MOVABLE, worst(false));
                report.record(&name, KERNEL, worst(true));
                report.record(&name, TOTAL, total);
                report.record(&name, INSTRUCTIONS, counts.total.instructions as f64 / 1e6);
                match case {
                    STOCK => report.record(&row(workload, "ideal"), MOVABLE, total / FRAMES as f64),
                    ALLOCATION => {}
                    _ => report.record(&name, "in the exchange", outcome.exchange_ns as f64 / 1e6),
                }
            }
        }
    }
    let skewed = WORKLOADS.into_iter().filter(|&(_, skewed, _)| skewed);
    for (workload, case) in skewed.flat_map(|(name, ..)| EXCHANGES.map(|(case, _)| (name, case))) {
        let [stock, allocation, exchange] = [STOCK, ALLOCATION, case].map(|c| row(workload, c));
        let rest = report.median(&exchange, INSTRUCTIONS)?
            - report.median(&exchange, "in the exchange")?;
        for (what, value, goal) in [
            (
                "stock's worst movable frame over ours",
                report.ratio(&stock, &exchange, MOVABLE)?,
                Goal::AtLeast(20.0),
            ),
            (
                "all write-backs over stock's",
                report.ratio(&exchange, &stock, TOTAL)?,
                Goal::AtMost(1.1),
            ),
            (
                "instructions with sampling over without",
                rest / report.median(&allocation, INSTRUCTIONS)?,
                Goal::AtMost(1.02),
            ),
        ] {
            report.target(&format!("{exchange}: {what}"), value, goal);
        }
    }
    report.plot("movable", "Write-backs to the most-written movable frame (modelled)", MOVABLE)?;
    report.plot("kernel", "Write-backs to the most-written kernel frame (modelled)", KERNEL)?;
    Ok(report)
}

fn mix(value: u64) -> u64 {
    let value = (value ^ value >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    value ^ value >> 29
}

/// Maps, touches and unmaps 512 KiB, 300 times.
fn churn() -> Result<()> {
    (0..300).try_for_each(|seed| Ok(Mapping::filled(MIB / 2, seed).map(drop)?))
}

/// Hashes keys into 16 MiB of counters. Nine in ten land in 64 pages, and the rest anywhere.
fn hot_set() -> Result<Work> {
    let mut table = Vec::new();
    Ok(Box::new(move || count_keys(&mut table)))
}

fn count_keys(table: &mut Vec<u64>) -> Result<()> {
    const WORDS: usize = PAGE / 8;
    const KEYS: u64 = 36_000_000;
    *table = vec![1; 16 * MIB / 8];
    for key in 0..KEYS {
        let hash = (0..24).fold(key, |hash, round| mix(hash + round)) as usize;
        let page = if (hash >> 32).is_multiple_of(10) { hash % 4096 } else { hash % 64 * 61 };
        table[page * WORDS + (hash >> 16) % WORDS] += 1;
    }
    ensure!(table.iter().sum::<u64>() == table.len() as u64 + KEYS, "an update was lost");
    Ok(())
}

const SCRIPT: &str = "/tmp/wear.sql";
const UPDATES: u64 = 120_000;

/// A transaction for each update, on tmpfs. Nine in ten go to a hundredth of the rows.
fn write_script() -> Result<()> {
    let mut sql = String::from(
        "PRAGMA journal_mode = WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, n, note);
         INSERT INTO t SELECT value, 0, hex(zeroblob(50)) FROM generate_series(0, 19999);\n",
    );
    for hash in (1..=UPDATES).map(|key| mix(mix(key))) {
        let rows = if (hash >> 32).is_multiple_of(10) { 20_000 } else { 200 };
        writeln!(sql, "UPDATE t SET n = n + 1 WHERE id = {};", hash % rows)?;
    }
    Ok(fs::write(SCRIPT, sql + "SELECT sum(n) FROM t;\n")?)
}

/// The program waits before and after, so that its kernel stack and page tables are seen as such.
fn sqlite() -> Result<Work> {
    write_script()?;
    let mut command = Command::new("sqlite3");
    command.arg("/tmp/wear.db").stdin(Stdio::piped()).stdout(Stdio::piped());
    let child = command.spawn().context("starting sqlite3")?;
    let (mut input, output) = child.stdin.zip(child.stdout).context("no pipes")?;
    let mut lines = BufReader::new(output).lines();
    let mut ask = move |request: &str, answers: &[&str]| {
        input.write_all(format!("{request}\n").as_bytes())?;
        let said = lines.by_ref().take(answers.len()).collect::<Result<Vec<String>, _>>()?;
        ensure!(said == answers, "sqlite3 printed {said:?}");
        Ok(())
    };
    ask("SELECT 1;", &["1"])?;
    Ok(Box::new(move || ask(&format!(".read {SCRIPT}"), &["wal", &UPDATES.to_string()])))
}

/// The frames that are neither free nor user pages.
fn kernel_frames(unlevelled: &Group) -> Result<HashSet<u64>> {
    const LRU_BUDDY_MMAP_ANON_SWAPBACKED: u64 = 1 << 5 | 1 << 10 | 1 << 11 | 1 << 12 | 1 << 14;
    // A slab keeps other things where those flags come from, and may show any of them.
    const SLAB: u64 = 1 << 7;
    // Free pages in the per-CPU lists have no flag, so those lists are emptied into user pages.
    unlevelled.enter()?;
    let sponges = [Mapping::filled(16 * MIB, 0)?, Mapping::anonymous(16 * MIB)?];
    sponges[1].advise(libc::MADV_NOHUGEPAGE)?;
    sponges[1].fill(0);
    let end = fs::read_to_string("/proc/zoneinfo")?;
    let spanned = end.lines().filter_map(|line| line.trim().strip_prefix("spanned"));
    let frames = spanned.map(|count| count.trim().parse::<usize>()).sum::<Result<usize, _>>()?;
    let flags = (0..).zip(page_flags(0, frames)?);
    Group::root().enter()?;
    Ok(flags
        .filter(|(_, flags)| flags & LRU_BUDDY_MMAP_ANON_SWAPBACKED == 0 || flags & SLAB != 0)
        .map(|it| it.0)
        .collect())
}

fn guest(arguments: &[String]) -> Result<Value> {
    let [workload, case] = arguments else { bail!("expected a workload and a case") };
    let (.., prepare) = WORKLOADS.iter().find(|it| it.0 == workload).context("no such workload")?;
    let mut unlevelled = Group::root();
    if case != STOCK {
        KNOBS.iter().try_for_each(|(file, value)| machine().set(&format!("wear/{file}"), value))?;
        machine().set("wear/sample_ms", "0")?;
        machine().set("wear/exchange_pages", "0")?;
        Group::root().set("palloc.wear", "on")?;
        unlevelled = Group::root().child("unlevelled", &[("palloc.wear", "off")])?;
    }
    let mut work = prepare()?;
    let exchange = EXCHANGES.iter().find(|it| it.0 == case);
    if let Some((_, threshold)) = exchange {
        machine().set("wear/threshold", threshold)?;
        machine().set("wear/sample_ms", KNOBS[0].1)?;
        machine().set("wear/exchange_pages", "256")?;
    }
    let exchange_ns = || exchange.map_or(Ok(0), |_| machine().counter("wear/stat", "exchange_ns"));
    let start = exchange_ns()?;
    Mark::Start.emit();
    work()?;
    Mark::End.emit();
    let exchange_ns = exchange_ns()? - start;
    let kernel_frames = kernel_frames(&unlevelled)?;
    Ok(serde_json::to_value(Outcome { kernel_frames, exchange_ns })?)
}
