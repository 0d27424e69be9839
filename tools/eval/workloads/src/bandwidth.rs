// SPDX-License-Identifier: GPL-2.0-only
//! Streaming: the accesses are independent, so the processor can overlap their misses.

use std::hint::black_box;

use anyhow::Result;
use clap::Args;
use serde_json::{json, Value};

use crate::setup::{numbered, parse_lines, Line, Passes, LINE};

#[derive(Args)]
pub struct Options {
    /// The array's size; use twice the last-level cache
    #[arg(long, default_value = "16M", value_parser = parse_lines)]
    size: usize,
    /// Store instead of loading
    #[arg(long)]
    write: bool,
    #[command(flatten)]
    passes: Passes,
}

/// Loads from each line.
pub fn read(lines: &[Line]) {
    black_box(black_box(lines).iter().fold(0, |sum, line| sum ^ line.0));
}

pub fn run(options: &Options) -> Result<Value> {
    let mut lines = numbered(options.size)?;
    let pass = options.passes.time(|| {
        if options.write {
            black_box(lines.as_mut_slice()).iter_mut().for_each(|line| line.0 = 1);
        } else {
            read(&lines);
        }
    })?;
    Ok(json!({ "megabytes_per_second": (lines.len() * LINE) as f64 / 1e6 / pass.as_secs_f64() }))
}
