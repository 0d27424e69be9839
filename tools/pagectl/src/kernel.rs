// SPDX-License-Identifier: GPL-2.0-only
//! The kernel's files: the machine-wide ones, and each cgroup's.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Component, Path, PathBuf};

use anyhow::{anyhow, ensure, Context, Result};

const SYSFS: &str = "/sys/kernel/mm/palloc";

/// A directory of settings.
#[derive(Clone, PartialEq, Eq)]
pub struct Dir(pub PathBuf);

/// The machine-wide settings.
pub fn machine() -> Result<Dir> {
    ensure!(Path::new(SYSFS).is_dir(), "this kernel has no Pagewright: {SYSFS} does not exist");
    Ok(Dir(SYSFS.into()))
}

impl Dir {
    pub fn has(&self, file: &str) -> bool {
        self.0.join(file).exists()
    }

    /// Reads a file, without its final newline.
    pub fn get(&self, file: &str) -> Result<String> {
        let path = self.0.join(file);
        let text = fs::read_to_string(&path).with_context(|| format!("reading {path:?}"))?;
        Ok(text.trim_end().to_owned())
    }

    /// Reads a file that a kernel without some policy does not have.
    pub fn get_optional(&self, file: &str) -> Result<Option<String>> {
        self.has(file).then(|| self.get(file)).transpose()
    }

    /// Reads a `key value` file.
    pub fn counters(&self, file: &str) -> Result<BTreeMap<String, u64>> {
        let pair = |line: &str| {
            let (key, value) = line.split_once(' ')?;
            Some((key.to_owned(), value.parse().ok()?))
        };
        Ok(self.get(file)?.lines().filter_map(pair).collect())
    }

    /// Writes a file. An error gives the kernel's reason, and what to do about it.
    pub fn set(&self, file: &str, value: &str) -> Result<()> {
        let path = self.0.join(file);
        let explain = |cause: String, error: &io::Error| {
            anyhow!("cannot write {value:?} to {path:?}: {cause}{}", advice(error))
        };
        let mut opened = OpenOptions::new()
            .write(true)
            .open(&path)
            .map_err(|error| explain(error.to_string(), &error))?;
        opened.write_all(format!("{value}\n").as_bytes()).map_err(|error| {
            // The last error is about this write only if it names this file.
            let last = machine().and_then(|machine| machine.get("last_error")).unwrap_or_default();
            let cause = last.strip_prefix(file).and_then(|rest| rest.split_once(": "));
            explain(cause.map_or(error.to_string(), |(_, cause)| cause.to_owned()), &error)
        })
    }
}

fn advice(error: &io::Error) -> &'static str {
    match error.raw_os_error() {
        Some(libc::EACCES | libc::EPERM) => "\nRun pagectl as root.",
        Some(libc::ERANGE) => "\n`pagectl map show` tells what the maps give.",
        Some(libc::EBUSY) => "\n`pagectl status` shows the groups that are in the way.",
        Some(libc::ENOSPC) => "\n`pagectl plan` proposes a split that leaves every group memory.",
        Some(libc::ENOENT) => {
            "\nThe policy is not in this kernel, or the file is not in this group."
        }
        _ => "",
    }
}

/// The cgroup hierarchy that has the `palloc` controller.
pub struct Cgroups {
    pub root: Dir,
    version_1: bool,
}

impl Cgroups {
    pub fn find() -> Result<Cgroups> {
        machine()?;
        let mounts = fs::read("/proc/self/mounts").context("reading /proc/self/mounts")?;
        let candidate = |line: &str| {
            let [_, path, kind, ..] = line.split(' ').collect::<Vec<_>>()[..] else { return None };
            let root = Dir(path.replace("\\040", " ").into());
            (kind.starts_with("cgroup") && root.has("palloc.stat"))
                .then_some(Cgroups { root, version_1: kind == "cgroup" })
        };
        let found = String::from_utf8_lossy(&mounts).lines().find_map(candidate);
        found.context("no mounted cgroup hierarchy has the palloc controller")
    }

    /// The group with this path, which is taken from the hierarchy's root. It need not exist.
    pub fn group(&self, name: &Path) -> Result<Dir> {
        let relative = name.strip_prefix(&self.root.0).or(name.strip_prefix("/")).unwrap_or(name);
        let plain = relative.components().all(|part| matches!(part, Component::Normal(_)));
        ensure!(plain, "{name:?} is not a cgroup's path: it has . or .. in it");
        Ok(Dir(self.root.0.join(relative).components().collect()))
    }

    /// A group's path from the hierarchy's root.
    pub fn name(&self, group: &Dir) -> String {
        Path::new("/")
            .join(group.0.strip_prefix(&self.root.0).unwrap_or(&group.0))
            .display()
            .to_string()
    }

    /// The group of a process.
    pub fn of_process(&self, pid: u32) -> Result<Dir> {
        let text =
            fs::read(format!("/proc/{pid}/cgroup")).with_context(|| format!("no process {pid}"))?;
        let text = String::from_utf8_lossy(&text);
        let wanted = if self.version_1 { "palloc" } else { "" };
        let path = text.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            controllers.split(',').any(|controller| controller == wanted).then_some(path)
        });
        self.group(Path::new(path.with_context(|| format!("process {pid} is in no cgroup"))?))
    }

    /// The groups from the root down to `group`.
    pub fn descent(&self, group: &Dir) -> Vec<Dir> {
        let upwards = group.0.ancestors().take_while(|path| path.starts_with(&self.root.0));
        let mut path: Vec<Dir> = upwards.map(|path| Dir(path.into())).collect();
        path.reverse();
        path
    }

    /// The group whose settings apply to `group`: itself, or the nearest above with the controller.
    pub fn governing(&self, group: &Dir) -> Dir {
        let nearest = self.descent(group).into_iter().rfind(|group| group.has("palloc.stat"));
        nearest.unwrap_or(self.root.clone())
    }

    /// Whether this is version 2, where a parent hands controllers down.
    pub fn is_unified(&self) -> bool {
        !self.version_1
    }

    /// Whether the children of an existing group lack the controller.
    pub fn withholds_controller(&self, parent: &Dir) -> Result<bool> {
        Ok(!self.version_1
            && !parent.get("cgroup.subtree_control")?.split(' ').any(|c| c == "palloc"))
    }
}

/// A group and its descendants, parents first. One that is removed meanwhile is left out.
pub fn subtree(top: &Dir) -> Vec<Dir> {
    let entries = fs::read_dir(&top.0).into_iter().flatten().flatten();
    let mut children: Vec<PathBuf> =
        entries.map(|entry| entry.path()).filter(|path| path.is_dir()).collect();
    children.sort();
    [top.clone()]
        .into_iter()
        .chain(children.into_iter().flat_map(|child| subtree(&Dir(child))))
        .collect()
}
