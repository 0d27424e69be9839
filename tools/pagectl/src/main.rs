// SPDX-License-Identifier: GPL-2.0-only
//! Sets up and checks Pagewright's page placement.

mod audit;
mod cgroups;
mod change;
mod commands;
mod config;
mod copies;
mod cpu_lists;
mod detect;
mod frames;
mod image;
mod journal;
mod kernel;
mod maps;
mod masks;
mod memory;
mod model;
mod names;
mod output;
mod presets;
mod process;
mod ram;
mod room;
mod salvage;
mod settings;
mod signals;
mod temporary;
mod units;
mod wear_file;
mod wear_history;

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use commands::{
    apply, check, cma, doctor, frag, generator, man, map, metrics, oci_hook, plan, run, start_unit,
    status, verify, wear,
};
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
    /// Print that, wear, the contiguous heap and fragmentation for Prometheus's textfile collector
    Metrics,
    /// Run a command in a group of its own, which is removed afterwards
    Run(run::Args),
    /// Check with pagemap that a process's or a cgroup's pages are in place, and nobody else's are in its exclusive frames
    Verify(verify::Args),
    /// Name what undermines the isolation on this machine, and the remedies
    Doctor(doctor::Args),
    /// List, show, check, set or detect address maps
    #[command(subcommand)]
    Map(map::Args),
    /// Split the banks among groups
    Plan(plan::Args),
    /// Validate a configuration file, without root and on any kernel
    Check(check::Args),
    /// Put a configuration file into force, whole or not at all
    Apply(apply::Args),
    /// Give a new container the class that its annotation pagewright/class names
    OciHook(oci_hook::Args),
    /// Write the drop-ins that systemd asks a generator for
    #[command(hide = true)]
    Generator(generator::Args),
    /// Give a unit that systemd is starting its settings
    #[command(hide = true)]
    StartUnit(start_unit::Args),
    /// Remove the group of a run that has been killed
    #[command(hide = true)]
    Janitor { group: PathBuf },
    /// Draw the contiguous heap's areas, with its free space and failures
    Cma,
    /// Show how far unmovable pages are spread over pageblocks, on any kernel
    Frag,
    /// Show how worn memory is, or save or load its wear counts
    Wear(wear::Args),
    /// Print the manual page, in roff
    Man,
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// The command line without the hidden commands, which clap_complete would offer too.
fn for_people() -> clap::Command {
    let all = Cli::command();
    clap::Command::new("pagectl")
        .version(env!("CARGO_PKG_VERSION"))
        .args(all.get_arguments().cloned())
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()).cloned())
}

fn dispatch(command: Command, out: Output) -> Result<ExitCode> {
    match command {
        Command::Run(args) => return run::run(&args),
        Command::Verify(args) => return verify::run(&args, out),
        Command::Check(args) => return check::run(&args, out),
        Command::Doctor(args) => return doctor::run(&args, out),
        Command::OciHook(args) => oci_hook::run(&args)?,
        Command::Generator(args) => generator::run(&args)?,
        Command::StartUnit(args) => start_unit::run(&args),
        Command::Janitor { group } => temporary::janitor(&group)?,
        Command::Status => status::run(out)?,
        Command::Metrics => metrics::run(out)?,
        Command::Map(args) => map::run(&args, out)?,
        Command::Plan(args) => plan::run(&args, out)?,
        Command::Apply(args) => apply::run(&args, out)?,
        Command::Cma => cma::run(out)?,
        Command::Frag => frag::run(out)?,
        Command::Wear(args) => wear::run(&args, out)?,
        Command::Man => io::stdout().write_all(&man::page(&Cli::command())?)?,
        Command::Completions { shell } => {
            // clap_complete panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut for_people(), "pagectl", &mut script);
            io::stdout().write_all(&script)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    let mut words: Vec<OsString> = env::args_os().collect();
    if words.first().is_some_and(|name| Path::new(name).ends_with(generator::LINK)) {
        words.insert(1, "generator".into());
    }
    let cli = Cli::parse_from(words);
    dispatch(cli.command, Output { json: cli.json }).unwrap_or_else(|error| {
        let reader_left = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
        if !error.downcast_ref().is_some_and(reader_left) {
            output::say(format_args!("{error:#}"));
        }
        ExitCode::from(2)
    })
}
