// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl map`.

use std::fmt;
use std::path::PathBuf;

use anyhow::{anyhow, Context, Result};
use pagewright_core::{map_text, AddressMap, Dimension, Geometry, Offset, Pair};
use serde::Serialize;

use crate::cgroups::Cgroups;
use crate::change::Request;
use crate::maps::{self, geometry, one_line, page_size};
use crate::memory::Memory;
use crate::output::{say, Output};
use crate::presets::{self, Preset, PRESETS};
use crate::{detect, kernel};

#[derive(clap::Args)]
pub struct PageSize {
    /// In bytes; the default is this machine's
    #[arg(long, value_parser = ["4096", "16384", "65536"])]
    page_size: Option<String>,
}

impl PageSize {
    pub fn bytes(&self) -> u64 {
        self.page_size.as_ref().and_then(|bytes| bytes.parse().ok()).unwrap_or_else(page_size)
    }
}

#[derive(clap::Args)]
pub struct RamSize {
    /// The machine's memory in MiB, instead of this one's
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1 << 26))]
    memory: Option<u32>,
}

impl RamSize {
    pub fn bytes(&self) -> Option<u64> {
        self.memory.map(|mebibytes| u64::from(mebibytes) << 20)
    }
}

#[derive(clap::Subcommand)]
pub enum Args {
    /// List the published DRAM maps
    List,
    /// Show the maps in force, or a preset
    Show {
        /// A name from `pagectl map list`
        preset: Option<String>,
    },
    /// Tell what a map gives, without Pagewright in the kernel
    Check {
        /// A file, - for standard input, or a preset
        source: PathBuf,
        #[command(flatten)]
        page_size: PageSize,
        #[command(flatten)]
        memory: RamSize,
    },
    /// Put a map into force
    Set {
        /// A file, - for standard input, or a preset
        source: PathBuf,
        /// Set the cache map instead of the bank map
        #[arg(long)]
        cache: bool,
    },
    /// Find the cache's colours by timing
    Measure(super::map_measure::Args),
    /// Find the bank map by timing row conflicts. This is unproven on real DRAM
    Detect {
        /// How much memory to time, in MiB. Address bits that do not vary in it are not found
        #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u32).range(16..))]
        memory: u32,
    },
}

/// The maps in force.
#[derive(Serialize)]
pub struct Maps {
    bank_map: String,
    pub nr_bins: usize,
    cache_map: String,
    pub nr_colors: usize,
}

impl Maps {
    pub fn of(Pair([banks, cache]): &Pair<AddressMap>) -> Maps {
        let (bank_map, cache_map) = (one_line(banks), one_line(cache));
        Maps { bank_map, nr_bins: banks.count(), cache_map, nr_colors: cache.count() }
    }
}

fn or_none(map: &str) -> &str {
    if map.is_empty() {
        "none"
    } else {
        map
    }
}

impl fmt::Display for Maps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Bank map:  {} ({} bins)", or_none(&self.bank_map), self.nr_bins)?;
        writeln!(f, "Cache map: {} ({} colours)", or_none(&self.cache_map), self.nr_colors)
    }
}

#[derive(Serialize)]
struct Presets(&'static [Preset]);

impl fmt::Display for Presets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|p| writeln!(f, "{:<18}{:<40}  {}", p.name, p.machine, p.source))?;
        writeln!(f, "A map depends on the DIMMs and the firmware, not only on the processor.")
    }
}

#[derive(Serialize)]
struct Check {
    page_size: u64,
    /// What page placement can control.
    map: String,
    bins: usize,
    /// The functions as they were given.
    given: Vec<String>,
    /// Each halves the bins.
    lost_inside_the_page: usize,
    dependent: usize,
    /// Whom a preset is for, or a doubt about what was meant.
    remark: Option<String>,
}

fn bits(function: u64) -> String {
    maps::bits(function).join(" ")
}

impl Check {
    /// `source` is what the user called the map.
    fn of(source: &str, text: &str, page_size: u64) -> Result<Check> {
        let geometry = geometry(page_size);
        let map = maps::parse(text, geometry)?;
        let (functions, _) =
            map_text::statements(text.as_bytes(), geometry).map_err(|error| anyhow!("{error}"))?;
        let bytewise = AddressMap::reduce(
            functions.clone(),
            Offset::default(),
            Geometry { page_shift: 0, ..geometry },
        );
        let rank = bytewise.map_or_else(|count| count, |map| map.functions().len());
        let given: Vec<String> = functions.map(bits).collect();
        let (lost_inside_the_page, dependent) = (rank - map.functions().len(), given.len() - rank);
        Ok(Check {
            page_size,
            map: one_line(&map),
            bins: map.count(),
            given,
            lost_inside_the_page,
            dependent,
            remark: maps::remark(source, &map),
        })
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Given:      {}", or_none(&self.given.join("; ")))?;
        writeln!(f, "Controlled: {}", or_none(&self.map))?;
        writeln!(f, "Bins with {} KiB pages: {}", self.page_size / 1024, self.bins)?;
        if self.lost_inside_the_page > 0 {
            let (lost, below) = (self.lost_inside_the_page, self.page_size.ilog2());
            writeln!(f, "Functions lost: {lost}, to address bits below {below}, which vary inside every page.")?;
        }
        if self.dependent > 0 {
            writeln!(f, "Functions dropped: {}, as XORs of the others.", self.dependent)?;
        }
        self.remark.iter().try_for_each(|remark| writeln!(f, "{remark}"))
    }
}

/// Under a new map a group's bins can have less memory, which the kernel does not look at.
fn set(dimension: Dimension, map: AddressMap) -> Result<()> {
    let machine = kernel::machine()?;
    if let Ok(cgroups) = Cgroups::find() {
        let mut request = Request::new(&cgroups)?;
        request.replace_map(dimension, map, dimension == Dimension::Bin);
        // The kernel refuses a map that the groups cannot have at all, and says why.
        if Memory::here(request.maps).is_ok_and(|memory| request.in_force.resolve(&memory).is_ok())
        {
            request.check_room().context("nothing was changed")?;
        }
    }
    machine.set(maps::file(dimension), &one_line(&map))
}

pub fn run(args: &Args, out: Output) -> Result<()> {
    match args {
        Args::List => out.print(&Presets(&PRESETS)),
        Args::Show { preset: None } => out.print(&Maps::of(&maps::in_force()?)),
        Args::Show { preset: Some(name) } => {
            let preset = presets::find(name)
                .with_context(|| format!("no preset {name:?}; {}", presets::hint(name)))?;
            out.print(&Check::of(name, &preset.functions.text(None), page_size())?)
        }
        Args::Check { source, page_size, memory } => {
            let text = maps::text_of(source, memory.bytes())?;
            let check = Check::of(&source.to_string_lossy(), &text, page_size.bytes());
            out.print(&check.with_context(|| format!("{source:?}"))?)
        }
        Args::Set { source, cache } => {
            let map = maps::parse(&maps::text_of(source, None)?, geometry(page_size()))
                .with_context(|| format!("{source:?}"))?;
            set(if *cache { Dimension::Color } else { Dimension::Bin }, map)?;
            maps::remark(&source.to_string_lossy(), &map).into_iter().for_each(say);
            out.print(&Maps::of(&maps::in_force()?))
        }
        Args::Measure(args) => super::map_measure::run(args, out),
        Args::Detect { memory } => {
            let functions = detect::on_this_machine(*memory as usize)?;
            out.print(&Check::of(
                "",
                &functions.into_iter().map(bits).collect::<Vec<_>>().join(";"),
                page_size(),
            )?)
        }
    }
}
