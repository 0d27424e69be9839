// SPDX-License-Identifier: GPL-2.0-only
//! A levelled group on evenly worn memory, with a worker that runs only when told to.

use std::fs::{self, File, OpenOptions};
use std::path::PathBuf;
use std::process::Command;

use anyhow::{ensure, Result};
use guest_tests::{recount, Kept};
pub use witness::wear::*;
use witness::{machine, Group, Mapping, PAGE};

const KNOBS: [(&str, &str); 6] = [
    ("sample_ms", "3600000"),
    ("sample_pages", "4096"),
    ("sample_permille", "1000"),
    ("threshold", "1000000"),
    ("exchange_pages", "256"),
    ("slack", "0"),
];

pub fn round() -> Result<()> {
    wear().set("run", "1")
}

/// Anonymous memory in small pages, filled from seed 1.
pub fn small_pages(pages: usize) -> Result<Mapping> {
    witness::taint::filled_small(pages * PAGE)
}

/// This process, in a levelled group.
pub struct Levelled(pub Group);

impl Levelled {
    /// The memory is worn as by [`wear_out`].
    pub fn new(settings: &[(&str, &str)], extra: impl Fn(u64) -> u32) -> Result<Levelled> {
        KNOBS.iter().try_for_each(|(file, value)| wear().set(file, value))?;
        fs::write("/proc/sys/vm/compaction_proactiveness", "0")?;
        fs::write("/sys/kernel/mm/transparent_hugepage/enabled", "always")?;
        wear_out(extra)?;
        let group = Group::root().child("levelled", settings)?;
        group.set("palloc.wear", "on")?;
        group.enter()?;
        Ok(Levelled(group))
    }

    /// Fails unless the trees match the free lists.
    pub fn finish(self) -> Result<()> {
        recount(Kept::WearTrees, 1..)
    }
}

impl Drop for Levelled {
    fn drop(&mut self) {
        let _ = self.0.set("palloc.wear", "inherit");
    }
}

pub fn last_error() -> String {
    machine().get("last_error").unwrap_or_default()
}

/// An ext4 file system on a RAM disk.
pub struct Disk(pub PathBuf);

impl Disk {
    pub fn new() -> Result<Disk> {
        let script = "mkdir -p /tmp/disk && mkfs.ext4 -qF -b 4096 -O ^has_journal /dev/ram0 8M";
        ensure!(Command::new("sh").args(["-c", script]).output()?.status.success(), "{script}");
        let disk = Disk("/tmp/disk".into());
        disk.mount()?;
        Ok(disk)
    }

    fn mount(&self) -> Result<()> {
        let (device, at, kind) = (c"/dev/ram0".as_ptr(), c"/tmp/disk".as_ptr(), c"ext4".as_ptr());
        // SAFETY: the arguments are C strings.
        ensure!(unsafe { libc::mount(device, at, kind, 0, std::ptr::null()) } == 0, "mount failed");
        Ok(())
    }

    fn unmount(&self) -> bool {
        // SAFETY: the argument is a C string.
        unsafe { libc::umount(c"/tmp/disk".as_ptr()) == 0 }
    }

    /// Leaves only what has reached the disk.
    pub fn remount(&self) -> Result<()> {
        ensure!(self.unmount(), "umount failed");
        self.mount()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.unmount();
    }
}

/// A new file of this many pages.
pub fn file(path: impl Into<PathBuf>, pages: usize) -> Result<File> {
    let mut options = OpenOptions::new();
    let file = options.read(true).write(true).create(true).truncate(true).open(path.into())?;
    file.set_len((pages * PAGE) as u64)?;
    Ok(file)
}
