// SPDX-License-Identifier: GPL-2.0-only
//! Programs that know nothing of NightWatch, for its tests and benchmarks.

mod forking;
mod generations;
mod pollution;

use std::time::Duration;

use anyhow::{bail, Context, Result};
use nightwatch_workloads::PATTERNS;

const USAGE: &str = "usage: nightwatch-workload list
       nightwatch-workload pattern NAME MILLISECONDS
       nightwatch-workload forking PASSES
       nightwatch-workload stream|both read|write malloc|by-hand
       nightwatch-workload chase";

fn number(text: &str) -> Result<usize> {
    text.parse().with_context(|| format!("{text:?} is not a whole number"))
}

fn main() -> Result<()> {
    let arguments: Vec<String> =
        std::env::args_os().map(|word| word.to_string_lossy().into()).collect();
    match arguments.iter().skip(1).map(String::as_str).collect::<Vec<_>>()[..] {
        ["list"] => {
            for pattern in PATTERNS {
                let label = if pattern.is_polluter() { "polluter" } else { "friendly" };
                println!("{} {label} {:.2}", pattern.name, pattern.miss_rate());
            }
            Ok(())
        }
        ["pattern", name, life] => {
            let pattern = PATTERNS.iter().find(|pattern| pattern.name == name);
            let pattern = pattern.with_context(|| format!("`list` has no pattern {name:?}"))?;
            generations::run(pattern, Duration::from_millis(number(life)? as u64))
        }
        ["forking", passes] => forking::run(number(passes)?),
        ["stream", access, source] => pollution::stream(access, source),
        ["both", access, source] => pollution::both(access, source),
        ["chase"] => pollution::chase(),
        _ => bail!("{USAGE}"),
    }
}
