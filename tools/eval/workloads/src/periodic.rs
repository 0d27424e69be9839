// SPDX-License-Identifier: GPL-2.0-only
//! A real-time task that reads a new chunk of a ring buffer in each period.

use std::io;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use clap::Args;
use memrig::Mark;
use serde_json::{json, Value};

use crate::bandwidth::read;
use crate::setup::{numbered, parse_lines, section};

#[derive(Args)]
pub struct Options {
    /// What one job reads; choose it so that a job alone takes about 10 ms
    #[arg(long, default_value = "11M", value_parser = parse_lines)]
    chunk: usize,
    /// Chunks in the ring; together they should be well over the last-level cache
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    chunks: u16,
    /// Jobs to run
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    jobs: u32,
    /// Milliseconds between releases
    #[arg(long, default_value = "20", value_parser = parse_milliseconds)]
    period: Duration,
    /// Milliseconds from a job's release to its deadline
    #[arg(long, default_value = "13", value_parser = parse_milliseconds)]
    deadline: Duration,
    /// SCHED_FIFO priority; 0 keeps the ordinary policy
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(i32).range(0..=99))]
    priority: i32,
    /// Make the run a section of memrig's report, and mark each job
    #[arg(long)]
    mark: bool,
}

fn parse_milliseconds(text: &str) -> Result<Duration> {
    let value = text.parse::<f64>().ok().filter(|value| (0.001..=3_600_000.0).contains(value));
    Ok(Duration::from_secs_f64(value.context("expected 0.001 to 3600000 milliseconds")? / 1e3))
}

fn become_real_time(priority: i32) -> Result<()> {
    let parameters = libc::sched_param { sched_priority: priority };
    // SAFETY: `parameters` outlives the call.
    let result = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameters) };
    let error = io::Error::last_os_error();
    ensure!(result == 0, "SCHED_FIFO: {error}; run as root, or with --priority 0");
    Ok(())
}

/// Sums up the times from each job's release to its end.
fn summary(mut responses: Vec<Duration>, deadline: Duration) -> Value {
    responses.sort_unstable();
    let milliseconds = |time: Duration| time.as_nanos() as f64 / 1e6;
    let jobs = responses.len();
    json!({
        "jobs": jobs,
        "deadline_misses": responses.iter().filter(|&&time| time > deadline).count(),
        "mean_ms": milliseconds(responses.iter().sum()) / jobs as f64,
        "p99_ms": milliseconds(responses[(jobs * 99).div_ceil(100) - 1]),
        "max_ms": milliseconds(responses[jobs - 1]),
    })
}

pub fn run(options: &Options) -> Result<Value> {
    let size = options.chunk.checked_mul(options.chunks.into()).context("the ring is too large")?;
    let ring = numbered(size)?;
    let mut responses = vec![Duration::MAX; options.jobs as usize];
    if options.priority > 0 {
        become_real_time(options.priority)?;
    }
    section(options.mark, || {
        let mut release = Instant::now();
        for (response, chunk) in responses.iter_mut().zip(ring.chunks(options.chunk).cycle()) {
            sleep(release.saturating_duration_since(Instant::now()));
            if options.mark {
                Mark::JobStart.emit();
            }
            read(chunk);
            if options.mark {
                Mark::JobEnd.emit();
            }
            *response = release.elapsed();
            release += options.period;
        }
    });
    Ok(summary(responses, options.deadline))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_job_past_its_deadline_is_a_miss() {
        let responses = (1..=200).rev().map(Duration::from_millis).collect();
        let expected = json!({
            "jobs": 200, "deadline_misses": 10, "mean_ms": 100.5, "p99_ms": 198.0, "max_ms": 200.0
        });
        assert_eq!(summary(responses, Duration::from_millis(190)), expected);
    }
}
