// SPDX-License-Identifier: GPL-2.0-only
//! What `make run` shows. Every figure comes from pagemap, and a misplaced page is a failure.

use anyhow::{ensure, Result};
use witness::{machine, Group, Map, Mapping, MAP_COLOR_RESTRICT, MIB};

const SIZE: usize = 16 * MIB;
const CACHE: Map = Map(&[&[12], &[13], &[14], &[15]]);

/// The frames that a process in `group` gets for a mapping with these flags.
fn frames_in(group: &Group, flags: libc::c_int) -> Result<Vec<u64>> {
    group.enter()?;
    let mapping = Mapping::new(SIZE, libc::MAP_PRIVATE | flags, None)?;
    mapping.fill(1);
    Group::root().enter()?;
    mapping.frames()
}

fn print_histograms(row: &str, map: Map, columns: &[(&str, &[u64])]) {
    let counts: Vec<Vec<usize>> = columns.iter().map(|(_, frames)| map.histogram(frames)).collect();
    let most = counts.iter().flatten().copied().fold(1, usize::max);
    let print = |first: &str, cells: Vec<String>| {
        let cells: String = cells.iter().map(|cell| format!("  {cell:<22}")).collect();
        println!("{first:>6}{}", cells.trim_end());
    };
    print(row, columns.iter().map(|(title, _)| title.to_string()).collect());
    for bin in 0..counts[0].len() {
        let cell = |counts: &Vec<usize>| match counts[bin] {
            0 => "   .".to_owned(),
            pages => format!("{pages:>4} {}", "#".repeat((pages * 16).div_ceil(most))),
        };
        print(&bin.to_string(), counts.iter().map(cell).collect());
    }
}

fn colours() -> Result<()> {
    println!("Cache colours: one mapping asks for MAP_COLOR_RESTRICT, and one does not.\n");
    machine().set("cache_map", &CACHE.text())?;
    let (restricted, open) =
        (frames_in(&Group::root(), MAP_COLOR_RESTRICT)?, frames_in(&Group::root(), 0)?);
    print_histograms("colour", CACHE, &[("restricted", &restricted), ("open", &open)]);
    conclude(CACHE.outside(&restricted, &[14, 15]), "the restricted colours")
}

fn banks() -> Result<()> {
    println!(
        "DRAM banks: two cgroups and the root each touch 16 MiB. The map is {}.\n",
        Map::PAPER.text()
    );
    machine().set("bank_map", &Map::PAPER.text())?;
    let control = frames_in(&Group::root().child("control", &[("palloc.bins", "0-3")])?, 0)?;
    let camera = frames_in(&Group::root().child("camera", &[("palloc.bins", "8-15")])?, 0)?;
    let free = frames_in(&Group::root(), 0)?;
    let columns = [
        ("/control: bins 0-3", &control[..]),
        ("/camera: bins 8-15", &camera),
        ("unconstrained", &free),
    ];
    print_histograms("bin", Map::PAPER, &columns);
    let outside = Map::PAPER.outside(&control, &[0, 1, 2, 3])
        + Map::PAPER.outside(&camera, &Vec::from_iter(8..16));
    conclude(outside, "their group's bins")
}

fn conclude(outside: usize, place: &str) -> Result<()> {
    println!("\n{outside} pages lie outside {place}, by /proc/self/pagemap.\n");
    ensure!(outside == 0, "pages are misplaced");
    Ok(())
}

fn main() -> Result<()> {
    colours()?;
    banks()
}
