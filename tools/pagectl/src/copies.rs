// SPDX-License-Identifier: GPL-2.0-only
//! Private copies of a program and its libraries. A file's pages are shared by all who map it, and
//! lie where its first reader put them. A copy in a tmpfs has pages of its own, and a bind mount that
//! only the command sees puts it under the original's name.

use std::collections::BTreeSet;
use std::env;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{fchown, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{access, getxattr, Access};
use rustix::mount::{
    mount, mount_bind, mount_change, mount_remount, unmount, MountFlags, MountPropagationFlags,
    UnmountFlags,
};
use rustix::thread::{unshare_unsafe, UnshareFlags};

/// Linux follows so many `#!` lines.
const MOST_INTERPRETERS: usize = 5;

/// The files to copy, by their real paths.
#[derive(Default)]
pub struct Copies(BTreeSet<PathBuf>);

/// The file that `execvp` would run.
fn find_program(name: &OsStr) -> Result<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return Ok(name.into());
    }
    let search = env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    let mut paths = env::split_paths(&search).map(|directory| directory.join(name));
    let found = paths.find(|path| path.is_file() && access(path, Access::EXEC_OK).is_ok());
    found.with_context(|| format!("cannot run {name:?}: it is not on PATH"))
}

/// The libraries that the dynamic linker would load with a file. A static program has none.
fn libraries(file: &Path) -> Result<Vec<PathBuf>> {
    let output =
        Command::new("ldd").arg(file).env("LC_ALL", "C").output().context("cannot run ldd")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success() || complaint.to_lowercase().contains("dynamic"),
        "ldd failed on {file:?}: {complaint}"
    );
    let mut paths = Vec::new();
    for line in output.stdout.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii) {
        if let Some(name) = line.strip_suffix(b" => not found") {
            bail!("{file:?} needs {:?}, which cannot be found", OsStr::from_bytes(name));
        }
        let start = line.windows(4).position(|part| part == b" => ").map_or(0, |at| at + 4);
        let end = line.windows(4).rposition(|part| part == b" (0x");
        let path = end
            .and_then(|end| line.get(start..end))
            .filter(|path| start > 0 || path.contains(&b'/'));
        paths.extend(path.map(|path| PathBuf::from(OsStr::from_bytes(path))));
    }
    Ok(paths)
}

impl Copies {
    /// What `program` starts with, and `more` files with the libraries that they need.
    pub fn of(program: &OsStr, more: &[PathBuf]) -> Result<Copies> {
        let mut copies = Copies::default();
        let program = find_program(program)?;
        more.iter().chain([&program]).try_for_each(|file| copies.add_with_needs(file, 0))?;
        Ok(copies)
    }

    fn add(&mut self, file: &Path) -> Result<PathBuf> {
        let path = fs::canonicalize(file).with_context(|| format!("cannot copy {file:?}"))?;
        let facts = path.metadata()?;
        ensure!(facts.is_file(), "cannot copy {file:?}: it is not a regular file");
        let has_capabilities = getxattr(&path, "security.capability", &mut [0u8; 64]).is_ok();
        ensure!(
            facts.mode() & 0o6000 == 0 && !has_capabilities,
            "cannot copy {file:?}: it is set-ID or has capabilities, which a copy would not"
        );
        // Whoever reads a file first gets its cached pages, and those belong outside the group.
        let read = File::open(&path).and_then(|mut file| io::copy(&mut file, &mut io::sink()));
        read.with_context(|| format!("cannot read {file:?}"))?;
        self.0.insert(path.clone());
        Ok(path)
    }

    fn add_with_needs(&mut self, file: &Path, depth: usize) -> Result<()> {
        ensure!(depth <= MOST_INTERPRETERS, "{file:?} is one interpreter too many");
        let (path, mut start) = (self.add(file)?, Vec::new());
        File::open(&path)?.take(256).read_to_end(&mut start)?;
        if start.starts_with(b"\x7fELF") {
            return libraries(&path)?.iter().try_for_each(|library| self.add(library).map(drop));
        }
        let line = start.strip_prefix(b"#!").and_then(|rest| rest.split(|&b| b == b'\n').next());
        let words = line.unwrap_or_default().split(u8::is_ascii_whitespace);
        let mut words = words.filter(|word| !word.is_empty());
        let Some(interpreter) = words.next() else { return Ok(()) };
        self.add_with_needs(Path::new(OsStr::from_bytes(interpreter)), depth + 1)?;
        let named = words.find(|word| !word.starts_with(b"-") && !word.contains(&b'='));
        match named.filter(|_| interpreter.ends_with(b"/env")) {
            Some(name) => self.add_with_needs(&find_program(OsStr::from_bytes(name))?, depth + 1),
            None => Ok(()),
        }
    }

    /// Makes the copies, as pages of this process's group, and shows them to this process alone.
    pub fn put_in_place(&self) -> Result<()> {
        // SAFETY: the table of file descriptors stays shared, which is all that `unshare` can upset.
        unsafe { unshare_unsafe(UnshareFlags::NEWNS) }
            .context("private copies need a mount namespace; run pagectl as root")?;
        mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?;
        let directory = tempfile::tempdir()?;
        mount("pagectl", directory.path(), "tmpfs", MountFlags::NOSUID, c"mode=700,size=0")?;
        let copied = self.0.iter().enumerate().try_for_each(|(i, path)| {
            substitute(path, &directory.path().join(i.to_string()))
                .with_context(|| format!("copying {path:?}"))
        });
        // A write to a copy would be lost.
        let sealed = mount_remount(directory.path(), MountFlags::RDONLY, "");
        unmount(directory.path(), UnmountFlags::DETACH)?;
        copied.and(sealed.map_err(Into::into))
    }
}

fn substitute(path: &Path, copy: &Path) -> io::Result<()> {
    let (mut from, mut to) = (File::open(path)?, File::create_new(copy)?);
    let facts = from.metadata()?;
    io::copy(&mut from, &mut to)?;
    fchown(&to, Some(facts.uid()), Some(facts.gid()))?;
    to.set_permissions(facts.permissions())?;
    to.set_modified(facts.modified()?)?;
    Ok(mount_bind(copy, path)?)
}
