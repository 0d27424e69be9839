// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl map`.

use std::fmt;
use std::path::PathBuf;

use anyhow::{anyhow, Context, Result};
use pagewright_core::{map_text, AddressMap, Dimension, Geometry, Offset, Pair};
use serde::Serialize;

use crate::maps::{self, geometry, one_line, page_size, Preset, PRESETS};
use crate::output::Output;
use crate::{detect, kernel};

#[derive(clap::Subcommand)]
pub enum Args {
    /// List the published DRAM maps
    List,
    /// Show the maps in force, or a preset
    Show { preset: Option<String> },
    /// Tell what a map gives, without Pagewright in the kernel
    Check {
        /// A file, - for standard input, or a preset
        source: PathBuf,
        /// In bytes; the default is this machine's
        #[arg(long, value_parser = ["4096", "16384", "65536"])]
        page_size: Option<String>,
    },
    /// Put a map into force
    Set {
        /// A file, - for standard input, or a preset
        source: PathBuf,
        /// Set the cache map instead of the bank map
        #[arg(long)]
        cache: bool,
    },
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
            .try_for_each(|p| writeln!(f, "{:<18}{:<42}{}", p.name, p.machine, p.source))?;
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
}

fn bits(function: u64) -> String {
    (0..64)
        .filter(|bit| function >> bit & 1 != 0)
        .map(|bit| bit.to_string())
        .collect::<Vec<_>>()
        .join(" ")
}

impl Check {
    fn of(text: &str, page_size: u64) -> Result<Check> {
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
        Ok(())
    }
}

pub fn run(args: &Args, out: Output) -> Result<()> {
    match args {
        Args::List => out.print(&Presets(&PRESETS)),
        Args::Show { preset: None } => out.print(&Maps::of(&maps::in_force()?)),
        Args::Show { preset: Some(name) } => {
            let preset = maps::find_preset(name)
                .with_context(|| format!("no preset {name:?}; see `pagectl map list`"))?;
            out.print(&Check::of(preset.functions, page_size())?)
        }
        Args::Check { source, page_size: asked } => {
            let page_size = asked.as_deref().map_or(Ok(page_size()), str::parse)?;
            out.print(
                &Check::of(&maps::text_of(source)?, page_size)
                    .with_context(|| format!("{source:?}"))?,
            )
        }
        Args::Set { source, cache } => {
            let map = maps::parse(&maps::text_of(source)?, geometry(page_size()))
                .with_context(|| format!("{source:?}"))?;
            let file = maps::file(if *cache { Dimension::Color } else { Dimension::Bin });
            kernel::machine()?.set(file, &one_line(&map))?;
            out.print(&Maps::of(&maps::in_force()?))
        }
        Args::Detect { memory } => {
            let functions = detect::on_this_machine(*memory as usize)?;
            out.print(&Check::of(
                &functions.into_iter().map(bits).collect::<Vec<_>>().join(";"),
                page_size(),
            )?)
        }
    }
}
