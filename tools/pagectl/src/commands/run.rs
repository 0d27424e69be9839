// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl run`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{self, Child, Command, ExitCode, ExitStatus};

use anyhow::{Context, Result};
use rustix::process::{getpgid, getpid, getsid, Pid};

use crate::cgroups::Cgroups;
use crate::copies::Copies;
use crate::kernel::Dir;
use crate::output::say;
use crate::settings::{Key, Settings};
use crate::signals::{self, Held, Signal};
use crate::temporary::Temporary;

#[derive(clap::Args)]
pub struct Args {
    /// DRAM bank bins, such as 0-3
    #[arg(long)]
    bins: Option<String>,
    /// Cache colours
    #[arg(long)]
    colors: Option<String>,
    /// Keep every other group out of these bins and colours
    #[arg(long)]
    exclusive: bool,
    /// Give the command the least-worn frames
    #[arg(long)]
    wear: bool,
    /// The cgroup to make the group in, instead of the caller's
    #[arg(long, value_name = "CGROUP")]
    parent: Option<PathBuf>,
    /// Give the command its own copies of its executable and shared libraries, in its frames
    #[arg(long)]
    private_copies: bool,
    /// Copy this file too, such as a library that the command loads later. It can be repeated
    #[arg(long, value_name = "FILE", requires = "private_copies")]
    copy: Vec<PathBuf>,
    /// The command. Its exit status is pagectl's, and what it leaves running is killed
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Args {
    fn given(&self) -> Settings {
        let values = [
            (Key::Bins, self.bins.clone()),
            (Key::Colors, self.colors.clone()),
            (Key::Wear, self.wear.then(|| "on".into())),
            (Key::Exclusive, self.exclusive.then(|| "1".into())),
        ];
        Settings(values.into_iter().filter_map(|(key, value)| Some((key, value?))).collect())
    }
}

/// The child joins the group before it execs, so the command's very first page is placed.
fn spawn(args: &Args, group: Dir, copies: Option<Copies>, signals: Held) -> Result<Child> {
    let prepare = move || {
        let joined = group.set("cgroup.procs", "0");
        if let Err(error) = joined.and_then(|()| copies.iter().try_for_each(Copies::put_in_place)) {
            // Only an errno could be handed back.
            say(format_args!("{error:#}"));
            process::exit(2);
        }
        signals.restore();
        Ok(())
    };
    let mut command = Command::new(&args.command[0]);
    // SAFETY: pagectl has one thread, so no lock is held at the fork and the child can do anything.
    unsafe { command.args(&args.command[1..]).pre_exec(prepare) };
    command.spawn().with_context(|| format!("cannot run {:?}", args.command[0]))
}

/// A terminal signals its whole foreground process group, except that a hangup goes to the session's
/// leader alone.
fn has_reached(child: &Child, signal: &Signal) -> bool {
    let by_terminal = match signal.number {
        libc::SIGINT | libc::SIGQUIT | libc::SIGWINCH => true,
        libc::SIGHUP => getsid(None) != Ok(getpid()),
        _ => false,
    };
    signal.from_kernel && by_terminal && getpgid(Some(Pid::from_child(child))) == getpgid(None)
}

/// Passes signals on until the child ends. Returns its status, and the signals that pagectl got.
fn supervise(mut child: Child, signals: &Held) -> Result<(ExitStatus, BTreeSet<i32>)> {
    let mut received = BTreeSet::new();
    loop {
        if let Some(status) = child.try_wait()? {
            received.extend(signals.fatal());
            return Ok((status, received));
        }
        let signal = signals.next();
        received.insert(signal.number);
        if signal.number != libc::SIGCHLD && !has_reached(&child, &signal) {
            signals::send(child.id(), signal.number);
        }
    }
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let cgroups = Cgroups::find()?;
    let parent = match &args.parent {
        Some(parent) => cgroups.existing(parent)?,
        None => cgroups.of_process(process::id())?,
    };
    let copies =
        args.private_copies.then(|| Copies::of(&args.command[0], &args.copy)).transpose()?;
    let (temporary, signals) = Temporary::new(&cgroups, &parent, &args.given())?;
    if let Some(signal) = signals.fatal() {
        drop(temporary);
        signals::die_of(signal);
    }
    let (status, received) =
        supervise(spawn(args, temporary.group.clone(), copies, signals)?, &signals)?;
    drop(temporary);
    Ok(ExitCode::from(match status.signal() {
        Some(signal) if received.contains(&signal) => signals::die_of(signal),
        Some(signal) => 128 + signal as u8,
        None => status.code().unwrap_or(2) as u8,
    }))
}
