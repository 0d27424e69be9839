// SPDX-License-Identifier: GPL-2.0-only
//! `make bench`: boots stock Linux and Pagewright, measures both, and writes JSON and SVG.

mod benches;
pub mod harness;
mod measure;
mod programs;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::Parser;

use harness::{Bench, Harness};

/// Measures Pagewright beside stock Linux, in QEMU guests.
#[derive(Parser)]
struct Options {
    /// The benchmarks to run [default: all]
    #[arg(value_delimiter = ',')]
    names: Vec<String>,
    /// How often each measurement is made
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    runs: u32,
    /// Where the JSON and SVG files go [default: docs/plots, or docs/plots/linux-7]
    #[arg(long)]
    out: Option<PathBuf>,
    /// Name the benchmarks and stop
    #[arg(long)]
    list: bool,
    /// Run the half of a benchmark that belongs in the guest
    #[arg(long, hide = true, num_args = 1.., allow_hyphen_values = true)]
    guest: Vec<String>,
}

fn find(name: &str) -> Result<&'static Bench> {
    benches::ALL.iter().copied().find(|bench| bench.name == name).with_context(|| {
        let names: Vec<_> = benches::ALL.iter().map(|bench| bench.name).collect();
        format!("no benchmark is called {name:?}; there are: {}", names.join(", "))
    })
}

fn main() -> Result<()> {
    let options = Options::parse();
    if let Some((name, arguments)) = options.guest.split_first() {
        witness::require_guest()?;
        println!("{}", (find(name)?.guest)(arguments)?);
        return Ok(());
    }
    let mut chosen = options.names.iter().map(|name| find(name)).collect::<Result<Vec<_>>>()?;
    if chosen.is_empty() {
        chosen = benches::ALL.to_vec();
    }
    if options.list {
        chosen.iter().for_each(|bench| println!("{:16}{}", bench.name, bench.about));
        return Ok(());
    }
    let plots = if harness::is_linux_7() { "docs/plots/linux-7" } else { "docs/plots" };
    let out = options.out.unwrap_or_else(|| harness::checkout().join(plots));
    std::fs::create_dir_all(&out).with_context(|| format!("making {}", out.display()))?;

    let mut failed = Vec::new();
    for bench in chosen {
        let start = Instant::now();
        let result = (bench.host)(&Harness::new(bench.name, options.runs)).and_then(|report| {
            println!("## {}: {}\n\n{report}", bench.name, bench.about);
            report.save(&out, bench.name)
        });
        match result {
            Ok(()) => eprintln!("{}: {} s", bench.name, start.elapsed().as_secs()),
            Err(error) => {
                eprintln!("{}: {error:#}", bench.name);
                failed.push(bench.name);
            }
        }
    }
    anyhow::ensure!(failed.is_empty(), "these benchmarks did not finish: {}", failed.join(", "));
    Ok(())
}
