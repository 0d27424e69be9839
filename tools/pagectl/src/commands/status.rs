// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl status`.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use pagewright_core::{AddressMap, Dimension};
use serde::Serialize;

use crate::cgroups::{read_each, Cgroups};
use crate::commands::map::Maps;
use crate::frames::{for_each_frame, FREE, UNMANAGED};
use crate::kernel::{self, Dir};
use crate::maps::{self, page_size};
use crate::output::{bar, size, Output};
use crate::settings::Key;

#[derive(Serialize)]
pub struct Status {
    pub enabled: bool,
    #[serde(flatten)]
    pub maps: Maps,
    pub groups: Vec<Group>,
    /// Absent without root.
    pub bins: Option<Vec<Bin>>,
}

#[derive(Serialize)]
pub struct Group {
    pub path: String,
    /// By file name, without `palloc.`.
    pub settings: BTreeMap<String, String>,
    pub capacity_bytes: u64,
    pub stat: BTreeMap<String, u64>,
    pub events: BTreeMap<String, u64>,
}

#[derive(Clone, Default, Serialize)]
pub struct Bin {
    pub used_bytes: u64,
    pub free_bytes: u64,
}

fn read_group(cgroups: &Cgroups, dir: &Dir) -> Result<Group> {
    let derived = ["palloc.bins.effective", "palloc.colors.effective", "palloc.cma.current"];
    let mut settings = BTreeMap::new();
    for file in Key::ALL.map(Key::file).into_iter().chain(derived) {
        settings
            .extend(dir.get_optional(file)?.map(|value| (file.replacen("palloc.", "", 1), value)));
    }
    let (stat, events) = (dir.counters("palloc.stat")?, dir.counters("palloc.events")?);
    let capacity_bytes = dir.get("palloc.capacity")?.parse()?;
    Ok(Group { path: cgroups.name(dir), settings, capacity_bytes, stat, events })
}

fn count_bins(map: &AddressMap) -> Result<Vec<Bin>> {
    let (mut bins, page) = (vec![Bin::default(); map.count()], page_size());
    for_each_frame(|frame, flags| match flags {
        _ if flags & UNMANAGED != 0 => {}
        _ if flags & FREE != 0 => bins[map.of(frame * page)].free_bytes += page,
        _ => bins[map.of(frame * page)].used_bytes += page,
    })?;
    Ok(bins)
}

pub fn gather() -> Result<Status> {
    let (cgroups, maps) = (Cgroups::find()?, maps::in_force()?);
    let groups = read_each(&cgroups.root, |group| read_group(&cgroups, group))?;
    let enabled = kernel::machine()?.get("enabled")? == "1";
    Ok(Status {
        enabled,
        maps: Maps::of(&maps),
        groups,
        bins: count_bins(&maps[Dimension::Bin]).ok(),
    })
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}Placement is {}.", self.maps, if self.enabled { "on" } else { "off" })?;
        for group in &self.groups {
            writeln!(f, "\n{}", group.path.escape_debug())?;
            let set = |value: &&String| !matches!(value.as_str(), "" | "inherit");
            for (name, value) in group.settings.iter().filter(|(_, value)| set(value)) {
                writeln!(f, "  {name:<20}{value}")?;
            }
            for (name, count) in group.events.iter().filter(|(_, &count)| count > 0) {
                writeln!(f, "  events.{name:<12} {count}")?;
            }
        }
        let Some(bins) = &self.bins else {
            return writeln!(f, "\nRun as root to see the memory in each bin.");
        };
        writeln!(f, "\n bin        used        free")?;
        for (i, bin) in bins.iter().enumerate() {
            let full = bar(bin.used_bytes, bin.used_bytes + bin.free_bytes);
            writeln!(f, "{i:>4}{:>12}{:>12}  {full}", size(bin.used_bytes), size(bin.free_bytes))?;
        }
        Ok(())
    }
}

pub fn run(out: Output) -> Result<()> {
    out.print(&gather()?)
}
