// SPDX-License-Identifier: GPL-2.0-only
//! The files that configure Pagewright.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{ensure, Context, Result};

/// Where the guest mounts cgroup2.
pub const CGROUP_ROOT: &str = "/sys/fs/cgroup";
/// The machine-wide settings.
pub const SYSFS: &str = "/sys/kernel/mm/palloc";

/// Fails anywhere but in a guest of `scripts/qemu-run.sh`, whose settings nobody will miss.
pub fn require_guest() -> Result<()> {
    let cmdline = fs::read_to_string("/proc/cmdline")?;
    ensure!(cmdline.contains("pagewright_guest=1"), "run this through scripts/qemu-run.sh");
    Ok(())
}

/// The machine-wide files, read and written like a group's.
pub fn machine() -> Group {
    Group::existing(SYSFS)
}

/// The directories of the blocks of memory that are offline, lowest first.
pub fn offline_blocks() -> Result<Vec<Group>> {
    const MEMORY: &str = "/sys/devices/system/memory";
    let number =
        |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix("memory")?.parse().ok();
    let mut numbers: Vec<usize> = fs::read_dir(MEMORY)?.flatten().filter_map(number).collect();
    numbers.sort_unstable();
    let blocks =
        numbers.into_iter().map(|number| Group::existing(format!("{MEMORY}/memory{number}")));
    Ok(blocks.filter(|block| block.get("state").is_ok_and(|state| state == "offline")).collect())
}

/// A cgroup. One that this value made is emptied and removed when the value is dropped.
#[derive(Debug)]
pub struct Group {
    path: PathBuf,
    owned: bool,
}

impl Group {
    /// The root of the cgroup2 hierarchy.
    pub fn root() -> Group {
        Group::existing(CGROUP_ROOT)
    }

    /// A directory that exists already, and stays.
    pub fn existing(path: impl Into<PathBuf>) -> Group {
        Group { path: path.into(), owned: false }
    }

    /// Makes a child with the `palloc` controller and writes `settings`, as (file, value).
    pub fn child(&self, name: &str, settings: &[(&str, &str)]) -> Result<Group> {
        self.set("cgroup.subtree_control", "+palloc")?;
        let path = self.path.join(name);
        fs::create_dir(&path).with_context(|| format!("making {}", path.display()))?;
        let group = Group { path, owned: true };
        for (file, value) in settings {
            group.set(file, value)?;
        }
        Ok(group)
    }

    /// The group's directory.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes a file, and gives the bare error for callers that expect one.
    pub fn try_set(&self, file: &str, value: &str) -> io::Result<()> {
        require_guest().map_err(io::Error::other)?;
        // An empty write would never reach the kernel.
        fs::write(self.path.join(file), if value.is_empty() { "\n" } else { value })
    }

    /// Writes a file. An error carries the kernel's `last_error`.
    pub fn set(&self, file: &str, value: &str) -> Result<()> {
        self.try_set(file, value).with_context(|| {
            let cause = machine().get("last_error").unwrap_or_default();
            format!("writing {value:?} to {}/{file} (last_error: {cause})", self.path.display())
        })
    }

    /// Reads a file, without its final newline.
    pub fn get(&self, file: &str) -> Result<String> {
        let path = self.path.join(file);
        let text = fs::read_to_string(&path).with_context(|| path.display().to_string())?;
        Ok(text.trim_end().to_owned())
    }

    /// Reads one counter of a `key value` file.
    pub fn counter(&self, file: &str, key: &str) -> Result<u64> {
        let text = self.get(file)?;
        let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("{file} has no {key}"))?.trim().parse()?)
    }

    /// Moves the calling process into the group.
    pub fn enter(&self) -> Result<()> {
        self.set("cgroup.procs", "0")
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if !self.owned {
            return;
        }
        let me = std::process::id().to_string();
        if self.get("cgroup.procs").is_ok_and(|procs| procs.lines().any(|pid| pid == me)) {
            let _ = Group::root().enter();
        }
        let _ = self.try_set("cgroup.kill", "1");
        for _ in 0..500 {
            match fs::remove_dir(&self.path) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                    sleep(Duration::from_millis(10));
                }
                _ => return,
            }
        }
    }
}
