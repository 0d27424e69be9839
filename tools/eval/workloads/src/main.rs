// SPDX-License-Identifier: GPL-2.0-only
//! The workloads of the PALLOC paper's evaluation. They need neither Pagewright nor a guest.

mod bandwidth;
mod calibrate;
mod latency;
mod periodic;
mod setup;

use anyhow::Result;
use clap::{Parser, Subcommand};

/// Memory workloads that show interference between CPUs. Each prints its result as JSON.
#[derive(Parser)]
struct Options {
    #[command(subcommand)]
    workload: Workload,
    /// Run on this CPU only
    #[arg(long, global = true)]
    cpu: Option<usize>,
}

#[derive(Subcommand)]
enum Workload {
    /// Follow a shuffled linked list, one miss at a time
    Latency(latency::Options),
    /// Read or write one word of every line, in order
    Bandwidth(bandwidth::Options),
    /// Read a chunk of memory every period, and count the missed deadlines
    Periodic(periodic::Options),
    /// Make the accesses with known answers that memrig is tested with
    #[command(hide = true)]
    Calibrate,
}

fn main() -> Result<()> {
    let options = Options::parse();
    setup::small_pages()?;
    if let Some(cpu) = options.cpu {
        witness::pin_to_cpu(cpu)?;
    }
    let result = match options.workload {
        Workload::Latency(options) => latency::run(&options),
        Workload::Bandwidth(options) => bandwidth::run(&options),
        Workload::Periodic(options) => periodic::run(&options),
        Workload::Calibrate => calibrate::run(),
    }?;
    println!("{result}");
    Ok(())
}
