// SPDX-License-Identifier: GPL-2.0-only
//! The group that `pagectl run` makes, and removes afterwards.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Child, Command, Stdio};
use std::time::Duration;
use std::{io, thread};

use anyhow::{ensure, Context, Result};

use crate::cgroups::{children, subtree, Cgroups, SUBTREE_CONTROL};
use crate::change::{Plan, Request, Wish};
use crate::kernel::Dir;
use crate::output::say;
use crate::settings::{Key, Settings};
use crate::signals::{self, Held};

const PREFIX: &str = "pagectl-";

/// A group that is emptied and removed when this is dropped.
pub struct Temporary<'a> {
    cgroups: &'a Cgroups,
    pub group: Dir,
    /// A lock on the directory, which tells that its maker is alive.
    _in_use: Option<File>,
    janitor: Option<Child>,
}

/// Removes an empty group. A parent with processes of its own gives up the controller with its last
/// threaded child, and so becomes an ordinary domain again.
fn remove(group: &Dir) -> bool {
    if !subtree(group).iter().rev().all(|group| fs::remove_dir(&group.0).is_ok()) {
        return !group.0.exists();
    }
    let parent = Dir(group.0.with_file_name(""));
    let is =
        |group: &Dir, word: &str| group.get("cgroup.type").is_ok_and(|kind| kind.ends_with(word));
    if is(&parent, "threaded") && !children(&parent).iter().any(|child| is(child, "threaded")) {
        parent.set(SUBTREE_CONTROL, "-palloc").unwrap_or_else(say);
    }
    true
}

/// Removes the groups of runs that ended by SIGKILL, if they are empty. Their janitors may be gone too.
fn remove_abandoned(cgroups: &Cgroups) {
    for group in subtree(&cgroups.root) {
        let number = group.0.file_name().and_then(|name| name.to_str()?.strip_prefix(PREFIX));
        if number.is_some_and(|number| number.parse::<u32>().is_ok())
            && File::open(&group.0).is_ok_and(|directory| directory.try_lock().is_ok())
            && cgroups.processes(&group).is_empty()
        {
            remove(&group);
        }
    }
}

/// The work of a second process, in case SIGKILL ends the first: it outwaits that and the command, and
/// removes the group. systemd does not, since it waits for nothing in a threaded group.
pub fn janitor(group: &Path) -> Result<()> {
    let cgroups = Cgroups::find()?;
    let group = cgroups.group(group)?;
    // A delegate's janitor has to stay, and shares its unit's fate.
    let _ = cgroups.root.set("cgroup.procs", "0");
    io::copy(&mut io::stdin(), &mut io::sink())?;
    while !(cgroups.processes(&group).is_empty()
        && cgroups.wait_for_turn().is_ok_and(|_turn| remove(&group)))
    {
        thread::sleep(Duration::from_millis(200));
    }
    Ok(())
}

/// It inherits the blocked signals, and its standard input ends with this process.
fn start_janitor(group: &Dir) -> Result<Child> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("pagectl").arg("janitor").arg(&group.0).current_dir("/").process_group(0);
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    command.spawn().context("cannot start a second process")
}

impl<'a> Temporary<'a> {
    /// Makes a group with these settings. Signals are held back from then on.
    pub fn new(
        cgroups: &'a Cgroups,
        parent: &Dir,
        given: &Settings,
    ) -> Result<(Temporary<'a>, Held)> {
        let turn = cgroups.wait_for_turn()?;
        let signals = Held::from_now();
        remove_abandoned(cgroups);
        let group = Dir(parent.0.join(format!("{PREFIX}{}", process::id())));
        ensure!(!group.0.exists(), "{:?} exists already", group.0);
        let mut request = Request::new(cgroups)?;
        let settings = request.complete(given, false)?;
        let migrate = settings.in_use().any(|key| key == Key::Exclusive);
        request.wishes.push(Wish {
            group: group.clone(),
            settings,
            migrate,
            can_be_threaded: true,
        });
        let plan = Plan::new(&request)?;
        plan.carry_out(&signals)?;
        let in_use = File::open(&group.0).ok().filter(|directory| directory.try_lock().is_ok());
        drop(turn);
        let mut temporary = Temporary { cgroups, group, _in_use: in_use, janitor: None };
        temporary.janitor = Some(start_janitor(&temporary.group)?);
        plan.notes.iter().for_each(say);
        plan.migrate(&signals)?;
        Ok((temporary, signals))
    }
}

impl Drop for Temporary<'_> {
    fn drop(&mut self) {
        for _ in 0..1000 {
            let threads = subtree(&self.group).into_iter().flat_map(|g| self.cgroups.threads(&g));
            threads.for_each(|thread| signals::send(thread, libc::SIGKILL));
            let turn = self.cgroups.wait_for_turn();
            if remove(&self.group) {
                self.janitor.iter_mut().for_each(|janitor| _ = janitor.kill().and(janitor.wait()));
                return;
            }
            drop(turn);
            thread::sleep(Duration::from_millis(10));
        }
        say(format_args!("{:?} cannot be removed until its processes have ended", self.group.0));
    }
}
