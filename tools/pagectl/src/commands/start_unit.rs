// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl start-unit`, which the generator has systemd run when a unit starts. In a service it
//! gets the service's sandbox, output and idea of success, and must depend on none of them.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{symlink, MetadataExt};
use std::path::{Path, PathBuf};
use std::{io, process};

use anyhow::{ensure, Context, Result};

use crate::cgroups::Cgroups;
use crate::change::request::entry_of_unit;
use crate::change::Request;
use crate::commands::apply;
use crate::config::DEFAULT_FILE;
use crate::kernel::{run_directory, Dir, RUN_DIRECTORY};
use crate::names::{Locator, Place};
use crate::output::say;
use crate::salvage::Salvaged;
use crate::{journal, signals, units};

#[derive(clap::Args)]
pub struct Args {
    /// This is not one of the unit's own commands, and systemd has yet to make its cgroup
    #[arg(long)]
    ahead: bool,
    #[arg(long)]
    unit: String,
}

/// A link that leads somewhere for as long as a cgroup that was set up ahead is there.
pub fn proof(unit: &str) -> PathBuf {
    Path::new(RUN_DIRECTORY).join(unit)
}

/// Goes to the mounts of systemd itself, where the file and the cgroups are as they really are.
fn leave_sandbox() -> Result<()> {
    let managers = File::open("/proc/1/ns/mnt")?;
    if managers.metadata()?.ino() != fs::metadata("/proc/self/ns/mnt")?.ino() {
        // SAFETY: neither call touches memory. The first is for a preloaded library that has threads.
        let has_left = unsafe {
            libc::unshare(libc::CLONE_FS) == 0
                && libc::setns(managers.as_raw_fd(), libc::CLONE_NEWNS) == 0
        };
        ensure!(has_left, io::Error::last_os_error());
    }
    Ok(())
}

/// The cgroup that the unit's programs will run in.
fn group_of(cgroups: &Cgroups, args: &Args) -> Result<Dir> {
    if args.ahead {
        return cgroups.group(&units::future_path(&args.unit).context("systemd does not know it")?);
    }
    let mut upwards = cgroups.descent(&cgroups.of_process(process::id())?).into_iter();
    let service =
        upwards.find(|it| units::of_group(&it.0).is_some_and(|it| it.ends_with(".service")));
    service.context("this is not a command of a service")
}

/// Adds the unit's entry, and returns the cgroup if there is an entry.
fn add(request: &mut Request<'_>, file: &Salvaged, args: &Args) -> Result<Option<Dir>> {
    let (config, cgroups) = (&file.config, request.cgroups);
    let group = group_of(cgroups, args)?;
    request.add_fresh_slices(config, &group)?;
    let Some((name, entry)) = entry_of_unit(config, &args.unit) else {
        file.check_absent(&args.unit)?;
        request.notes.push(format!("{:?} has no entry of its own.", args.unit));
        return Ok(None);
    };
    if *name != args.unit {
        let named = match Locator::new(cgroups).locate(name)? {
            Place::Group(named) => cgroups.path(&named),
            Place::NotRunning(expected) => expected.above.unwrap_or_default().join(expected.below),
        };
        let real = cgroups.path(&group);
        ensure!(named == real, "the file has {name:?}, and systemd runs the unit in {real:?}");
    }
    request.add_one(config, group.clone(), entry).with_context(|| format!("group {name:?}"))?;
    Ok(Some(group))
}

/// Returns what there is to tell.
fn set_up(args: &Args) -> Result<String> {
    leave_sandbox().context("cannot leave the unit's mount namespace")?;
    let mut group = None;
    let text = match fs::exists(DEFAULT_FILE).context(DEFAULT_FILE)? {
        true => {
            let file = Salvaged::read(Path::new(DEFAULT_FILE))?;
            let fill = |request: &mut Request<'_>| add(request, &file, args).map(|it| group = it);
            apply::put_into_force(false, fill)?.to_string()
        }
        false => format!("there is no {DEFAULT_FILE}, so {:?} gets no settings", args.unit),
    };
    if args.ahead {
        let (link, _) = (proof(&args.unit), run_directory()?);
        let _ = fs::remove_file(&link);
        symlink(group.map_or("/".into(), |group| group.0), &link)
            .with_context(|| format!("making {link:?}"))?;
    }
    Ok(text)
}

pub fn run(args: &Args) {
    match set_up(args) {
        Ok(text) => _ = journal::log(&args.unit, libc::LOG_INFO, &text),
        Err(error) => {
            let text = format!("{} cannot have its settings: {error:#}", args.unit);
            journal::log(&args.unit, libc::LOG_ERR, &text).unwrap_or_else(|_| say(&text));
            // SuccessExitStatus= holds for this command too, and may well list 2 or SIGKILL.
            signals::die_of(libc::SIGRTMAX())
        }
    }
}
