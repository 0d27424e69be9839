// SPDX-License-Identifier: GPL-2.0-only
//! Whether the settings are in force, and isolate anything.

use std::path::Path;

use anyhow::Result;
use pagewright_core::Frames;

use super::{Confined, Machine, Report};
use crate::change::{Plan, Request};
use crate::config::Config;
use crate::kernel;
use crate::model::{Grants, Model};
use crate::{room, units};

pub(super) fn file(machine: &Machine, file: &Path, report: &mut Report) {
    let planned = Config::read(file).and_then(|config| {
        let mut request = Request::new(&machine.cgroups)?;
        request.add_all(&config)?;
        Ok((Plan::new(&request)?, request))
    });
    let (plan, request) = match planned {
        Ok(planned) => planned,
        Err(error) => {
            return report.fault(
                "configuration",
                format!("{file:?} cannot be applied: {error:#}"),
                "Correct it. `pagectl check` needs no root.",
            );
        }
    };
    if let Some(first) = plan.steps.first() {
        let text = format!("{file:?} is not in force. The first step that is missing: {first}");
        report.fault(
            "configuration",
            text,
            "Run `pagectl apply`, and `systemctl daemon-reload` if the file names new units.",
        );
    }
    let unknown = request.not_running.iter().filter(|entry| entry.1.above.is_none());
    for (name, ..) in unknown.filter(|_| units::systemd_is_running()) {
        report.warn(
            "configuration",
            format!("systemd has no unit {name:?}."),
            "Check the name. A user's unit is named by its path.",
        );
    }
}

pub(super) fn capacity(machine: &Machine, grants: &Grants<'_>, report: &mut Report) -> Result<()> {
    for shortage in room::shortages(&machine.cgroups, &machine.memory, grants, None)? {
        report.fault(
            "capacity",
            format!("A process may be killed: {shortage}."),
            "Leave more bins or colours there, or add swap.",
        );
    }
    Ok(())
}

pub(super) fn groups(
    machine: &Machine,
    model: &Model,
    grants: &Grants<'_>,
    report: &mut Report,
) -> Result<()> {
    let switch = kernel::machine()?;
    if machine.confined.is_empty() {
        report.warn(
            "settings",
            "No group has bins or colours.",
            "`pagectl plan` proposes a split.",
        );
    } else if switch.get("enabled")? == "0" {
        report.fault(
            "settings",
            "Placement is off.",
            format!("Write 1 to {:?}.", switch.0.join("enabled")),
        );
    }
    for (path, config) in &model.0 {
        if let Some(text) = grants.shortfall(path) {
            report.fault(
                "settings",
                text,
                "Give it only what its parent has and no other group holds.",
            );
        }
        if config.exclusive && config.frames == Frames::default() {
            report.fault(
                "settings",
                format!("{path:?} is exclusive, and has no bins or colours to keep others out of."),
                "Give it some.",
            );
        }
    }
    for Confined { path, dir, config, grant } in &machine.confined {
        if dir.get_optional("cgroup.type")?.as_deref() == Some("domain invalid") {
            report.fault(
                "settings",
                format!("{path:?} can hold no process, as a group above it has some of its own."),
                "Move those to a group beside it.",
            );
        } else if config.exclusive && machine.cgroups.processes(dir).is_empty() {
            report.warn(
                "settings",
                format!("{path:?} holds frames exclusively, and has no process."),
                "Remove it if nothing will run there, or see `pagectl apply --prune`.",
            );
        } else if !config.exclusive && grant.effective.overlaps(&machine.roots_frames) {
            report.warn(
                "settings",
                format!("{path:?} is not exclusive, so any other program can use its frames."),
                "Make it exclusive, unless it is only meant to be confined.",
            );
        }
    }
    Ok(())
}
