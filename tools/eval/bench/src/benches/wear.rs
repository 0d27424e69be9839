// SPDX-License-Identifier: GPL-2.0-only
//! How evenly writes are spread over the frames, by memrig's count of write-backs.

use std::collections::HashSet;
use std::fmt::Write as _;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::ops::Range;
use std::process::{Command, Stdio};

use anyhow::{bail, ensure, Context, Result};
use memrig::Mark;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use witness::wear::wear;
use witness::{page_flags, Group, Mapping, MIB, PAGE};

use crate::harness::{chosen, Bench, Goal, Harness, Kernel, Report};
use crate::measure::{sh, use_new_node};

pub const BENCH: Bench =
    Bench { name: "wear", about: "write-backs to the most-written frame", host, guest };

const METHOD: &str = "Modelled: memrig's write-backs per 4 KiB frame, the exchange's copies \
    included, with one CPU (--icount) and a 64 KiB cache of one colour. With a node, the kernel has \
    256 MiB of DRAM, the workload is bound to 128 MiB that are onlined as movable, and only those \
    count. The whole machine has 128 MiB; there a kernel frame is one that /proc/kpageflags shows as \
    neither free nor a user page at the end. A run lasts seconds and not years, so the settings are \
    scaled down: sample_ms 16, sample_pages 256, slack 1 and threshold 5.";

const KNOBS: [(&str, &str); 4] =
    [("sample_pages", "256"), ("slack", "1"), ("threshold", "5"), ("sample_ms", "16")];

const STOCK: &str = "stock";
const LEVELLED: &str = "levelled";
const NODE: &str = "node";
const MACHINES: [&str; 2] = [NODE, "whole machine"];

const WORST: &str = "worst frame";
const MOVABLE: &str = "worst movable frame";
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
    /// The frames that wear.
    frames: Range<u64>,
    kernel_frames: HashSet<u64>,
}

fn host(harness: &Harness) -> Result<Report> {
    let (mut report, file) = (Report::new(METHOD), tempfile::NamedTempFile::new()?);
    let path = file.path().to_str().context("the temporary file's name is not UTF-8")?;
    let rig = [
        "--icount",
        "--disk",
        "64M",
        "--rig",
        path,
        "--rig-option",
        "cache_size=64K",
        "--rig-option",
        "ways=16",
    ];
    let workloads = chosen("WORKLOADS", &WORKLOADS.map(|it| it.0))?;
    let cells = chosen("MACHINES", &MACHINES)?
        .into_iter()
        .flat_map(|it| WORKLOADS.map(|(name, skewed, _)| (it, name, skewed)))
        .filter(|(_, name, _)| workloads.contains(name));
    for (machine, workload, skewed) in cells {
        let memory: &[&str] = if machine == NODE {
            &["--memory", "256M", "--dimm", "128M"]
        } else {
            &["--memory", "128M"]
        };
        let row = |case: &str| format!("{machine}, {workload}, {case}");
        for (case, kernel) in
            harness.runs().flat_map(|_| [(STOCK, Kernel::Stock), (LEVELLED, Kernel::Pagewright)])
        {
            let outcome: Outcome =
                harness.guest(kernel, &[&rig, memory].concat()).run(&[machine, workload, case])?;
            let counts = memrig::Report::read(file.path())?.all;
            let worn =
                || counts.frame_writebacks.iter().filter(|it| outcome.frames.contains(&it.0));
            let movable = worn().filter(|it| !outcome.kernel_frames.contains(&it.0));
            for (column, value) in [
                (WORST, worn().map(|it| it.1).max().unwrap_or(0) as f64),
                (MOVABLE, movable.map(|it| it.1).max().unwrap_or(0) as f64),
                (TOTAL, worn().map(|it| it.1).sum::<u64>() as f64),
                (INSTRUCTIONS, counts.total.instructions as f64 / 1e6),
            ] {
                report.record(&row(case), column, value);
            }
        }
        if skewed {
            let (column, goal) = if machine == NODE { (WORST, 30.0) } else { (MOVABLE, 20.0) };
            let (gain, added) = (
                report.ratio(&row(STOCK), &row(LEVELLED), column)?,
                report.ratio(&row(LEVELLED), &row(STOCK), TOTAL)?,
            );
            report.target(
                &format!("{machine}, {workload}: stock's {column} over ours"),
                gain,
                Goal::AtLeast(goal),
            );
            report.target(
                &format!("{machine}, {workload}: {TOTAL} over stock's"),
                added,
                Goal::AtMost(1.1),
            );
        }
    }
    report.plot("worst", "Write-backs to the most-written frame that wears (modelled)", WORST)?;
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

/// A transaction for each update, on ext4. Nine in ten go to a hundredth of the rows.
fn write_script() -> Result<()> {
    let mut sql = String::from(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
         CREATE TABLE t(id INTEGER PRIMARY KEY, n, note);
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
    command.arg("/tmp/disk/wear.db").stdin(Stdio::piped()).stdout(Stdio::piped());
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
    let [machine, workload, case] = arguments else {
        bail!("expected a machine, a workload and a case")
    };
    let (.., prepare) = WORKLOADS.iter().find(|it| it.0 == workload).context("no such workload")?;
    sh("mkfs.ext4 -qF -b 4096 -E lazy_itable_init=0 /dev/vda; mkdir /tmp/disk; mount /dev/vda /tmp/disk")?;
    let frames = if machine == NODE { use_new_node()? } else { 0..u64::MAX };
    let mut unlevelled = Group::root();
    if case != STOCK {
        wear().set("nodes", if machine == NODE { "1" } else { "all" })?;
        KNOBS.iter().try_for_each(|(file, value)| wear().set(file, value))?;
        Group::root().set("palloc.wear", "on")?;
        unlevelled = Group::root().child("unlevelled", &[("palloc.wear", "off")])?;
    }
    let mut work = prepare()?;
    Mark::Start.emit();
    work()?;
    Mark::End.emit();
    let kernel_frames = if machine == NODE { HashSet::new() } else { kernel_frames(&unlevelled)? };
    Ok(serde_json::to_value(Outcome { frames, kernel_frames })?)
}
