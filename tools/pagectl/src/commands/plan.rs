// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl plan`.
//!
//! Where the maps share address bits, a bin reaches only some colours. Bins that reach the same
//! colours form a *family*. To share the cache, every group takes from every family; to split it,
//! groups take whole families, or parts of one family's bins and colours.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::{fmt, fs};

use anyhow::{anyhow, ensure, Context, Result};
use pagewright_core::{AddressMap, Dimension, Frames, Layout, Pair, Pfn, PresentClasses, Set};
use serde::Serialize;

use crate::maps::{self, geometry, page_size};
use crate::output::{size, Output};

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
    /// The machine's memory in MiB, instead of this one's
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1 << 26))]
    memory: Option<u32>,
}

#[derive(Serialize)]
struct Share {
    bins: String,
    /// Empty if `palloc.colors` is to be left alone.
    colors: String,
    bytes: u64,
    /// The part of the cache that the group can use.
    cache_percent: usize,
}

#[derive(Serialize)]
struct Plan {
    groups: Vec<Share>,
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.groups.iter().map(|share| share.bins.len()).fold(11, usize::max);
        writeln!(f, "group      memory  cache  {:<width$}  palloc.colors", "palloc.bins")?;
        for (i, Share { bins, colors, bytes, cache_percent }) in self.groups.iter().enumerate() {
            let colors = if colors.is_empty() { "inherit" } else { colors };
            writeln!(
                f,
                "{:>5}{:>12}{cache_percent:>6}%  {bins:<width$}  {colors}",
                i + 1,
                size(*bytes)
            )?;
        }
        Ok(())
    }
}

fn memory_bytes(args: &Args) -> Result<u64> {
    if let Some(mebibytes) = args.memory {
        return Ok(u64::from(mebibytes) << 20);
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
            chosen[dimension] = maps::parse(&maps::text_of(source)?, geometry(page_size()))?;
        }
    }
    Ok(chosen)
}

/// The `i`-th of `parts` runs of `set`. If they cannot be equal, the first ones are longer.
fn part(set: &Set, i: usize, parts: usize) -> Set {
    let (len, longer) = (set.len() / parts, set.len() % parts);
    set.iter().skip(i * len + i.min(longer)).take(len + usize::from(i < longer)).collect()
}

fn families(pairs: &[Pair<usize>]) -> Vec<Frames> {
    let mut colors_of: BTreeMap<usize, Set> = BTreeMap::new();
    for &Pair([bin, color]) in pairs {
        let colors = colors_of.entry(bin).or_default();
        *colors = *colors | Set::from_iter([color]);
    }
    let mut families: Vec<Frames> = Vec::new();
    for (bin, colors) in colors_of {
        match families.iter_mut().find(|family| family[Dimension::Color] == colors) {
            Some(Pair([bins, _])) => *bins = *bins | Set::from_iter([bin]),
            None => families.push(Pair([Set::from_iter([bin]), colors])),
        }
    }
    families
}

fn divide(families: &[Frames], count: usize, split_cache: bool) -> Vec<Frames> {
    let mut groups = vec![Frames::default(); count];
    let mut next = 0;
    for (f, Pair([bins, colors])) in families.iter().enumerate() {
        let takers = match split_cache {
            true => {
                f * count / families.len()
                    ..((f + 1) * count / families.len()).max(f * count / families.len() + 1)
            }
            false => next..next + count.min(bins.len()),
        };
        next += bins.len();
        for (i, taker) in takers.clone().enumerate() {
            let Pair([own_bins, own_colors]) = &mut groups[taker % count];
            *own_bins = *own_bins | part(bins, i, takers.len());
            *own_colors =
                *own_colors | if split_cache { part(colors, i, takers.len()) } else { *colors };
        }
    }
    groups
}

pub fn run(args: &Args, out: Output) -> Result<()> {
    let (maps, memory, count) = (chosen_maps(args)?, memory_bytes(args)?, usize::from(args.groups));
    let layout = Layout::new(maps, geometry(page_size()))
        .map_err(|_| anyhow!("the two maps have too many functions together"))?;
    let present = PresentClasses::new(
        &layout,
        layout.windows(Pfn(0).run_of((memory / page_size()) as usize)),
    )
    .map_err(|_| anyhow!("out of memory"))?;
    let pairs: Vec<Pair<usize>> = present.classes().map(|class| layout.values(class)).collect();
    let share = |frames: &Frames| {
        let classes = pairs.iter().filter(|&&pair| frames.allows(pair)).count();
        let [bins, colors] = maps.0.map(|map| map.count());
        ensure!(classes > 0, "{bins} bins and {colors} colours are too few for {count} groups");
        Ok(Share {
            bins: frames[Dimension::Bin].to_string(),
            colors: if args.split_cache {
                frames[Dimension::Color].to_string()
            } else {
                String::new()
            },
            bytes: memory / pairs.len() as u64 * classes as u64,
            cache_percent: frames[Dimension::Color].len() * 100 / colors,
        })
    };
    let groups = divide(&families(&pairs), count, args.split_cache)
        .iter()
        .map(share)
        .collect::<Result<_>>()?;
    out.print(&Plan { groups })
}
