// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl verify`.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fmt, fs};

use anyhow::{anyhow, ensure, Context, Result};
use pagewright_core::{AddressMap, Dimension, Frames, Pair, Set};
use serde::Serialize;

use crate::kernel::{subtree, Cgroups, Dir};
use crate::output::{bar, Output, Progress};
use crate::{frames, maps};

#[derive(clap::Args)]
pub struct Args {
    /// A process id, or a cgroup's path such as /rt
    #[arg(value_name = "PID|CGROUP")]
    target: PathBuf,
}

/// Only private pages are judged: a shared one belongs to whoever touched it first, and pagemap
/// does not say who that was.
#[derive(Default, Serialize)]
struct Report {
    processes: usize,
    private_pages: u64,
    misplaced_pages: u64,
    shared_pages: u64,
    shared_pages_elsewhere: u64,
    /// Private pages in each bin.
    bins: Vec<u64>,
    misplaced_by_bin: Vec<u64>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let most = self.bins.iter().copied().max().unwrap_or(0);
        writeln!(f, " bin     pages  misplaced")?;
        for (bin, (&pages, wrong)) in self.bins.iter().zip(&self.misplaced_by_bin).enumerate() {
            if pages > 0 || self.bins.len() <= 32 {
                writeln!(f, "{bin:>4}{pages:>10}{wrong:>11}  {}", bar(pages, most))?;
            }
        }
        let Report {
            processes,
            private_pages,
            misplaced_pages,
            shared_pages,
            shared_pages_elsewhere,
            ..
        } = self;
        writeln!(f, "{misplaced_pages} of {private_pages} private pages in {processes} processes are misplaced.")?;
        writeln!(f, "{shared_pages_elsewhere} of {shared_pages} shared pages lie elsewhere; these may be other groups'.")?;
        if *misplaced_pages > 0 {
            writeln!(f, "Write 1 to the group's palloc.migrate to move its pages.")?;
        }
        Ok(())
    }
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

/// The mappings that have ordinary pages in them, which leaves out hugetlb and devices.
fn resident_ranges(pid: u32) -> Result<Vec<Range<u64>>> {
    let smaps = fs::read(format!("/proc/{pid}/smaps"))
        .with_context(|| format!("cannot read process {pid}"))?;
    let (mut ranges, mut current) = (Vec::new(), 0..0);
    for line in String::from_utf8_lossy(&smaps).lines() {
        let mut words = line.split_whitespace();
        let first = words.next().unwrap_or_default();
        if let Some((start, end)) = first.split_once('-') {
            current = u64::from_str_radix(start, 16)?..u64::from_str_radix(end, 16)?;
        } else if first == "Rss:" && words.next() != Some("0") {
            ranges.push(current.clone());
        }
    }
    Ok(ranges)
}

impl Report {
    fn add(&mut self, pid: u32, cgroups: &Cgroups, maps: &Pair<AddressMap>) -> Result<()> {
        let allowed = effective(&cgroups.governing(&cgroups.of_process(pid)?), maps)?;
        for range in resident_ranges(pid)? {
            for page in frames::pages(pid, range)? {
                let values = Pair::build(|d| maps[d].of(page.physical));
                let outside = u64::from(!allowed.allows(values));
                if page.private {
                    self.private_pages += 1;
                    self.misplaced_pages += outside;
                    self.bins[values[Dimension::Bin]] += 1;
                    self.misplaced_by_bin[values[Dimension::Bin]] += outside;
                } else {
                    self.shared_pages += 1;
                    self.shared_pages_elsewhere += outside;
                }
            }
        }
        self.processes += 1;
        Ok(())
    }
}

pub fn run(args: &Args, out: Output) -> Result<ExitCode> {
    let (cgroups, maps) = (Cgroups::find()?, maps::in_force()?);
    let bins = vec![0; maps[Dimension::Bin].count()];
    let mut report = Report { misplaced_by_bin: bins.clone(), bins, ..Report::default() };
    if let Some(pid) = args.target.to_str().and_then(|word| word.parse().ok()) {
        report.add(pid, &cgroups, &maps)?;
    } else {
        let top = cgroups.group(&args.target)?;
        ensure!(top.0.is_dir(), "there is no cgroup {:?}", args.target);
        let lists: Vec<String> =
            subtree(&top).iter().filter_map(|group| group.get("cgroup.procs").ok()).collect();
        let mut progress = Progress::start();
        for pid in lists.iter().flat_map(|list| list.lines()).flat_map(str::parse) {
            progress.update(format_args!("{} processes read", report.processes));
            // A process that has ended meanwhile is no error.
            report.add(pid, &cgroups, &maps).or_else(|error| {
                if Path::new(&format!("/proc/{pid}/exe")).exists() {
                    Err(error)
                } else {
                    Ok(())
                }
            })?;
        }
        ensure!(report.processes > 0, "cgroup {:?} has no processes to check", args.target);
    }
    out.print(&report)?;
    Ok(ExitCode::from(u8::from(report.misplaced_pages > 0)))
}
