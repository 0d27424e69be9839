// SPDX-License-Identifier: GPL-2.0-only
//! The CPU time of real programs under NightWatch and under its allocator alone.

use std::mem;

use anyhow::{ensure, Context, Result};
use serde_json::Value;

use crate::harness::{Bench, Goal, Harness, Kernel, Report};
use crate::programs::{self, PROGRAMS};

pub const BENCH: Bench = Bench {
    name: "nightwatch-overhead",
    about: "what NightWatch adds to real programs, over the same jemalloc without it",
    host,
    guest,
};

const METHOD: &str = "Guest instructions (--icount) of the whole program: all threads and \
    children, start-up, the monitor and the kernel's work for them. The baseline is \
    libnightwatch_baseline.so. NightWatch has its default budget, and is told of the paper's \
    8 MiB cache or of a 1 MiB one, which gives it more to watch.";

const CACHES: [&str; 2] = ["8M", "1M"];

/// Microseconds of user and system time that all children so far have taken, with their threads.
fn children_time() -> i64 {
    // SAFETY: zeroes are a valid `rusage`, which outlives the call.
    let usage = unsafe {
        let mut usage: libc::rusage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        usage
    };
    [usage.ru_utime, usage.ru_stime].iter().map(|time| time.tv_sec * 1_000_000 + time.tv_usec).sum()
}

/// The time and the output of a program, under jemalloc alone if there is no `cache`.
fn measure(words: &[&str], cache: Option<&str>) -> Result<(i64, Vec<u8>)> {
    let variables = match cache {
        Some(size) => vec![("LD_PRELOAD", "libnightwatch.so"), ("NIGHTWATCH_CACHE", size)],
        None => vec![("LD_PRELOAD", "libnightwatch_baseline.so")],
    };
    let before = children_time();
    let output = programs::run(words, &variables)?;
    Ok((children_time() - before, output))
}

/// For each program, its time with the baseline and then with each cache.
fn guest(_: &[String]) -> Result<Value> {
    programs::prepare()?;
    measure(&["true"], Some(CACHES[0]))?;
    let times = |words| -> Result<Vec<i64>> {
        // This run also brings the program's files into memory.
        let (_, expected) = measure(words, None)?;
        let time = |cache| {
            let (time, output) = measure(words, cache)?;
            ensure!(output == expected, "the result differs with cache {cache:?}");
            Ok(time)
        };
        [None].into_iter().chain(CACHES.map(Some)).map(time).collect()
    };
    let all = PROGRAMS.iter().map(|&(name, words)| times(words).context(name));
    Ok(all.collect::<Result<Vec<_>>>()?.into())
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    let column = |cache: &str| format!("overhead at {cache}, %");
    for _ in harness.runs() {
        let times: Vec<[f64; 3]> = harness.guest(Kernel::Pagewright, &["--icount"]).run(&[])?;
        for ((name, _), [baseline, times @ ..]) in PROGRAMS.into_iter().zip(times) {
            report.record(name, "million instructions", baseline / 1000.0);
            for (cache, time) in CACHES.into_iter().zip(times) {
                report.record(name, &column(cache), 100.0 * (time / baseline - 1.0));
            }
        }
    }
    for column in CACHES.map(column) {
        let medians = PROGRAMS.iter().map(|(name, _)| report.median(name, &column));
        let medians = medians.collect::<Result<Vec<f64>>>()?;
        let mean = medians.iter().sum::<f64>() / medians.len() as f64;
        let worst = medians.into_iter().fold(f64::MIN, f64::max);
        report.target(&format!("mean {column}"), mean, Goal::AtMost(0.5));
        report.target(&format!("worst {column}"), worst, Goal::AtMost(3.0));
    }
    Ok(report)
}
