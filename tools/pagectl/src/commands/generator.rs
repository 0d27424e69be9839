// SPDX-License-Identifier: GPL-2.0-only
//! The systemd generator. At boot and at each `daemon-reload`, it has every service and slice that
//! the configuration names apply its own entry when it starts.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};

use crate::config::DEFAULT_FILE;
use crate::kernel;
use crate::names::Name;
use crate::output::say;
use crate::salvage::Salvaged;
use crate::units::{self, is_a};

/// pagectl is the generator when it is called by this name.
pub const LINK: &str = "pagectl-generator";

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

/// The files for one unit, by their paths.
fn files(unit: &str, pagectl: &str) -> Vec<(String, String)> {
    let command = format!("apply --if-named --unit={} {DEFAULT_FILE}", quoted(unit));
    let drop_in = format!("{unit}.d/50-pagewright.conf");
    if is_a(unit, &["service"]) {
        if units::has_own_root(unit) {
            say(format_args!("{unit} starts without its settings, as pagectl is not in its root; name a slice for it"));
            return Vec::new();
        }
        return vec![(
            drop_in,
            format!("[Service]\nExecStartPre={} {command}\n", quoted(&format!("+{pagectl}"))),
        )];
    }
    // A scope has no commands. system.slice is always there, and pagectl-apply.service sees to it.
    let Some(stem) = unit.strip_suffix(".slice").filter(|&stem| stem != "system") else {
        return Vec::new();
    };
    let helper = format!("pagectl-{stem}-slice.service");
    let text = format!(
        "[Unit]\nDescription=Page placement for {unit}\nDocumentation=man:pagectl(1)\n\
         SourcePath={DEFAULT_FILE}\nDefaultDependencies=no\nIgnoreOnIsolate=yes\nPartOf={unit}\n\n\
         [Service]\nType=oneshot\nRemainAfterExit=yes\nSlice=-.slice\nExecStart={} {command}\n",
        quoted(pagectl)
    );
    vec![(drop_in, format!("[Unit]\nRequires={helper}\nAfter={helper}\n")), (helper, text)]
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
