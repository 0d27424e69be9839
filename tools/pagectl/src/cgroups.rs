// SPDX-License-Identifier: GPL-2.0-only
//! The cgroup hierarchy that has the `palloc` controller.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use anyhow::{ensure, Context, Result};

use crate::kernel::{machine, Dir};
use crate::output::text_of;

pub const SUBTREE_CONTROL: &str = "cgroup.subtree_control";

pub struct Cgroups {
    pub root: Dir,
    version_1: bool,
}

/// `/proc/self/mounts` writes blanks and backslashes in octal.
fn mount_point(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// A cgroup's path from the root, which starts with `/`.
pub fn plain_path(name: &Path) -> Result<PathBuf> {
    let plain = |part| matches!(part, Component::Normal(_) | Component::RootDir);
    ensure!(name.components().all(plain), "{name:?} is not a cgroup's path: it has . or .. in it");
    Ok(Path::new("/").components().chain(name.components()).collect())
}

impl Cgroups {
    pub fn find() -> Result<Cgroups> {
        machine()?;
        let mounts = fs::read("/proc/self/mounts").context("reading /proc/self/mounts")?;
        let candidate = |line: &[u8]| {
            let mut fields = line.split(|&byte| byte == b' ').skip(1);
            let (root, kind) = (Dir(mount_point(fields.next()?)), fields.next()?);
            (kind.starts_with(b"cgroup") && root.has("palloc.stat"))
                .then_some(Cgroups { root, version_1: kind == b"cgroup" })
        };
        let found = mounts.split(|&byte| byte == b'\n').find_map(candidate);
        found.context("no mounted cgroup hierarchy has the palloc controller")
    }

    /// The group with this path, which is taken from the hierarchy's root. It need not exist.
    pub fn group(&self, name: &Path) -> Result<Dir> {
        let path = plain_path(name.strip_prefix(&self.root.0).unwrap_or(name))?;
        Ok(Dir(self.root.0.components().chain(path.components().skip(1)).collect()))
    }

    /// The same for a group that has to exist.
    pub fn existing(&self, name: &Path) -> Result<Dir> {
        let group = self.group(name)?;
        ensure!(group.0.is_dir(), "there is no cgroup {name:?}");
        Ok(group)
    }

    /// A group's path from the hierarchy's root.
    pub fn path(&self, group: &Dir) -> PathBuf {
        Path::new("/").join(group.0.strip_prefix(&self.root.0).unwrap_or(&group.0))
    }

    /// That path as text.
    pub fn name(&self, group: &Dir) -> String {
        text_of(self.path(group))
    }

    /// The group of a process.
    pub fn of_process(&self, pid: u32) -> Result<Dir> {
        let text =
            fs::read(format!("/proc/{pid}/cgroup")).with_context(|| format!("no process {pid}"))?;
        let wanted: &[u8] = if self.version_1 { b"palloc" } else { b"" };
        let path = text.split(|&byte| byte == b'\n').find_map(|line| {
            let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
            let mut controllers = fields.next()?.split(|&byte| byte == b',');
            fields.next().filter(|_| controllers.any(|controller| controller == wanted))
        });
        let path = path.with_context(|| format!("process {pid} is in no cgroup"))?;
        self.existing(Path::new(OsStr::from_bytes(path)))
            .with_context(|| format!("the cgroup of process {pid} cannot be seen from here"))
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

    /// Whether a group's children lack the controller, or will once the group has been made.
    pub fn withholds_controller(&self, parent: &Dir) -> Result<bool> {
        let given = parent.get_optional(SUBTREE_CONTROL)?.unwrap_or_default();
        Ok(!self.version_1 && !given.split(' ').any(|controller| controller == "palloc"))
    }

    /// The group's own threads. `cgroup.procs` cannot be read in a threaded group, and in the one
    /// above it lists the whole subtree.
    pub fn threads(&self, group: &Dir) -> Vec<u32> {
        let list = group.get(if self.version_1 { "tasks" } else { "cgroup.threads" });
        list.unwrap_or_default().lines().flat_map(str::parse).collect()
    }

    /// The processes that have a thread in a group or below it.
    pub fn processes(&self, top: &Dir) -> BTreeSet<u32> {
        let process_of = |thread: u32| {
            let status = Dir(format!("/proc/{thread}").into()).get("status").ok()?;
            status.lines().find_map(|line| line.strip_prefix("Tgid:")?.trim().parse().ok())
        };
        subtree(top).iter().flat_map(|group| self.threads(group)).filter_map(process_of).collect()
    }

    /// Commands that change settings take turns, and one lasts until the result is dropped. The lock
    /// is on a file that only root can open, so that nobody else can hold root up. Delegates have
    /// one among themselves.
    pub fn wait_for_turn(&self) -> Result<File> {
        let file = File::options().write(true).open(self.root.0.join("palloc.migrate"));
        let file = file.or_else(|_| File::open(&self.root.0))?;
        file.lock().context("waiting for another pagectl")?;
        Ok(file)
    }
}

/// A group's children, in order.
pub fn children(parent: &Dir) -> Vec<Dir> {
    let entries = fs::read_dir(&parent.0).into_iter().flatten().flatten();
    let groups = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    let mut children: Vec<Dir> = groups.map(|entry| Dir(entry.path())).collect();
    children.sort();
    children
}

/// A group and its descendants, parents first. One that is removed meanwhile is left out.
pub fn subtree(top: &Dir) -> Vec<Dir> {
    let (mut all, mut waiting) = (Vec::new(), vec![top.clone()]);
    while let Some(group) = waiting.pop() {
        waiting.extend(children(&group).into_iter().rev());
        all.push(group);
    }
    all
}

/// What `read` gives for each group that has the controller, and is not removed meanwhile.
pub fn read_each<T>(top: &Dir, read: impl Fn(&Dir) -> Result<T>) -> Result<Vec<T>> {
    let has_controller = |group: &Dir| group.has("palloc.stat");
    let groups = subtree(top).into_iter().filter(has_controller);
    let results = groups.map(|group| (read(&group), group));
    results.filter(|(result, group)| result.is_ok() || has_controller(group)).map(|r| r.0).collect()
}
