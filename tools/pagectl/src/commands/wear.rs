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
use crate::wear_history::{share_of, Unloaded};

const DEFAULT_FILE: &str = "/var/lib/pagewright/wear";
/// The kernel takes so many counts in one write, whole or not at all.
const COUNTS_AT_ONCE: usize = 1024;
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
    /// Add this boot's counts to a file. It keeps those of memory that is absent
    Save {
        #[arg(default_value = DEFAULT_FILE)]
        file: PathBuf,
        /// Start the file afresh, as after the modules have been replaced. The old one stays as FILE.old
        #[arg(long)]
        force: bool,
    },
    /// Add a saved file's counts to the kernel's, once in a boot, for the memory that is online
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

    /// Loads and saves take turns, and one lasts until the result is dropped.
    fn wait_for_turn() -> Result<File> {
        let Live { file, .. } = Live::open(false)?;
        file.lock().context("waiting for another pagectl")?;
        Ok(file)
    }

    fn counts(&self, first: u64, frames: usize) -> Result<Vec<u32>> {
        let mut bytes = vec![0; frames * 4];
        self.file.read_exact_at(&mut bytes, first * 4).context("reading wear/counts")?;
        Ok(bytes.as_chunks().0.iter().map(|&count| u32::from_le_bytes(count)).collect())
    }

    fn read(&self) -> Result<Wear> {
        let mut counts = Vec::new();
        for range in &self.memory.ranges {
            counts.extend(self.counts(range.start, (range.end - range.start) as usize)?);
        }
        Ok(Wear { memory: self.memory.clone(), counts })
    }

    /// Adds `extra` to the counts, and makes them at least those of `saved`. What has been added is
    /// set to 0 in `extra`. The kernel goes on counting, so each piece is read just before it is written.
    fn add(&self, mut extra: &mut [u32], saved: &Wear) -> Result<()> {
        let mut floors = saved.counts_of(&self.memory);
        for range in &self.memory.ranges {
            for first in range.clone().step_by(COUNTS_AT_ONCE) {
                let piece;
                (piece, extra) =
                    extra.split_at_mut(COUNTS_AT_ONCE.min((range.end - first) as usize));
                let counts = self.counts(first, piece.len())?.into_iter();
                let sums = counts.zip(&*piece).map(|(count, &extra)| count.saturating_add(extra));
                let raised = sums.zip(&mut floors).map(|(sum, floor)| sum.max(floor.unwrap_or(0)));
                let bytes: Vec<u8> = raised.flat_map(u32::to_le_bytes).collect();
                self.file.write_all_at(&bytes, first * 4).context("writing wear/counts")?;
                piece.fill(0);
            }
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
fn save(path: &Path, force: bool) -> Result<usize> {
    let _turn = Live::wait_for_turn()?;
    let mut live = Live::open(false)?.read()?;
    if path == Path::new(DEFAULT_FILE) {
        let directory = path.parent().unwrap_or(path);
        fs::create_dir_all(directory).with_context(|| format!("making {directory:?}"))?;
    }
    let page_size = live.memory.page_size;
    let exists = path.metadata().is_ok_and(|facts| facts.is_file() && facts.len() > 0);
    let earlier = match exists && !force {
        true => Wear::read_for(path, page_size)
            .map_err(|error| anyhow!("{error:#}\nIt is left as it is; --force replaces it."))?,
        false => Wear::none(page_size),
    };
    let unloaded = Unloaded::read(page_size)?;
    let mut lacking = unloaded.of(&live, &earlier);
    if force {
        lacking.counts.fill(0);
    }
    for (count, history) in live.counts.iter_mut().zip(share_of(&earlier, &lacking)) {
        *count = count.saturating_add(history);
    }
    let all = live.merged(&earlier);
    unloaded.note_before(&lacking, || {
        if all == earlier {
            return Ok(());
        }
        if exists && force {
            set_aside(path)?;
        }
        all.write(path)
    })?;
    Ok(live.counts.len())
}

/// Loads the history of the memory that `live` has.
fn load_into(live: &Live, saved: &Wear) -> Result<()> {
    let mut unloaded = Unloaded::read(live.memory.page_size)?;
    let mut lacking = unloaded.of(&live.read()?, saved);
    let mut extra = share_of(saved, &lacking);
    lacking.counts.iter_mut().zip(&extra).for_each(|(lacking, extra)| *lacking -= extra);
    // Before the counts change, or a kill in between would have the history added twice.
    unloaded.note(&lacking)?;
    live.add(&mut extra, saved).or_else(|error| {
        lacking.counts.iter_mut().zip(&extra).for_each(|(lacking, extra)| *lacking += extra);
        unloaded.note(&lacking).and(Err(error))
    })
}

/// Blocks come online one after another, so this goes on until it has caught up with them.
fn load(path: &Path) -> Result<usize> {
    let _turn = Live::wait_for_turn()?;
    let mut live = Live::open(true)?;
    let saved = Wear::read_for(path, live.memory.page_size)?;
    loop {
        let outcome = load_into(&live, &saved);
        let now = Live::open(true)?;
        if now.memory == live.memory {
            return outcome.map(|()| saved.counts_of(&live.memory).flatten().count());
        }
        live = now;
    }
}

pub fn run(args: &Args, out: Output) -> Result<()> {
    let done = |action: &'static str, file: &Path, frames: usize| {
        out.print(&Done { action, file: file.display().to_string(), frames })
    };
    match &args.action {
        None | Some(Action::Show { file: None }) => out.print(&Report::live()?),
        Some(Action::Show { file: Some(file) }) => out.print(&Report::of(Wear::read(file)?)),
        Some(Action::Save { file, force }) => done("saved", file, save(file, *force)?),
        Some(Action::Load { file }) => done("loaded", file, load(file)?),
    }
}
