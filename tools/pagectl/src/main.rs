// SPDX-License-Identifier: GPL-2.0-only
//! Sets up and checks Pagewright's page placement.

mod commands;
mod config;
mod cpu_lists;
mod detect;
mod frames;
mod kernel;
mod maps;
mod output;
mod wear_file;

use std::io;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use commands::{apply, cma, frag, map, metrics, plan, run, status, verify, wear};
use output::Output;

/// Set up and check Pagewright's page placement.
///
/// The exit status is 0 on success, 1 if a check found a fault, and 2 on an error.
#[derive(Parser)]
#[command(name = "pagectl", version)]
struct Cli {
    /// Print JSON instead of text
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show the maps, each group's settings, and used and free memory per bin
    Status,
    /// Print the same for Prometheus's textfile collector
    Metrics,
    /// Run a command in a group of its own, which is removed afterwards
    Run(run::Args),
    /// Check with pagemap that a process's or a cgroup's pages are in place
    Verify(verify::Args),
    /// List, show, check, set or detect address maps
    #[command(subcommand)]
    Map(map::Args),
    /// Split the banks among groups
    Plan(plan::Args),
    /// Put a configuration file into force, whole or not at all
    Apply(apply::Args),
    /// Draw the contiguous heap's areas, with its free space and failures
    Cma,
    /// Show how far unmovable pages are spread over pageblocks, on any kernel
    Frag,
    /// Show how worn memory is, or save or load its wear counts
    Wear(wear::Args),
    /// Print the manual page, in roff
    Man,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn dispatch(command: Command, out: Output) -> Result<ExitCode> {
    match command {
        Command::Run(args) => return run::run(&args),
        Command::Verify(args) => return verify::run(&args, out),
        Command::Status => status::run(out)?,
        Command::Metrics => metrics::run(out)?,
        Command::Map(args) => map::run(&args, out)?,
        Command::Plan(args) => plan::run(&args, out)?,
        Command::Apply(args) => apply::run(&args, out)?,
        Command::Cma => cma::run(out)?,
        Command::Frag => frag::run(out)?,
        Command::Wear(args) => wear::run(&args, out)?,
        Command::Man => clap_mangen::Man::new(Cli::command()).render(&mut io::stdout())?,
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Cli::command(), "pagectl", &mut io::stdout());
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    dispatch(cli.command, Output { json: cli.json }).unwrap_or_else(|error| {
        let reader_left = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
        if !error.downcast_ref().is_some_and(reader_left) {
            eprintln!("pagectl: {error:#}");
        }
        ExitCode::from(2)
    })
}
