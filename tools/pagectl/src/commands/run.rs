// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl run`.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{self, Command, ExitCode, ExitStatus};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{ensure, Context, Result};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::kernel::{subtree, Cgroups, Dir};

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
    /// The cgroup to make the group in
    #[arg(long, default_value = "/")]
    parent: PathBuf,
    /// The command. Its exit status is pagectl's, and what it leaves running is killed
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// A group that is emptied and removed when this is dropped.
struct Temporary(Dir);

impl Drop for Temporary {
    fn drop(&mut self) {
        for _ in 0..1000 {
            let groups = subtree(&self.0);
            let procs = groups.iter().filter_map(|group| group.get("cgroup.procs").ok());
            procs.for_each(|pids| {
                pids.lines().flat_map(str::parse).for_each(|pid| signal(pid, libc::SIGKILL))
            });
            if groups.iter().rev().all(|group| fs::remove_dir(&group.0).is_ok()) {
                return;
            }
            thread::sleep(Duration::from_millis(10));
        }
        eprintln!("pagectl: {:?} could not be removed", self.0 .0);
    }
}

fn signal(pid: u32, number: libc::c_int) {
    // A process in another PID namespace is listed as 0, which would mean our own process group.
    if pid != 0 && pid != process::id() {
        // SAFETY: `kill` has no requirements.
        unsafe { libc::kill(pid as libc::pid_t, number) };
    }
}

fn supervise(
    args: &Args,
    cgroups: &Cgroups,
    group: &Dir,
    mut signals: Signals,
) -> Result<ExitStatus> {
    // The command is born in the group, so that its very first page is placed.
    let home = cgroups.of_process(process::id())?;
    group.set("cgroup.procs", "0")?;
    let spawned = Command::new(&args.command[0]).args(&args.command[1..]).spawn();
    home.set("cgroup.procs", "0")?;
    let mut child = spawned.with_context(|| format!("cannot run {:?}", args.command[0]))?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        signals
            .wait()
            .filter(|&number| number != SIGCHLD)
            .for_each(|number| signal(child.id(), number));
    }
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let cgroups = Cgroups::find()?;
    let parent = cgroups.group(&args.parent)?;
    ensure!(parent.0.is_dir(), "there is no cgroup {:?}", args.parent);
    let signals = Signals::new([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM])?;
    for above in cgroups.descent(&parent) {
        if cgroups.withholds_controller(&above)? {
            above.set("cgroup.subtree_control", "+palloc")?;
        }
    }
    let path = parent.0.join(format!("pagectl-{}", process::id()));
    fs::create_dir(&path).with_context(|| format!("cannot make {path:?}; run pagectl as root"))?;
    let group = Temporary(Dir(path));
    let settings = [
        ("palloc.bins", args.bins.as_deref()),
        ("palloc.colors", args.colors.as_deref()),
        ("palloc.wear", args.wear.then_some("on")),
        ("palloc.exclusive", args.exclusive.then_some("1")),
        ("palloc.migrate", args.exclusive.then_some("1")),
    ];
    for (file, value) in settings {
        value.map_or(Ok(()), |value| group.0.set(file, value))?;
    }
    let status = supervise(args, &cgroups, &group.0, signals)?;
    Ok(ExitCode::from(
        status.code().or(status.signal().map(|number| 128 + number)).unwrap_or(2) as u8
    ))
}
