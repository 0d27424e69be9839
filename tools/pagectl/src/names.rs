// SPDX-License-Identifier: GPL-2.0-only
//! From the name of a configuration's entry to its cgroup.

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure, Result};

use crate::cgroups::{plain_path, Cgroups};
use crate::kernel::Dir;
use crate::units::{self, is_a, KINDS, OTHER_KINDS};

/// A path, from the root or from one of the system's units.
pub struct Name {
    unit: Option<String>,
    parts: Vec<String>,
}

/// Where a group will be once its unit runs.
#[derive(Clone)]
pub struct Expected {
    /// Only systemd knows the slice of a service or scope.
    pub above: Option<PathBuf>,
    pub below: PathBuf,
}

pub enum Place {
    /// It exists, or is for pagectl to make.
    Group(Dir),
    /// systemd makes a unit's cgroup when it starts the unit.
    NotRunning(Expected),
}

/// A name without the hierarchy's mount point.
fn from_root(text: &str, mount_point: &Path) -> String {
    Path::new(text)
        .strip_prefix(mount_point)
        .map_or(text.into(), |path| format!("/{}", path.display()))
}

impl Name {
    pub fn parse(text: &str) -> Result<Name> {
        ensure!(!text.trim().is_empty(), "the name is empty; the root is \"/\"");
        ensure!(!text.contains(['\n', '\0']), "a cgroup's name cannot have a newline or a NUL");
        plain_path(Path::new(text))?;
        let text = &from_root(text, Path::new("/sys/fs/cgroup"));
        let parts = text.split('/').filter(|part| !["", ".", "-.slice"].contains(part));
        let mut parts: Vec<String> = parts.map(String::from).collect();
        ensure!(parts.iter().all(|part| part.len() < 256), "the limit is 255 bytes to a name");
        if let Some(last) = parts.last() {
            ensure!(
                !is_a(last, &OTHER_KINDS) || text.contains('/') && !parts[0].ends_with(".slice"),
                "no program runs in a unit of that kind; name the service that it starts"
            );
            // systemd would give the drop-in to every unit whose name starts so.
            ensure!(
                !KINDS.iter().any(|kind| last.ends_with(&format!("-.{kind}"))),
                "that is a prefix of names and has no cgroup; name each unit, or the slice that they are in"
            );
            let suffix =
                last.rsplit_once('.').filter(|_| !text.contains('/')).map_or("", |parts| parts.1);
            if let Some(kind) =
                KINDS.iter().find(|kind| strsim::damerau_levenshtein(kind, suffix) == 1)
            {
                bail!(
                    "did you mean .{kind}? For a group of this name, write {:?}",
                    format!("/{last}")
                );
            }
            ensure!(
                !last.ends_with("@.service"),
                "a template has no cgroup; name each instance, or the slice that they are in"
            );
        }
        let is_unit = !text.starts_with('/') && parts.first().is_some_and(|p| is_a(p, &KINDS));
        let unit = is_unit.then(|| parts.remove(0));
        ensure!(unit.as_deref().is_none_or(units::is_valid), "systemd allows no such name");
        Ok(Name { unit, parts })
    }

    pub fn is_root(&self) -> bool {
        self.unit.is_none() && self.parts.is_empty()
    }

    /// The system's unit whose own cgroup this is.
    pub fn system_unit(&self) -> Option<&str> {
        let mut all = self.unit.iter().chain(&self.parts);
        let last = all.next_back().filter(|_| all.all(|part| is_a(part, &["slice"])))?;
        match self.parts.is_empty() {
            true => Some(last),
            false => units::of_group(Path::new(last)),
        }
    }

    /// Where it is, as far as the name alone tells.
    pub fn expected(&self) -> Expected {
        let below = self.parts.iter().collect();
        match &self.unit {
            None => Expected { above: Some("/".into()), below },
            Some(slice) if is_a(slice, &["slice"]) => {
                Expected { above: Some(units::slice_path(slice)), below }
            }
            Some(unit) => {
                Expected { above: None, below: Path::new(&units::directory(unit)).join(below) }
            }
        }
    }
}

/// Finds entries' cgroups on this machine.
pub struct Locator<'a> {
    cgroups: &'a Cgroups,
    running: Vec<Dir>,
}

impl Locator<'_> {
    pub fn new(cgroups: &Cgroups) -> Locator<'_> {
        Locator { cgroups, running: units::running(cgroups) }
    }

    /// The cgroup of one of the system's units, by the unit's own name.
    pub fn running(&self, unit: &str) -> Result<Option<Dir>> {
        let mut found = self.running.iter().filter(|dir| units::of_group(&dir.0) == Some(unit));
        let first = found.next();
        ensure!(found.next().is_none(), "several cgroups have that name; give the path");
        Ok(first.cloned())
    }

    /// A lone word is a group below the root, unless it looks like a unit without its suffix.
    fn check_word(&self, word: &str) -> Result<()> {
        if !self.cgroups.processes(&self.cgroups.group(Path::new(word))?).is_empty() {
            return Ok(());
        }
        for unit in KINDS.map(|kind| format!("{word}.{kind}")) {
            let is_known = || is_a(&unit, &["service"]) && units::ask(&unit).is_some();
            if self.running(&unit)?.is_some() || units::is_valid(&unit) && is_known() {
                bail!(
                    "write {unit:?} for the unit, or {:?} for a group of its own",
                    format!("/{word}")
                );
            }
        }
        Ok(())
    }

    pub fn locate(&self, text: &str) -> Result<Place> {
        let name = Name::parse(&from_root(text, &self.cgroups.root.0))?;
        let mut group = self.cgroups.root.clone();
        if let Some(unit) = &name.unit {
            let (mut found, mut expected) = (self.running(unit)?, name.expected());
            if found.is_none() && expected.above.is_none() {
                if let Some(known) = units::ask(unit) {
                    found = self.running(&known.id)?;
                    expected.above = Some(units::slice_path(&known.slice));
                }
            }
            group = match (found, &expected.above) {
                (Some(group), _) => group,
                // systemd takes over a slice's cgroup that is there already.
                (None, Some(slice)) if is_a(unit, &["slice"]) && !name.parts.is_empty() => {
                    self.cgroups.group(slice)?
                }
                (None, _) => return Ok(Place::NotRunning(expected)),
            };
        } else if !text.contains('/') && !name.is_root() {
            self.check_word(text)?;
        }
        let mut is_running = true;
        for (i, part) in name.parts.iter().enumerate() {
            let is_unit = match i + 1 == name.parts.len() {
                true => is_a(part, &KINDS),
                false => is_a(part, &["service", "scope"]) && units::systemd_is_running(),
            };
            let escaped = is_a(part, &KINDS) && !part.starts_with('_') && !group.has(part);
            group.0.push(if escaped { units::directory(part) } else { part.clone() });
            is_running &= !is_unit || group.0.is_dir();
        }
        Ok(match is_running {
            true => Place::Group(group),
            false => Place::NotRunning(Expected {
                above: Some(self.cgroups.path(&group)),
                below: PathBuf::new(),
            }),
        })
    }
}
