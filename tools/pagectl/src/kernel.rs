// SPDX-License-Identifier: GPL-2.0-only
//! The kernel's files: the machine-wide ones, and each cgroup's.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure, Context, Result};
use serde::{Serialize, Serializer};

use crate::output::text_of;

const SYSFS: &str = "/sys/kernel/mm/palloc";
pub const RUN_DIRECTORY: &str = "/run/pagewright";

/// A directory of settings.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dir(pub PathBuf);

impl Serialize for Dir {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&text_of(&self.0))
    }
}

/// The machine-wide settings.
pub fn machine() -> Result<Dir> {
    ensure!(Path::new(SYSFS).is_dir(), "this kernel has no Pagewright: {SYSFS} does not exist");
    Ok(Dir(SYSFS.into()))
}

/// Where pagectl keeps what has to last as long as the boot.
pub fn run_directory() -> Result<&'static Path> {
    let path = Path::new(RUN_DIRECTORY);
    fs::create_dir_all(path).with_context(|| format!("making {path:?}"))?;
    Ok(path)
}

impl Dir {
    pub fn has(&self, file: &str) -> bool {
        self.0.join(file).exists()
    }

    /// Reads a file, without its final newline.
    pub fn get(&self, file: &str) -> Result<String> {
        let path = self.0.join(file);
        let text = fs::read(&path).with_context(|| format!("reading {path:?}"))?;
        Ok(String::from_utf8_lossy(&text).trim_end().to_owned())
    }

    /// Reads a file that a kernel without some policy does not have.
    pub fn get_optional(&self, file: &str) -> Result<Option<String>> {
        self.has(file).then(|| self.get(file)).transpose()
    }

    /// A text that brings back a file's present state, if there is such a file.
    ///
    /// `palloc.colors.restricted` reads the colours in force even when none were written, and only
    /// `palloc.colors.restricted.written` tells the two apart. A map is put on one line.
    pub fn written(&self, file: &str) -> Result<Option<String>> {
        let twin = format!("{file}.written");
        let text = self.get_optional(if self.has(&twin) { &twin } else { file })?;
        Ok(text.map(|text| text.replace('\n', "; ")))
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

/// What to do about an error, on a line of its own.
pub fn advice(error: &io::Error) -> &'static str {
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
