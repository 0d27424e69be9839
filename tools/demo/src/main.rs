// SPDX-License-Identifier: GPL-2.0-only
//! What `make run` shows. The figures come from pagemap and kpageflags, and a broken promise is a
//! failure.

use std::collections::HashMap;
use std::process::Command;

use anyhow::{ensure, Result};
use witness::taint::{block_pages, kernel_blocks, page_tables, riddled, small_pages};
use witness::{
    machine, page_flags, page_size, DmaBuf, Group, Map, Mapping, MAP_COLOR_RESTRICT, MIB,
};

const SIZE: usize = 16 * MIB;
/// Neither map has a bit that is inside a 16 KiB page.
const CACHE: Map = Map(&[&[14], &[15], &[16], &[17]]);
const BANKS: Map = Map(&[&[14, 18], &[15, 19], &[16, 20], &[17, 21]]);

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
        BANKS.text()
    );
    machine().set("bank_map", &BANKS.text())?;
    let control = frames_in(&Group::root().child("control", &[("palloc.bins", "0-3")])?, 0)?;
    let camera = frames_in(&Group::root().child("camera", &[("palloc.bins", "8-15")])?, 0)?;
    let free = frames_in(&Group::root(), 0)?;
    let columns = [
        ("/control: bins 0-3", &control[..]),
        ("/camera: bins 8-15", &camera),
        ("unconstrained", &free),
    ];
    print_histograms("bin", BANKS, &columns);
    let outside =
        BANKS.outside(&control, &[0, 1, 2, 3]) + BANKS.outside(&camera, &Vec::from_iter(8..16));
    conclude(outside, "their group's bins")
}

fn conclude(outside: usize, place: &str) -> Result<()> {
    println!("\n{outside} pages lie outside {place}, by /proc/self/pagemap.\n");
    ensure!(outside == 0, "pages are misplaced");
    Ok(())
}

fn fallback() -> Result<()> {
    const TABLES: usize = 8192;
    let floor = TABLES.div_ceil(block_pages());
    println!(
        "Huge pages: memory is full of small holes, and the kernel needs {TABLES} page tables."
    );
    println!(
        "They would fit in {floor} pageblocks, and each block that has one is no huge page.\n"
    );
    // On another CPU, a burst like this one can outrun the worker that clears the blocks.
    witness::pin_to_cpu(0)?;
    let mut spoilt = Vec::new();
    for policy in ["apbs", "stock"] {
        Group::root().set("palloc.fallback", policy)?;
        let (_memory, before) = (riddled(8 * MIB)?, kernel_blocks()?);
        let _tables = page_tables(TABLES)?;
        let blocks = kernel_blocks()?.difference(&before).count();
        println!("{policy:>6}{blocks:>5} {}", "#".repeat(blocks));
        spoilt.push(blocks);
    }
    println!("\nThose are the pageblocks that they took, by /proc/kpageflags.\n");
    ensure!(spoilt[0] <= floor + 4, "apbs is far from the floor");
    Ok(())
}

fn wear() -> Result<()> {
    const TIMES: usize = 200;
    println!("Wear levelling: a program maps 64 pages, writes and unmaps them, {TIMES} times.\n");
    println!("  wear  frames used  most uses of one");
    let mut worst = Vec::new();
    for setting in ["off", "on"] {
        let (group, mut uses) =
            (Group::root().child("churn", &[("palloc.wear", setting)])?, HashMap::new());
        group.enter()?;
        for _ in 0..TIMES {
            let mapping = Mapping::anonymous(64 * page_size())?;
            small_pages(&mapping)?;
            mapping.fill(1);
            mapping.frames()?.into_iter().for_each(|frame| *uses.entry(frame).or_insert(0) += 1);
        }
        let most: usize = uses.values().copied().max().unwrap_or(0);
        println!("{setting:>6}{:>13}{most:>18}", uses.len());
        worst.push(most);
    }
    println!("\nThe frames are those that /proc/self/pagemap showed.\n");
    ensure!(worst[1] < worst[0], "wear was not levelled");
    Ok(())
}

fn contiguous() -> Result<()> {
    const FREE_OR_IN_USE: u64 = 1 << 5 | 1 << 10;
    if DmaBuf::heap("cma_global").is_err() {
        println!("Contiguous memory needs a boot with cma_global=4x32M, which `make run` gives.");
        return Ok(());
    }
    println!("Contiguous memory: one buffer of 100 MiB, from areas that are each far smaller.\n");
    let buffer = DmaBuf::new(100 * MIB)?;
    ensure!(Command::new("pagectl").arg("cma").status()?.success(), "pagectl failed");
    let start = buffer.physical_address()?;
    let flags = page_flags(start / page_size() as u64, 100 * MIB / page_size())?;
    let foreign = flags.iter().filter(|&flags| flags & FREE_OR_IN_USE != 0).count();
    println!(
        "\nIt is at {start:#x}. {foreign} pages there are free or others', by /proc/kpageflags."
    );
    ensure!(foreign == 0, "the buffer is not whole");
    Ok(())
}

fn main() -> Result<()> {
    [fallback, wear, colours, banks, contiguous].iter().try_for_each(|scene| scene())
}
