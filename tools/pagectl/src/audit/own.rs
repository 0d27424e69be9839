// SPDX-License-Identifier: GPL-2.0-only
//! Whether processes' pages are in their groups' frames.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{anyhow, Result};
use pagewright_core::{AddressMap, Dimension, Frames, Pair, Set};
use serde::Serialize;

use crate::cgroups::Cgroups;
use crate::kernel::Dir;
use crate::maps::page_size;
use crate::process;

/// Only private pages are judged: a shared one belongs to whoever touched it first, and pagemap
/// does not say who that was.
#[derive(Default, Serialize)]
pub struct OwnPages {
    pub processes: usize,
    /// Those whose group can have any frame, and so cannot have a misplaced page.
    pub unconstrained_processes: usize,
    pub private_pages: u64,
    pub misplaced_pages: u64,
    pub unlocked_pages: u64,
    pub shared_pages: u64,
    pub shared_pages_elsewhere: u64,
    /// The part of those that is of executables and libraries, by file.
    pub code_pages_elsewhere: BTreeMap<String, u64>,
    /// Private pages in each bin.
    pub bins: Vec<u64>,
    pub misplaced_by_bin: Vec<u64>,
}

fn effective(group: &Dir, maps: &Pair<AddressMap>) -> Result<Frames> {
    let read = |file: &str, dimension: Dimension| {
        let text = group.get_optional(file)?.unwrap_or("all".into());
        Set::parse(text.as_bytes(), maps[dimension].count())
            .map_err(|error| anyhow!("{file}: {error}"))
    };
    Ok(Pair([
        read("palloc.bins.effective", Dimension::Bin)?,
        read("palloc.colors.effective", Dimension::Color)?,
    ]))
}

impl OwnPages {
    pub fn new(maps: &Pair<AddressMap>) -> OwnPages {
        let bins = vec![0; maps[Dimension::Bin].count()];
        OwnPages { misplaced_by_bin: bins.clone(), bins, ..OwnPages::default() }
    }

    pub fn add(&mut self, pid: u32, cgroups: &Cgroups, maps: &Pair<AddressMap>) -> Result<()> {
        let allowed = effective(&cgroups.governing(&cgroups.of_process(pid)?), maps)?;
        let (mut elsewhere, mut code) = (BTreeMap::<String, u64>::new(), BTreeSet::new());
        process::for_each_page(pid, |mapping, page| {
            let values = Pair::build(|d| maps[d].of(page.frame * page_size()));
            let outside = u64::from(!allowed.allows(values));
            if page.is_private {
                self.private_pages += 1;
                self.misplaced_pages += outside;
                self.unlocked_pages += u64::from(!mapping.is_locked);
                self.bins[values[Dimension::Bin]] += 1;
                self.misplaced_by_bin[values[Dimension::Bin]] += outside;
            } else {
                self.shared_pages += 1;
                self.shared_pages_elsewhere += outside;
            }
            if !page.is_anonymous && mapping.name.starts_with('/') {
                *elsewhere.entry(mapping.name.clone()).or_default() += outside;
                code.extend(mapping.is_executable.then(|| mapping.name.clone()));
            }
        })?;
        for (file, pages) in
            elsewhere.into_iter().filter(|(file, pages)| *pages > 0 && code.contains(file))
        {
            *self.code_pages_elsewhere.entry(file).or_default() += pages;
        }
        self.processes += 1;
        self.unconstrained_processes +=
            usize::from(allowed == Pair::build(|d| Set::below(maps[d].count())));
        Ok(())
    }
}
