// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl map measure`.

use std::fmt;
use std::fs::{self, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{ensure, Context, Result};
use cacheprobe::{Measured, Progress};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use tempfile::NamedTempFile;

use crate::maps;
use crate::output::{say, text_of, Output};

#[derive(clap::Args)]
pub struct Args {
    /// Measure the cache's colours. For the banks there is `pagectl map detect`
    #[arg(long, required = true)]
    cache: bool,
    /// Measure the pages of this file on tmpfs instead of the machine's memory, on any kernel
    #[arg(long, value_name = "RAM")]
    file: Option<PathBuf>,
    /// Write the map to this file instead of standard output
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

/// Draws a bar if standard error is a terminal, and clears it when it is dropped.
pub fn progress_bar() -> impl FnMut(Progress) {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}");
    let bar = ProgressBar::no_length()
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear);
    move |Progress { stage, done, total }| {
        bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
        bar.set_message(stage);
    }
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum Found {
    Functions { map: String },
    Table { frames: usize, classified: usize, frames_by_color: Vec<usize> },
}

#[derive(Serialize)]
struct Summary {
    nr_colors: usize,
    #[serde(flatten)]
    found: Found,
    seconds: f64,
    output: Option<String>,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Found {} colours in {:.1} s", self.nr_colors, self.seconds)?;
        match &self.found {
            Found::Functions { map } => writeln!(f, ", given by the functions {map}.")?,
            Found::Table { frames, classified, .. } => {
                // Rounded down, so that 100% means all.
                let share = (classified * 10_000 / frames) as f64 / 100.0;
                writeln!(f, ", for {classified} of {frames} frames ({share:.2}%).")?
            }
        }
        self.output.iter().try_for_each(|path| writeln!(f, "The map is in {path}."))
    }
}

/// A file beside `path` that can take its place.
fn stage(path: &Path) -> Result<NamedTempFile> {
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let mut builder = tempfile::Builder::new();
    let staged = builder.permissions(Permissions::from_mode(0o666)).tempfile_in(folder);
    staged.with_context(|| format!("cannot write {path:?}"))
}

/// Refuses an output that could not be written, before the time is spent.
fn check_output(path: &Path, ram: Option<&Path>) -> Result<()> {
    if let Ok(about) = fs::symlink_metadata(path) {
        ensure!(about.is_file(), "{path:?} is not a regular file, and would be replaced");
        let ram = ram.and_then(|ram| fs::metadata(ram).ok());
        let is_ram = ram.is_some_and(|ram| (ram.dev(), ram.ino()) == (about.dev(), about.ino()));
        ensure!(!is_ram, "{path:?} is the file to be measured, and would be replaced");
    }
    stage(path).map(drop)
}

fn write_whole(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut staged = stage(path)?;
    let written = staged.write_all(bytes).and_then(|()| staged.as_file().sync_all());
    written
        .and_then(|()| Ok(staged.persist(path).map(drop)?))
        .with_context(|| format!("cannot write {path:?}"))
}

pub fn run(args: &Args, out: Output) -> Result<()> {
    const BINARY: &str = "a table is binary, and is not written to a terminal; give --output FILE";
    let to_terminal = args.output.is_none() && !out.json && io::stdout().is_terminal();
    ensure!(!(to_terminal && args.file.is_some()), BINARY);
    if let Some(path) = &args.output {
        check_output(path, args.file.as_deref())?;
    }
    let start = Instant::now();
    let measured = match &args.file {
        Some(ram) => cacheprobe::measure_file(ram, progress_bar()).map(Measured::Table),
        None => cacheprobe::measure_machine(progress_bar()),
    };
    let (nr_colors, found, bytes) = match measured.context("no map")? {
        Measured::Functions(functions) => {
            let each: Vec<String> = functions.iter().map(|&f| maps::bits(f).join(" ")).collect();
            let map = each.join("; ");
            (1 << functions.len(), Found::Functions { map: map.clone() }, (map + "\n").into_bytes())
        }
        Measured::Table(table) => {
            ensure!(!to_terminal, BINARY);
            let frames_by_color = cacheprobe::class_sizes(&table);
            let (frames, classified) = (table.len(), frames_by_color.iter().sum());
            (frames_by_color.len(), Found::Table { frames, classified, frames_by_color }, table)
        }
    };
    let (seconds, output) = (start.elapsed().as_secs_f64(), args.output.as_ref().map(text_of));
    let summary = Summary { nr_colors, found, seconds, output };
    match &args.output {
        Some(path) => write_whole(path, &bytes)?,
        None if out.json => {}
        None => {
            io::stdout().write_all(&bytes)?;
            io::stdout().flush()?;
            say(summary.to_string().trim_end());
            return Ok(());
        }
    }
    out.print(&summary)
}
