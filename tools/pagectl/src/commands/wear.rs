// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl wear`.

use std::fmt;
use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure, Context, Result};
use serde::Serialize;

use crate::kernel::{self, Dir};
use crate::maps::page_size;
use crate::output::{bar, size, Output};
use crate::wear_file::{Memory, Wear};

const DEFAULT_FILE: &str = "/var/lib/pagewright/wear";
const SHADES: &[u8] = b".:-=+*#%@";
const MAP_WIDTH: usize = 64;
const MAP_CELLS: usize = 16 * MAP_WIDTH;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the distribution and a heat map (the default)
    Show {
        /// A saved file to show, in place of the running kernel's counts
        file: Option<PathBuf>,
    },
    /// Save the counts. The file keeps any that is higher, and those of memory that is absent
    Save {
        #[arg(default_value = DEFAULT_FILE)]
        file: PathBuf,
        /// Start the file afresh, as after the modules have been replaced. The old one stays as FILE.old
        #[arg(long)]
        force: bool,
    },
    /// Raise the kernel's counts to those of a saved file, for the memory that is online
    Load {
        #[arg(default_value = DEFAULT_FILE)]
        file: PathBuf,
    },
}

fn wear_files() -> Result<Dir> {
    let machine = kernel::machine()?;
    ensure!(machine.has("wear"), "this kernel was built without CONFIG_PAGEWRIGHT_WBUDDY");
    Ok(Dir(machine.0.join("wear")))
}

/// The kernel's counts, and the frames that it has them for.
struct Live {
    file: File,
    memory: Memory,
}

impl Live {
    fn open(write: bool) -> Result<Live> {
        let files = wear_files()?;
        let range = |line: &str| -> Result<_> {
            let (first, last) = line.split_once('-').context("wear/frames is not as expected")?;
            Ok(first.parse()?..last.parse::<u64>()? + 1)
        };
        let ranges = files.get("frames")?.lines().map(range).collect::<Result<_>>()?;
        let path = files.0.join("counts");
        let file = OpenOptions::new().read(true).write(write).open(&path);
        let file = file.with_context(|| format!("opening {path:?}, which needs root"))?;
        Ok(Live { file, memory: Memory { page_size: page_size() as u32, ranges } })
    }

    fn read(&self) -> Result<Wear> {
        let mut counts = Vec::new();
        for range in &self.memory.ranges {
            let mut bytes = vec![0; (range.end - range.start) as usize * 4];
            self.file.read_exact_at(&mut bytes, range.start * 4).context("reading wear/counts")?;
            counts.extend(bytes.as_chunks().0.iter().map(|&count| u32::from_le_bytes(count)));
        }
        Ok(Wear { memory: self.memory.clone(), counts })
    }

    fn raise(&self, wear: &Wear) -> Result<()> {
        for (range, counts) in wear.parts() {
            let bytes: Vec<u8> = counts.iter().flat_map(|count| count.to_le_bytes()).collect();
            self.file.write_all_at(&bytes, range.start * 4).context("writing wear/counts")?;
        }
        Ok(())
    }
}

#[derive(Serialize)]
pub struct Report {
    frames: usize,
    page_size: u32,
    pub total: u64,
    mean: f64,
    pub min: u32,
    pub median: u32,
    pub p99: u32,
    pub max: u32,
    max_address: u64,
    histogram: Vec<Band>,
    frames_per_cell: usize,
    heat_map: Vec<Row>,
}

#[derive(Serialize)]
struct Band {
    from: u64,
    to: u64,
    frames: u64,
}

#[derive(Serialize)]
struct Row {
    address: u64,
    /// The highest count in each cell.
    cells: Vec<u32>,
}

impl Report {
    /// Of the running kernel's counts.
    pub fn live() -> Result<Report> {
        let wear = Live::open(false)?.read()?;
        ensure!(!wear.counts.is_empty(), "no memory is online on the nodes of wear/nodes");
        Ok(Report::of(wear))
    }

