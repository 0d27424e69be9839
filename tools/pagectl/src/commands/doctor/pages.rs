// SPDX-License-Identifier: GPL-2.0-only
//! Whether the pages are where they should be, and will stay there.

use anyhow::Result;

use super::{Confined, Machine, Report};
use crate::audit::{Intrusion, OwnPages};
use crate::maps::page_size;
use crate::output::size;
use crate::process;

const MIGRATE: &str = "Write 1 to its palloc.migrate, or set migrate = true.";
/// How many files or owners a finding names.
const MOST_NAMED: usize = 5;

pub(super) fn examine(machine: &Machine, report: &mut Report) -> Result<()> {
    let Machine { cgroups, maps, confined, .. } = machine;
    for Confined { path, dir, config, grant } in confined {
        let is_inner = |pid: u32| {
            let group = cgroups.of_process(pid).ok();
            let inner = confined
                .iter()
                .filter(|other| other.dir != *dir && other.dir.0.starts_with(&dir.0));
            group.is_some_and(|group| inner.clone().any(|inner| group.0.starts_with(&inner.dir.0)))
        };
        let mut own = OwnPages::new(maps);
        let processes = cgroups.processes(dir).into_iter().filter(|&pid| !is_inner(pid));
        process::for_each(processes, |pid| own.add(pid, cgroups, maps))?;
        if own.misplaced_pages > 0 {
            report.fault(
                "placement",
                format!(
                    "{} private pages of {path:?} lie outside its frames.",
                    own.misplaced_pages
                ),
                MIGRATE,
            );
        }
        let mut files: Vec<_> = own.code_pages_elsewhere.iter().collect();
        files.sort_by_key(|(_, &pages)| u64::MAX - pages);
        if !files.is_empty() {
            let named: Vec<String> = files
                .iter()
                .take(MOST_NAMED)
                .map(|(file, pages)| format!("{pages} of {file:?}"))
                .collect();
            let text = format!("{path:?} runs executables and shared libraries whose pages lie outside its frames: {}.", named.join(", "));
            // Confining a program does not need its code to be anywhere in particular.
            let say = if grant.effective.overlaps(&machine.roots_frames) {
                Report::warn
            } else {
                Report::fault
            };
            say(
                report,
                "libraries",
                text,
                "Start its program through `pagectl run --private-copies`.",
            );
        }
        if own.unlocked_pages > 0 {
            let text = format!(
                "{} of the memory of {path:?} is not locked, so it can be reclaimed or moved.",
                size(own.unlocked_pages * page_size())
            );
            report.warn(
                "locking",
                text,
                "A real-time program should call mlockall() before it starts its work.",
            );
        }
        if config.exclusive {
            let found = Intrusion::find(cgroups, maps, |group| group == dir)?;
            let named: Vec<String> =
                found.intruders.iter().take(MOST_NAMED).map(ToString::to_string).collect();
            if found.intruding_pages > 0 {
                let text = format!(
                    "{} pages of intruders lie in the exclusive frames of {path:?}: {}.",
                    found.intruding_pages,
                    named.join(", ")
                );
                report.fault("intruders", text, MIGRATE);
            }
        }
    }
    Ok(())
}
