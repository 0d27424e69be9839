// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl plan`.
//!
//! Where the maps share address bits, a bin reaches only some colours. Bins that reach the same
//! colours form a *family*. To share the cache, every group takes from every family; to split it,
//! groups take whole families, or parts of one family's bins and colours. Within that, a group gets
//! bins that follow one another in memory, so that its folios can be as large as possible.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::{fmt, fs};

use anyhow::{ensure, Context, Result};
use pagewright_core::{AddressMap, Dimension, Frames, Pair, Pfn, Set};
use serde::Serialize;

use crate::commands::map::RamSize;
use crate::maps::{self, geometry, page_size};
use crate::memory::Memory;
use crate::output::{say, size, Output};

#[derive(clap::Args)]
pub struct Args {
    /// How many groups. Count the rest of the system as one if the others are to be exclusive
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    groups: u16,
    /// Give each group cache colours of its own too
    #[arg(long)]
    split_cache: bool,
    /// A preset or a file, instead of the bank map in force
    #[arg(long)]
    bank_map: Option<PathBuf>,
    /// A file, instead of the cache map in force
    #[arg(long)]
    cache_map: Option<PathBuf>,
    #[command(flatten)]
    memory: RamSize,
}

#[derive(Serialize)]
struct Share {
    bins: String,
    /// Empty if `palloc.colors` is to be left alone.
    colors: String,
    bytes: u64,
    /// The part of the cache that the group can use.
    cache_percent: usize,
    /// The largest folio that fits the group's frames, up to a huge page.
    largest_folio_bytes: u64,
}

#[derive(Serialize)]
struct Plan {
    groups: Vec<Share>,
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.groups.iter().map(|share| share.bins.len()).fold(11, usize::max);
        writeln!(
            f,
            "group      memory  cache  largest folio  {:<width$}  palloc.colors",
            "palloc.bins"
        )?;
        for (i, Share { bins, colors, bytes, cache_percent, largest_folio_bytes }) in
            self.groups.iter().enumerate()
        {
            let colors = if colors.is_empty() { "inherit" } else { colors };
            writeln!(
                f,
                "{:>5}{:>12}{cache_percent:>6}%{:>15}  {bins:<width$}  {colors}",
                i + 1,
                size(*bytes),
                size(*largest_folio_bytes)
            )?;
        }
        // An anonymous folio has at least four pages, and only a huge page's size is on by default.
        let small = self.groups.iter().map(|share| share.largest_folio_bytes);
        let small =
            small.filter(|bytes| (4 * page_size()..page_size() * page_size() / 8).contains(bytes));
        for bytes in small.collect::<BTreeSet<u64>>() {
            writeln!(f, "To use folios of {}: echo always >/sys/kernel/mm/transparent_hugepage/hugepages-{}kB/enabled", size(bytes), bytes >> 10)?;
        }
        Ok(())
    }
}

fn memory_bytes(args: &Args) -> Result<u64> {
    if let Some(bytes) = args.memory.bytes() {
        return Ok(bytes);
    }
    let meminfo = fs::read_to_string("/proc/meminfo")?;
    let total =
        meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:")?.split_whitespace().next());
    Ok(total.context("/proc/meminfo has no MemTotal; give --memory")?.parse::<u64>()? << 10)
}

fn chosen_maps(args: &Args) -> Result<Pair<AddressMap>> {
    let mut chosen = if args.bank_map.is_some() {
        maps::in_force().unwrap_or_default()
    } else {
        maps::in_force()?
    };
    for (dimension, source) in Dimension::BOTH.into_iter().zip([&args.bank_map, &args.cache_map]) {
        if let Some(source) = source {
            let text = maps::text_of(source, args.memory.bytes())?;
            chosen[dimension] = maps::parse(&text, geometry(page_size()))?;
            maps::remark(&source.to_string_lossy(), &chosen[dimension]).into_iter().for_each(say);
        }
    }
    Ok(chosen)
}