    fn of(Wear { memory, counts }: Wear) -> Report {
        let address = |frame: u64| frame * u64::from(memory.page_size);
        let frames_per_cell = counts.len().div_ceil(MAP_CELLS).next_power_of_two();
        let (mut heat_map, mut rest) = (Vec::new(), &counts[..]);
        for range in &memory.ranges {
            let part;
            (part, rest) = rest.split_at((range.end - range.start) as usize);
            let row_frames = frames_per_cell * MAP_WIDTH;
            for (first, row) in range.clone().step_by(row_frames).zip(part.chunks(row_frames)) {
                let cells = row.chunks(frames_per_cell).filter_map(|cell| cell.iter().max());
                heat_map.push(Row { address: address(first), cells: cells.copied().collect() });
            }
        }
        let worst = memory.frames().zip(&counts).min_by_key(|(_, &count)| u32::MAX - count);
        let max_address = worst.map_or(0, |(frame, _)| address(frame));

        let mut sorted = counts;
        sorted.sort_unstable();
        let at = |percent: usize| sorted[(sorted.len() - 1) * percent / 100];
        let below = |count: u64| sorted.partition_point(|&c| u64::from(c) < count) as u64;
        let bits = |count: u32| u32::BITS - count.leading_zeros();
        let band = |bits: u32| {
            let (from, end) = (1 << bits >> 1, 1 << bits);
            Band { from, to: end - 1, frames: below(end) - below(from) }
        };
        let total: u64 = sorted.iter().map(|&count| u64::from(count)).sum();
        Report {
            frames: sorted.len(),
            page_size: memory.page_size,
            total,
            mean: total as f64 / sorted.len() as f64,
            min: at(0),
            median: at(50),
            p99: at(99),
            max: at(100),
            max_address,
            histogram: (bits(at(0))..=bits(at(100))).map(band).collect(),
            frames_per_cell,
            heat_map,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { frames, total, mean, min, median, p99, max, max_address, .. } = *self;
        let bytes = |frames: usize| size(frames as u64 * u64::from(self.page_size));
        writeln!(f, "{frames} frames ({}), {total} writes counted", bytes(frames))?;
        if total == 0 {
            return writeln!(f, "Writes are counted while some cgroup's palloc.wear is on.");
        }
        writeln!(f, "least {min}, median {median}, mean {mean:.1}, 99th percentile {p99}")?;
        writeln!(
            f,
            "most {max}, at {max_address:#x}: {:.1} times the mean",
            f64::from(max) / mean
        )?;
        writeln!(f, "\n{:>21}{:>12}", "writes", "frames")?;
        let fullest = self.histogram.iter().map(|band| band.frames).max().unwrap_or(0);
        for Band { from, to, frames } in &self.histogram {
            let label = if from == to { from.to_string() } else { format!("{from}-{to}") };
            writeln!(
                f,
                "{}",
                format!("{label:>21}{frames:>12}  {}", bar(*frames, fullest)).trim_end()
            )?;
        }
        let (cell, shades) = (bytes(self.frames_per_cell), SHADES.escape_ascii());
        writeln!(
            f,
            "\nThe most worn frame in each {cell}: blank for 0, then {shades} up to {max}"
        )?;
        let shade =
            |&count: &u32| match (u64::from(count) * SHADES.len() as u64).div_ceil(max.into()) {
                0 => ' ',
                step => char::from(SHADES[step as usize - 1]),
            };
        self.heat_map.iter().try_for_each(|Row { address, cells }| {
            writeln!(f, "{address:#014x} |{}|", cells.iter().map(shade).collect::<String>())
        })
    }
}

#[derive(Serialize)]
struct Done {
    action: &'static str,
    file: String,
    frames: usize,
}

impl fmt::Display for Done {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:?}: {} the wear of {} frames", self.file, self.action, self.frames)
    }
}

/// Keeps what `--force` is about to replace, beside it.
fn set_aside(path: &Path) -> Result<()> {
    let mut old = path.as_os_str().to_owned();
    old.push(".old");
    fs::copy(path, &old).map(drop).with_context(|| format!("keeping {path:?} as {old:?}"))
}

/// A save after a boot without a load, or without some memory, must not wipe the history.
fn save(path: &Path, force: bool) -> Result<Wear> {
    let live = Live::open(false)?.read()?;
    if path == Path::new(DEFAULT_FILE) {
        let directory = path.parent().unwrap_or(path);
        fs::create_dir_all(directory).with_context(|| format!("making {directory:?}"))?;
    }
    let exists = path.metadata().is_ok_and(|facts| facts.is_file() && facts.len() > 0);
    if exists && !force {
        let earlier = Wear::read_for(path, live.memory.page_size)
            .map_err(|error| anyhow!("{error:#}\nIt is left as it is; --force replaces it."))?;
        let all = live.merged(&earlier);
        if all != earlier {
            all.write(path)?;
        }
    } else if !live.counts.is_empty() {
        if exists {
            set_aside(path)?;
        }
        live.write(path)?;
    }
    Ok(live)
}

/// Blocks come online one after another, so this goes on until it has caught up with them.
fn load(path: &Path) -> Result<Wear> {
    let mut live = Live::open(true)?;
    let saved = Wear::read_for(path, live.memory.page_size)?;
    loop {
        let present = saved.within(&live.memory);
        let outcome = live.raise(&present);
        let now = Live::open(true)?;
        if now.memory == live.memory {
            return outcome.map(|()| present);
        }
        live = now;
    }
}

pub fn run(args: &Args, out: Output) -> Result<()> {
    let done = |action: &'static str, file: &Path, wear: Wear| {
        out.print(&Done { action, file: file.display().to_string(), frames: wear.counts.len() })
    };
    match &args.action {
        None | Some(Action::Show { file: None }) => out.print(&Report::live()?),
        Some(Action::Show { file: Some(file) }) => out.print(&Report::of(Wear::read(file)?)),
        Some(Action::Save { file, force }) => done("saved", file, save(file, *force)?),
        Some(Action::Load { file }) => done("loaded", file, load(file)?),
    }
}
