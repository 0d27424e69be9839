// SPDX-License-Identifier: GPL-2.0-only
//! The systemd generator. At boot and at each `daemon-reload`, it has every unit that the
//! configuration names apply its own entry when it starts.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};

use crate::commands::start_unit;
use crate::config::DEFAULT_FILE;
use crate::kernel;
use crate::names::Name;
use crate::output::say;
use crate::salvage::Salvaged;
use crate::units::{self, is_a};

/// pagectl is the generator when it is called by this name.
pub const LINK: &str = "pagectl-generator";
/// Drop-ins are read in the order of their names, and a later one can erase an earlier one's commands.
const DROP_IN: &str = "~pagewright.conf";

#[derive(clap::Args)]
pub struct Args {
    /// Where to write. systemd gives two more directories, which are not used
    #[arg(required = true)]
    directories: Vec<PathBuf>,
}

/// A word of a command in a unit file.
fn quoted(word: &str) -> String {
    let escaped = word.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!("\"{}\"", escaped.replace('%', "%%"))
}

/// The service that sets up a unit's cgroup from outside, just before systemd starts the unit.
fn helper(unit: &str, pagectl: &str) -> (String, String) {
    let (stem, kind) = unit.rsplit_once('.').unwrap_or_default();
    let name = Some(format!("pagectl-{stem}-{kind}.service")).filter(|name| units::is_valid(name));
    let name = name.unwrap_or(format!("pagectl-{:x}.service", crc32fast::hash(unit.as_bytes())));
    // A slice's cgroup lasts until the slice is stopped. Any other goes with its last process.
    let (part_of, remains) = match kind {
        "slice" => (unit, "yes"),
        _ => ("", "no"),
    };
    let text = format!(
        "[Unit]\nDescription=Page placement for {unit}\nDocumentation=man:pagectl(1)\n\
         SourcePath={DEFAULT_FILE}\nDefaultDependencies=no\nIgnoreOnIsolate=yes\n\
         StartLimitIntervalSec=0\nPartOf={part_of}\n\n\
         [Service]\nType=oneshot\nRemainAfterExit={remains}\nSlice=-.slice\n\
         ExecStart={} start-unit --ahead --unit={}\n",
        quoted(pagectl),
        quoted(unit)
    );
    (name, text)
}

/// The files for one unit, by their paths.
fn files(unit: &str, pagectl: &str) -> Vec<(String, String)> {
    // These are there before any unit starts, and pagectl-apply.service sees to them.
    if ["system.slice", "init.scope"].contains(&unit) {
        return Vec::new();
    }
    let drop_in = format!("{unit}.d/{DROP_IN}");
    if is_a(unit, &["service"]) && !units::has_own_root(unit) {
        // The first line comes before the unit's own ExecStartPre=. Only the second can make it fail.
        let command = |prefix: &str| {
            format!("{} start-unit --unit={}", quoted(&format!("{prefix}{pagectl}")), quoted(unit))
        };
        let (early, binding) = (command("-+"), command("+"));
        return vec![(
            drop_in,
            format!("[Service]\nExecCondition={early}\nExecStartPre={binding}\n"),
        )];
    }
    let (helper, text) = helper(unit, pagectl);
    let mut needs = format!("[Unit]\nRequires={helper}\nAfter={helper}\n");
    if !is_a(unit, &["slice"]) {
        // If the unit was still ending while the helper ran, systemd has removed the cgroup again.
        needs += &format!("AssertPathExists={}\n", start_unit::proof(unit).display());
    }
    vec![(drop_in, needs), (helper, text)]
}

pub fn run(args: &Args) -> Result<()> {
    if !Path::new(DEFAULT_FILE).exists() {
        return Ok(());
    }
    // The machine has to come up under another kernel too. pagectl-apply.service then fails.
    if let Err(cause) = kernel::machine() {
        say(format_args!("units start without their settings, as {cause}"));
        return Ok(());
    }
    let file = Salvaged::read(Path::new(DEFAULT_FILE))?;
    file.fault.iter().for_each(|fault| say(format_args!("{fault:#}")));
    let pagectl = env::current_exe()?;
    let pagectl = pagectl.to_str().with_context(|| format!("{pagectl:?} is not UTF-8"))?;
    let names = file.config.groups.keys().map(String::as_str).chain(file.broken_units());
    for name in names.flat_map(Name::parse) {
        let Some(unit) = name.system_unit().filter(|unit| units::is_valid(unit)) else { continue };
        for (path, text) in files(unit, pagectl) {
            let path = args.directories[0].join(path);
            let written = fs::create_dir_all(path.parent().unwrap_or(&path)).and_then(|()| {
                fs::write(&path, format!("# {LINK} made this from {DEFAULT_FILE}.\n{text}"))
            });
            written.unwrap_or_else(|error| say(format_args!("cannot write {path:?}: {error}")));
        }
    }
    Ok(())
}
