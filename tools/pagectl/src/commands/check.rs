// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl check`: the checks of `apply` that need nothing but the file.

use std::fmt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use pagewright_core::{AddressMap, Dimension, Geometry, Pair, MAX_FUNCTIONS};
use serde::Serialize;

use crate::commands::map::PageSize;
use crate::config::{Config, Entry, DEFAULT_FILE};
use crate::maps::{self, geometry};
use crate::memory::Memory;
use crate::model::Model;
use crate::names::Name;
use crate::output::Output;
use crate::settings::Settings;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration
    #[arg(value_name = "FILE.toml", default_value = DEFAULT_FILE)]
    file: PathBuf,
    #[command(flatten)]
    page_size: PageSize,
}

#[derive(Default, Serialize)]
struct Report {
    groups: usize,
    classes: usize,
    faults: Vec<String>,
    notes: Vec<String>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.notes.iter().try_for_each(|note| writeln!(f, "{note}"))?;
        match self.faults.is_empty() {
            true => writeln!(
                f,
                "The file is valid. Groups: {}. Classes: {}.",
                self.groups, self.classes
            ),
            false => Ok(()),
        }
    }
}

/// Stands in for a map that the file leaves to the machine. It has every number that any map has.
fn widest_map(geometry: Geometry) -> Result<AddressMap> {
    maps::parse(
        &(20..20 + MAX_FUNCTIONS).map(|bit| format!("{bit};")).collect::<String>(),
        geometry,
    )
}

/// `settings` without their lists of one dimension.
fn without(settings: &Settings, dimension: Option<Dimension>) -> Settings {
    let mut rest = settings.clone();
    rest.0.retain(|key, _| dimension.is_none() || key.dimension() != dimension);
    rest
}

impl Report {
    fn check(&mut self, config: &Config, geometry: Geometry) -> Result<()> {
        (self.groups, self.classes) = (config.groups.len(), config.classes.len());
        let (mut maps, mut is_whole) = (Pair::<AddressMap>::default(), true);
        for d in Dimension::BOTH {
            let given = config.map(d, geometry)?;
            let uses_it =
                |entry: &Entry| entry.given().in_use().any(|key| key.dimension() == Some(d));
            if let Some((text, map)) = config.map_text(d).zip(given) {
                self.notes.extend(maps::remark(text, &map));
                maps[d] = map;
            } else if config.groups.values().chain(config.classes.values()).any(uses_it) {
                self.notes.push(format!(
                    "The file has no {}, so the machine's has to have its {d}s.",
                    maps::file(d)
                ));
                (maps[d], is_whole) = (widest_map(geometry)?, false);
            }
        }

        let (mut groups, mut classes) = (Vec::new(), Vec::new());
        for (name, entry) in &config.groups {
            let checked = Name::parse(name).and_then(|parsed| {
                Ok((name.clone(), entry.given().complete(parsed.is_root(), &maps)?, parsed))
            });
            match checked {
                Ok(group) => groups.push(group),
                Err(fault) => self.faults.push(format!("group {name:?}: {fault:#}")),
            }
        }
        for (name, entry) in &config.classes {
            match entry.given().complete(false, &maps) {
                Ok(settings) => classes.push((name.clone(), settings)),
                Err(fault) => self.faults.push(format!("class {name:?}: {fault:#}")),
            }
        }

        // Without both maps, nothing tells which bins and colours go together.
        let left_out = if is_whole { vec![None] } else { Dimension::BOTH.map(Some).into() };
        for left_out in left_out {
            let maps =
                Pair::build(|d| if left_out == Some(d) { AddressMap::default() } else { maps[d] });
            let groups = groups
                .iter()
                .map(|(name, s, parsed)| (name.clone(), parsed.expected(), without(s, left_out)));
            let classes = classes.iter().map(|(name, s)| (name.clone(), without(s, left_out)));
            let (groups, classes): (Vec<_>, Vec<_>) = (groups.collect(), classes.collect());
            let memory = Memory::boundless(maps, geometry)?;
            self.notes.extend(Model::default().check(&memory, Vec::new(), &groups, &classes)?);
        }
        Ok(())
    }
}

pub fn run(args: &Args, out: Output) -> Result<ExitCode> {
    let text = maps::read_text(&args.file)?;
    let mut report = Report::default();
    let config = Config::parse(&text).with_context(|| format!("{:?}", args.file));
    let checked = config.and_then(|config| report.check(&config, geometry(args.page_size.bytes())));
    report.faults.extend(checked.err().map(|fault| format!("{fault:#}")));
    out.print(&report)?;
    report.faults.iter().filter(|_| !out.json).for_each(crate::output::say);
    Ok(ExitCode::from(u8::from(!report.faults.is_empty())))
}
