// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl cma`.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{ensure, Context, Result};
use serde::Serialize;

use crate::kernel;
use crate::output::{size, Output};

#[derive(Serialize)]
struct Heap {
    mode: String,
    stat: BTreeMap<String, u64>,
    areas: Vec<Area>,
}

#[derive(Serialize)]
struct Area {
    /// Areas of one stretch are adjacent.
    stretch: u64,
    first_node: u64,
    last_node: u64,
    bytes: u64,
    used_bytes: u64,
    drawing: String,
}

fn parse_area(line: &str) -> Option<Area> {
    let mut words = line.split(' ');
    let mut number = || words.next()?.parse().ok();
    Some(Area {
        stretch: number()?,
        first_node: number()?,
        last_node: number()?,
        bytes: number()?,
        used_bytes: number()?,
        drawing: words.next()?.to_owned(),
    })
}

pub fn run(out: Output) -> Result<()> {
    let machine = kernel::machine()?;
    ensure!(machine.has("cma_areas"), "this kernel was built without PAGEWRIGHT_CMA_GLOBAL");
    let area = |line| parse_area(line).with_context(|| format!("cma_areas has the line {line:?}"));
    let text = machine.get("cma_areas")?;
    let areas = text.lines().map(area).collect::<Result<_>>()?;
    out.print(&Heap { mode: machine.get("cma_mode")?, stat: machine.counters("cma_stat")?, areas })
}

impl fmt::Display for Heap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.areas.is_empty() {
            return writeln!(
                f,
                "No areas. Boot with cma_global=16x16M, say; dmesg tells why one was ignored."
            );
        }
        let stat = |key: &str| self.stat.get(key).copied().unwrap_or(0);
        let [total, free, run] = ["total", "free", "largest_run"].map(|key| size(stat(key)));
        let buffers = stat("allocated").saturating_sub(stat("freed"));
        writeln!(
            f,
            "{} mode: {free} of {total} free, largest run {run}, {buffers} in use\n",
            self.mode
        )?;

        writeln!(f, "area  node        size        used  # used  + partly  . free")?;
        for (i, area) in self.areas.iter().enumerate() {
            if i > 0 && self.areas[i - 1].stretch != area.stretch {
                writeln!(f, "      (hole)")?;
            }
            let nodes = match (area.first_node, area.last_node) {
                (first, last) if first == last => first.to_string(),
                (first, last) => format!("{first}-{last}"),
            };
            let (bytes, used) = (size(area.bytes), size(area.used_bytes));
            writeln!(f, "{i:4}  {nodes:>4}  {bytes:>10}  {used:>10}  {}", area.drawing)?;
        }

        let failed = self.stat.iter().filter(|(_, &count)| count > 0);
        let failed: Vec<_> = failed
            .filter_map(|(key, count)| Some(format!("{} {count}", key.strip_prefix("failed_")?)))
            .collect();
        writeln!(f, "\nDetours round busy pages: {}", stat("detours"))?;
        writeln!(
            f,
            "Failures: {}",
            if failed.is_empty() { "none".into() } else { failed.join(", ") }
        )
    }
}
