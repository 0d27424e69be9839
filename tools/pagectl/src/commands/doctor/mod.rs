// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl doctor`: what on this machine stands in the way of the isolation, and the remedy.

mod hardware;
mod pages;
mod settings;

use std::fmt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use pagewright_core::hierarchy::{Grant, GroupConfig};
use pagewright_core::{AddressMap, Frames, Pair};
use serde::Serialize;

use crate::cgroups::Cgroups;
use crate::config::DEFAULT_FILE;
use crate::kernel::{self, Dir};
use crate::maps;
use crate::memory::Memory;
use crate::model::Model;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration that should be in force. The default is /etc/pagewright.toml, if that exists
    #[arg(value_name = "FILE.toml")]
    file: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Severity {
    /// The isolation is not what was asked for.
    Fault,
    /// It may not be, or it costs more than it has to.
    Warning,
}

#[derive(Serialize)]
struct Finding {
    severity: Severity,
    topic: &'static str,
    text: String,
    remedy: String,
}

#[derive(Default, Serialize)]
struct Report {
    findings: Vec<Finding>,
}

impl Report {
    fn fault(&mut self, topic: &'static str, text: impl Into<String>, remedy: impl Into<String>) {
        self.findings.push(Finding {
            severity: Severity::Fault,
            topic,
            text: text.into(),
            remedy: remedy.into(),
        });
    }

    fn warn(&mut self, topic: &'static str, text: impl Into<String>, remedy: impl Into<String>) {
        self.findings.push(Finding {
            severity: Severity::Warning,
            topic,
            text: text.into(),
            remedy: remedy.into(),
        });
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.findings.is_empty() {
            return writeln!(f, "Nothing was found that undermines the isolation.");
        }
        self.findings.iter().try_for_each(|Finding { severity, topic, text, remedy }| {
            let severity = if *severity == Severity::Fault { "fault" } else { "warning" };
            writeln!(f, "{severity} ({topic}): {}\n    {remedy}", text.replace('\n', "\n    "))
        })
    }
}

/// A group that asks for bins or colours.
struct Confined {
    path: PathBuf,
    dir: Dir,
    config: GroupConfig,
    grant: Grant,
}

/// The state that is examined.
struct Machine {
    cgroups: Cgroups,
    maps: Pair<AddressMap>,
    memory: Memory,
    roots_frames: Frames,
    confined: Vec<Confined>,
}

fn examine(args: &Args, report: &mut Report) -> Result<()> {
    let (cgroups, maps) = (Cgroups::find()?, maps::in_force()?);
    let (model, memory) = (Model::in_force(&cgroups)?, Memory::here(maps)?);
    let grants = model.resolve(&memory)?;
    let mut confined = Vec::new();
    for (path, &config) in model.0.iter().filter(|(_, config)| config.frames != Frames::default()) {
        let (dir, grant) = (cgroups.group(path)?, grants.by_path[path.as_path()]);
        confined.push(Confined { path: path.clone(), dir, config, grant });
    }
    let roots_frames = grants.by_path[std::path::Path::new("/")].effective;
    let machine = Machine { cgroups, maps, memory, roots_frames, confined };

    let default = Some(PathBuf::from(DEFAULT_FILE)).filter(|file| file.exists());
    if let Some(file) = args.file.clone().or(default) {
        settings::file(&machine, &file, report);
    }
    settings::groups(&machine, &model, &grants, report)?;
    settings::capacity(&machine, &grants, report)?;
    hardware::bank_map(&machine, report);
    hardware::nodes(&machine, report)?;
    hardware::huge_pages(&machine, report)?;
    pages::examine(&machine, report)
}

pub fn run(args: &Args, out: Output) -> Result<ExitCode> {
    let mut report = Report::default();
    match kernel::machine() {
        Ok(_) => examine(args, &mut report)?,
        Err(cause) => {
            report.fault("kernel", cause.to_string(), "Boot a kernel that was built with it.")
        }
    }
    report.findings.sort_by_key(|finding| finding.severity);
    out.print(&report)?;
    Ok(ExitCode::from(u8::from(report.findings.iter().any(|f| f.severity == Severity::Fault))))
}
