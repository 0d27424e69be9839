// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl verify`.

use std::fmt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{ensure, Result};
use serde::Serialize;

use crate::audit::{Intrusion, OwnPages};
use crate::cgroups::{subtree, Cgroups};
use crate::output::{bar, Output};
use crate::{maps, process};

#[derive(clap::Args)]
pub struct Args {
    /// A process id, or a cgroup's path such as /rt
    #[arg(value_name = "PID|CGROUP")]
    target: PathBuf,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    own: OwnPages,
    #[serde(flatten)]
    intrusion: Intrusion,
}

impl Report {
    fn has_fault(&self) -> bool {
        self.own.misplaced_pages + self.intrusion.intruding_pages > 0
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let OwnPages { processes, private_pages, misplaced_pages, bins, .. } = &self.own;
        let most = bins.iter().copied().max().unwrap_or(0);
        writeln!(f, " bin     pages  misplaced")?;
        for (bin, (&pages, wrong)) in bins.iter().zip(&self.own.misplaced_by_bin).enumerate() {
            if pages > 0 || bins.len() <= 32 {
                writeln!(f, "{bin:>4}{pages:>10}{wrong:>11}  {}", bar(pages, most))?;
            }
        }
        writeln!(f, "{misplaced_pages} of {private_pages} private pages in {processes} processes are misplaced.")?;
        let OwnPages { shared_pages, shared_pages_elsewhere, unconstrained_processes, .. } =
            self.own;
        if unconstrained_processes > 0 {
            writeln!(f, "Processes whose group can have any frame: {unconstrained_processes}")?;
        }
        writeln!(f, "{shared_pages_elsewhere} of {shared_pages} shared pages lie elsewhere; these may be other groups'.")?;
        write!(f, "{}", self.intrusion)?;
        if self.has_fault() {
            writeln!(f, "Write 1 to the group's palloc.migrate to move these pages.")?;
        }
        Ok(())
    }
}

pub fn run(args: &Args, out: Output) -> Result<ExitCode> {
    let (cgroups, maps) = (Cgroups::find()?, maps::in_force()?);
    let mut own = OwnPages::new(&maps);
    let intrusion = if let Some(pid) = args.target.to_str().and_then(|word| word.parse().ok()) {
        own.add(pid, &cgroups, &maps)?;
        let home = cgroups.of_process(pid)?;
        Intrusion::find(&cgroups, &maps, |group| home.0.starts_with(&group.0))?
    } else {
        let top = cgroups.existing(&args.target)?;
        // Linux lists a thread that the reader's PID namespace lacks as 0.
        ensure!(
            !subtree(&top).iter().any(|group| cgroups.threads(group).contains(&0)),
            "cgroup {:?} has processes that cannot be seen from this PID namespace; run pagectl on the host",
            args.target
        );
        process::for_each(cgroups.processes(&top), |pid| own.add(pid, &cgroups, &maps))?;
        let is_related =
            |group: &crate::kernel::Dir| top.0.starts_with(&group.0) || group.0.starts_with(&top.0);
        Intrusion::find(&cgroups, &maps, is_related)?
    };
    let report = Report { own, intrusion };
    // Success says that pages were seen in place. A fault is worth reporting in any case.
    if !report.has_fault() {
        ensure!(report.own.processes > 0, "cgroup {:?} has no processes to check", args.target);
        ensure!(
            report.own.private_pages > 0,
            "{:?} has no private pages to check: it is a kernel thread, has ended, or is swapped out",
            args.target
        );
    }
    out.print(&report)?;
    Ok(ExitCode::from(u8::from(report.has_fault())))
}