/// A map's values in the order in which rising addresses reach them. Each aligned run of this list
/// is what one aligned block of memory has.
fn in_address_order(map: &AddressMap) -> Vec<usize> {
    let mut values = vec![0];
    for bit in 0..64 {
        let functions = map.functions().iter().enumerate();
        let flipped: usize =
            functions.map(|(i, function)| ((function >> bit & 1) as usize) << i).sum();
        if !values.contains(&flipped) {
            values.extend(values.clone().iter().map(|value| value ^ flipped));
        }
    }
    values
}

/// The `i`-th of `parts` runs of `values`. If they cannot be equal, the first ones are longer.
fn part(values: &[usize], i: usize, parts: usize) -> Set {
    let (len, longer) = (values.len() / parts, values.len() % parts);
    values
        .iter()
        .copied()
        .skip(i * len + i.min(longer))
        .take(len + usize::from(i < longer))
        .collect()
}

/// Each family's bins and colours, in address order.
fn families(memory: &Memory) -> Vec<Pair<Vec<usize>>> {
    let mut colors_of: BTreeMap<usize, Set> = BTreeMap::new();
    for Pair([bin, color]) in memory.pairs() {
        let colors = colors_of.entry(bin).or_default();
        *colors = *colors | Set::from_iter([color]);
    }
    let [all_bins, all_colors] =
        memory.layout.maps().0.each_ref().map(|map| in_address_order(&map.linear()));
    let mut families: Vec<Pair<Vec<usize>>> = Vec::new();
    for (bin, own) in all_bins.into_iter().filter_map(|bin| Some((bin, colors_of.get(&bin)?))) {
        let colors: Vec<usize> = all_colors.iter().copied().filter(|&c| own.contains(c)).collect();
        match families.iter_mut().find(|family| family[Dimension::Color] == colors) {
            Some(family) => family[Dimension::Bin].push(bin),
            None => families.push(Pair([vec![bin], colors])),
        }
    }
    families
}

fn share_cache(families: &[Pair<Vec<usize>>], count: usize) -> Vec<Frames> {
    let longest = families.iter().map(|family| family[Dimension::Bin].len()).max().unwrap_or(0);
    let round = |i: usize| families.iter().filter_map(move |family| family[Dimension::Bin].get(i));
    let in_rounds: Vec<usize> = (0..longest).flat_map(round).copied().collect();
    let group = |i: usize| {
        let bins = part(&in_rounds, i, count);
        let own = families
            .iter()
            .filter(|family| family[Dimension::Bin].iter().any(|&bin| bins.contains(bin)));
        Pair([bins, own.flat_map(|family| family[Dimension::Color].clone()).collect()])
    };
    (0..count).map(group).collect()
}

fn split_cache(families: &[Pair<Vec<usize>>], count: usize) -> Vec<Frames> {
    let mut groups = vec![Frames::default(); count];
    for (f, family) in families.iter().enumerate() {
        let first = f * count / families.len();
        let takers = first..((f + 1) * count / families.len()).max(first + 1);
        for (i, taker) in takers.clone().enumerate() {
            groups[taker] = Pair::build(|d| groups[taker][d] | part(&family[d], i, takers.len()));
        }
    }
    groups
}

pub fn run(args: &Args, out: Output) -> Result<()> {
    let (maps, bytes, count) = (chosen_maps(args)?, memory_bytes(args)?, usize::from(args.groups));
    let memory = Memory::of(maps, &[Pfn(0).run_of((bytes / page_size()) as usize)])?;
    let share = |frames: Frames| {
        let classes = memory.pairs().filter(|&pair| frames.allows(pair)).count();
        let [bins, colors] = maps.0.map(|map| map.count());
        ensure!(classes > 0, "{bins} bins and {colors} colours are too few for {count} groups");
        Ok(Share {
            bins: frames[Dimension::Bin].to_string(),
            colors: if args.split_cache {
                frames[Dimension::Color].to_string()
            } else {
                String::new()
            },
            bytes: bytes / memory.pairs().count() as u64 * classes as u64,
            cache_percent: frames[Dimension::Color].len() * 100 / colors,
            largest_folio_bytes: memory.largest_folio(frames)?,
        })
    };
    let divide = if args.split_cache { split_cache } else { share_cache };
    let groups = divide(&families(&memory), count).into_iter().map(share).collect::<Result<_>>()?;
    out.print(&Plan { groups })
}
