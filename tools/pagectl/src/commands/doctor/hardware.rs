// SPDX-License-Identifier: GPL-2.0-only
//! Whether the map suits the machine, its nodes and its huge pages.

use std::fs;

use anyhow::Result;
use pagewright_core::{Dimension, Frames, Set};

use super::{Confined, Machine, Report};
use crate::detect::under_hypervisor;
use crate::kernel::Dir;
use crate::maps::{self, geometry, page_size};
use crate::memory::{self, Memory};
use crate::output::size;
use crate::presets::{Preset, PRESETS};

const THP: &str = "/sys/kernel/mm/transparent_hugepage";

pub(super) fn bank_map(machine: &Machine, report: &mut Report) {
    const FIND_ONE: &str = "`pagectl map list` has the published maps, and `pagectl map detect` looks for this machine's.";
    let map = &machine.maps[Dimension::Bin];
    if map.count() == 1 {
        // Colours alone need no bank map.
        let by_colour =
            machine.confined.iter().any(|group| !group.config.frames[Dimension::Color].is_empty());
        let say = if by_colour { Report::warn } else { Report::fault };
        return say(
            report,
            "map",
            "There is no bank map, so no DRAM bank can be private.",
            FIND_ONE,
        );
    }
    if let Some(doubt) = maps::doubt(map.functions()) {
        report.warn("map", doubt, "`pagectl map check` shows what a map gives.");
    }
    let empty =
        Set::below(map.count()) - machine.memory.pairs().map(|pair| pair[Dimension::Bin]).collect();
    if !empty.is_empty() {
        report.warn("map", format!("Bins {empty} have no memory: the map has address bits that this machine's RAM does not reach."), FIND_ONE);
    }
    if under_hypervisor() {
        report.warn("map", "This is a virtual machine, whose physical addresses are not the DRAM's.", "Partition on the host, or back the guest with huge pages that cover every bit of the map.");
    }
    let is_it = |preset: &&Preset| {
        maps::parse(&preset.functions.text(None), geometry(page_size())).is_ok_and(|m| m == *map)
    };
    let presets: Vec<&Preset> = PRESETS.iter().filter(is_it).collect();
    let model = ["/proc/cpuinfo", "/proc/device-tree/model"]
        .map(|file| fs::read_to_string(file).unwrap_or_default())
        .concat();
    let fitting =
        presets.iter().find(|preset| preset.models.iter().any(|name| model.contains(name)));
    match (fitting, presets.first()) {
        (None, Some(Preset { name, machine, .. })) => {
            report.warn(
                "map",
                format!("The map is the preset {name}, which is for another machine: {machine}."),
                FIND_ONE,
            );
        }
        (Some(Preset { name, machine, .. }), _) if machine.contains("SDRAM_BANKLOW") => {
            report.warn(
                "map",
                format!(
                    "The map is the preset {name}, which is for one firmware setting: {machine}."
                ),
                "Compare that with `rpi-eeprom-config`.",
            );
        }
        _ => {}
    }
}

pub(super) fn nodes(machine: &Machine, report: &mut Report) -> Result<()> {
    let mut nodes = Vec::new();
    for (node, frames) in memory::nodes()? {
        nodes.push((node, Memory::of(machine.maps, &frames)?));
    }
    for Confined { path, dir, grant, .. } in &machine.confined {
        let has = |memory: &Memory| memory.pairs().any(|pair| grant.effective.allows(pair));
        let own: Set =
            nodes.iter().filter(|(_, memory)| has(memory)).map(|(node, _)| *node).collect();
        let remedy =
            format!("Let its cpuset and memory policy have nodes {own}, or give it other bins.");
        let conflicts = dir.counters("palloc.events")?.get("node_conflict").copied().unwrap_or(0);
        if dir.get("palloc.capacity")? == "0" {
            report.fault(
                "nodes",
                format!("The cpuset of {path:?} allows no node that has its frames."),
                remedy,
            );
        } else if conflicts > 0 {
            report.warn("nodes", format!("{conflicts} allocations of {path:?} asked for nodes that have none of its frames."), remedy);
        } else if own.len() < nodes.len() {
            report.warn(
                "nodes",
                format!("The frames of {path:?} are only on nodes {own}."),
                "If the nodes are real ones, run it on their CPUs.",
            );
        }
    }
    Ok(())
}

/// The sizes that anonymous memory is allowed, in bytes.
fn enabled_sizes() -> Vec<u64> {
    let chosen = |dir: &Dir| Some(dir.get("enabled").ok()?.split(['[', ']']).nth(1)?.to_owned());
    let size = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let kibibytes: u64 =
            name.to_str()?.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let own = chosen(&Dir(entry.path()))?;
        let mode = if own == "inherit" { chosen(&Dir(THP.into()))? } else { own };
        (mode != "never").then_some(kibibytes << 10)
    };
    fs::read_dir(THP).into_iter().flatten().flatten().filter_map(size).collect()
}

pub(super) fn huge_pages(machine: &Machine, report: &mut Report) -> Result<()> {
    let Some(smallest) = enabled_sizes().into_iter().min() else { return Ok(()) };
    let groups =
        machine.confined.iter().map(|group| (format!("{:?}", group.path), group.grant.effective));
    let rest: (String, Frames) = ("the rest of the machine".into(), machine.roots_frames);
    for (name, frames) in groups.chain([rest]) {
        let largest = machine.memory.largest_folio(frames)?;
        if largest >= smallest {
            continue;
        }
        let text = format!("Transparent huge pages are on from {} up, and none of those fits the frames of {name}.", size(smallest));
        // An anonymous folio has at least four pages.
        let remedy = match largest >= 4 * page_size() {
            true => format!("Write always to {THP}/hugepages-{}kB/enabled.", largest >> 10),
            false => "`pagectl plan` proposes bins with longer runs of frames, if the map has any."
                .into(),
        };
        report.warn("THP", text, remedy);
    }
    Ok(())
}
