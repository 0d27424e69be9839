// SPDX-License-Identifier: GPL-2.0-only
//! What `--rig REPORT.json` writes.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::Machine;

/// The events of one CPU, or of all.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    /// Instructions executed.
    pub instructions: u64,
    /// Loads and stores.
    pub accesses: u64,
    /// Accesses that missed the cache.
    pub llc_misses: u64,
    /// Misses and write-backs that had to close another row.
    pub row_conflicts: u64,
    /// Those of them where the closed row was another CPU's.
    pub cross_conflicts: u64,
    /// Dirty lines written to memory. They count for the CPU that stored to them last.
    pub writebacks: u64,
    /// Modelled time spent running.
    pub modelled_ns: u64,
    /// The modelled duration of each marked job.
    pub jobs_ns: Vec<u64>,
}

impl Counts {
    fn add(&mut self, other: &Counts) {
        self.instructions += other.instructions;
        self.accesses += other.accesses;
        self.llc_misses += other.llc_misses;
        self.row_conflicts += other.row_conflicts;
        self.cross_conflicts += other.cross_conflicts;
        self.writebacks += other.writebacks;
        self.modelled_ns += other.modelled_ns;
        self.jobs_ns.extend(&other.jobs_ns);
    }
}

/// One measured part of a run, or the sum of them all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Section {
    /// The sum over the CPUs.
    #[serde(flatten)]
    pub total: Counts,
    /// The write-backs of the most written frame.
    pub max_frame_writebacks: u64,
    /// How often the rig gave up waiting for a CPU, and ran the others without it.
    pub stalls: u64,
    /// Time taken on the host.
    pub host_seconds: f64,
    /// Processor time that QEMU took on the host.
    pub host_cpu_seconds: f64,
    /// The counts of each CPU.
    pub cpus: Vec<Counts>,
    /// (frame, write-backs) of each 4 KiB frame that had any, in the order of the frames.
    pub frame_writebacks: Vec<(u64, u64)>,
}

impl Section {
    pub(crate) fn new(cpus: Vec<Counts>, frame_writebacks: Vec<(u64, u64)>) -> Section {
        let mut total = Counts::default();
        cpus.iter().for_each(|cpu| total.add(cpu));
        let max_frame_writebacks = frame_writebacks.iter().map(|it| it.1).max().unwrap_or(0);
        Section { total, max_frame_writebacks, cpus, frame_writebacks, ..Section::default() }
    }
}

/// A whole run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// The sum over the sections.
    #[serde(flatten)]
    pub all: Section,
    /// What was modelled.
    pub machine: Machine,
    /// The sections, in the order in which they ran.
    pub sections: Vec<Section>,
}

impl Report {
    pub(crate) fn new(machine: Machine, cpus: usize, sections: Vec<Section>) -> Report {
        let mut counts = vec![Counts::default(); cpus];
        let mut frames = BTreeMap::new();
        for section in &sections {
            counts.iter_mut().zip(&section.cpus).for_each(|(sum, cpu)| sum.add(cpu));
            for &(frame, writebacks) in &section.frame_writebacks {
                *frames.entry(frame).or_insert(0) += writebacks;
            }
        }
        let all = Section {
            stalls: sections.iter().map(|section| section.stalls).sum(),
            host_seconds: sections.iter().map(|section| section.host_seconds).sum(),
            host_cpu_seconds: sections.iter().map(|section| section.host_cpu_seconds).sum(),
            ..Section::new(counts, frames.into_iter().collect())
        };
        Report { all, machine, sections }
    }

    /// Reads a report's file.
    pub fn read(path: &Path) -> Result<Report> {
        let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path)?)?);
        read().with_context(|| format!("reading {}", path.display()))
    }

    /// Writes the report to a file.
    pub fn write(&self, path: &Path) -> Result<()> {
        let text = serde_json::to_string(self)? + "\n";
        fs::write(path, text).with_context(|| format!("writing {}", path.display()))
    }
}
