// SPDX-License-Identifier: GPL-2.0-only
//! Pointer chasing: each load needs the one before it, so only one miss is ever outstanding.

use std::hint::black_box;

use anyhow::Result;
use clap::Args;
use serde_json::{json, Value};

use crate::setup::{numbered, parse_lines, Line, Passes};

#[derive(Args)]
pub struct Options {
    /// The list's size; use twice the last-level cache
    #[arg(long, default_value = "16M", value_parser = parse_lines)]
    size: usize,
    /// Chooses the order of the list
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    passes: Passes,
}

/// Lines that each hold the number of the next, in one random cycle (Sattolo's algorithm).
fn cycle(count: usize, seed: u64) -> Result<Vec<Line>> {
    let mut lines = numbered(count)?;
    let mut state = seed;
    for last in (1..count).rev() {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        lines.swap(last, ((u128::from(state) * last as u128) >> 64) as usize);
    }
    Ok(lines)
}

pub fn run(options: &Options) -> Result<Value> {
    let list = cycle(options.size, options.seed)?;
    let pass = options.passes.time(|| {
        let list = black_box(list.as_slice());
        black_box((0..list.len()).fold(0, |at, _| list[at].0));
    })?;
    Ok(json!({ "ns_per_access": pass.as_secs_f64() * 1e9 / list.len() as f64 }))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_list_is_one_shuffled_cycle() {
        for count in [1, 2, 1000] {
            let list = super::cycle(count, 7).unwrap();
            let path = std::iter::successors(Some(list[0].0), |&at| Some(list[at].0));
            assert_eq!(path.take(count).position(|at| at == 0), Some(count - 1));
            assert!((0..count).filter(|&at| list[at].0 == at + 1).count() < 10);
        }
    }
}
