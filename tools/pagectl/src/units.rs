// SPDX-License-Identifier: GPL-2.0-only
//! systemd's units, and their cgroups.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::cgroups::{children, Cgroups};
use crate::kernel::Dir;

/// The kinds of unit that programs run in.
pub const KINDS: [&str; 3] = ["service", "slice", "scope"];
/// Those that at most start one.
pub const OTHER_KINDS: [&str; 8] =
    ["socket", "mount", "swap", "timer", "path", "target", "device", "automount"];

/// Whether `name` ends as the name of a unit of one of these kinds does.
pub fn is_a(name: &str, kinds: &[&str]) -> bool {
    name.rsplit_once('.').is_some_and(|(stem, kind)| !stem.is_empty() && kinds.contains(&kind))
}

pub fn is_in_names(c: char) -> bool {
    c.is_ascii_alphanumeric() || ":-_.\\@".contains(c)
}

/// Whether systemd would take this for a unit's name.
pub fn is_valid(name: &str) -> bool {
    name.len() < 256 && name.chars().all(is_in_names)
}

pub fn systemd_is_running() -> bool {
    Path::new("/run/systemd/system").is_dir()
}

/// The name of a unit's cgroup. systemd puts `_` before one that could be a controller's file.
pub fn directory(unit: &str) -> String {
    const CONTROLLERS: [&str; 9] =
        ["cgroup", "cpu", "cpuacct", "cpuset", "io", "blkio", "memory", "devices", "pids"];
    let stem = unit.rsplit_once('.').map_or(unit, |(stem, _)| stem);
    let escaped = unit.starts_with(['_', '.']) || CONTROLLERS.contains(&stem);
    format!("{}{unit}", if escaped { "_" } else { "" })
}

/// The unit that a cgroup is named for.
pub fn of_group(group: &Path) -> Option<&str> {
    let name = group.file_name()?.to_str()?;
    Some(name.strip_prefix('_').unwrap_or(name)).filter(|name| is_a(name, &KINDS))
}

/// Where a slice is, which its name tells: `a-b.slice` is in `a.slice`.
pub fn slice_path(slice: &str) -> PathBuf {
    let stem = slice.trim_end_matches(".slice");
    let ends = stem.match_indices('-').map(|(at, _)| at).chain([stem.len()]);
    let slices =
        ends.filter(|_| stem != "-").map(|end| directory(&format!("{}.slice", &stem[..end])));
    Path::new("/").join(slices.collect::<PathBuf>())
}

/// The cgroups of the system's running units. Only slices are looked into: what lies below any other
/// unit is that unit's own business, and a user can give a group there any name.
pub fn running(cgroups: &Cgroups) -> Vec<Dir> {
    let (mut units, mut slices) = (Vec::new(), vec![cgroups.root.clone()]);
    while let Some(slice) = slices.pop() {
        for child in children(&slice) {
            let Some(unit) = of_group(&child.0) else { continue };
            slices.extend(is_a(unit, &["slice"]).then(|| child.clone()));
            units.push(child);
        }
    }
    units
}

/// What systemd knows of a unit.
pub struct Unit {
    /// Its own name, if it was asked for by an alias.
    pub id: String,
    pub slice: String,
}

/// Asks systemd about a service or scope. `None` if that is not running, or has no such unit.
pub fn ask(name: &str) -> Option<Unit> {
    if !systemd_is_running() {
        return None;
    }
    let mut show = Command::new("systemctl");
    let output = show.args(["show", "--property=Id,LoadState,Slice", "--", name]).output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    let property = |key: &str| text.lines().find_map(|line| line.strip_prefix(key));
    let unit = Unit { id: property("Id=")?.into(), slice: property("Slice=")?.into() };
    (property("LoadState=")? != "not-found").then_some(unit)
}

/// Where systemd will put a unit's cgroup.
pub fn future_path(unit: &str) -> Option<PathBuf> {
    match is_a(unit, &["slice"]) {
        true => Some(slice_path(unit)),
        false => ask(unit).map(|known| slice_path(&known.slice).join(directory(&known.id))),
    }
}

/// Whether a service's commands run under another root. A generator cannot ask systemd, so this
/// reads the unit's files and their drop-ins.
pub fn has_own_root(service: &str) -> bool {
    const SEARCH: &str = "/etc/systemd/system:/etc/systemd/system.attached:/run/systemd/system:\
                          /usr/local/lib/systemd/system:/usr/lib/systemd/system:/lib/systemd/system";
    let search = format!("{}:{SEARCH}", env::var("SYSTEMD_UNIT_PATH").unwrap_or_default());
    let template = service.split_once('@').map(|(stem, _)| format!("{stem}@.service"));
    let sets_root = |file: PathBuf| {
        let text = fs::read(file).unwrap_or_default();
        String::from_utf8_lossy(&text).lines().filter_map(|line| line.split_once('=')).any(
            |(key, value)| {
                matches!(key.trim(), "RootDirectory" | "RootImage") && !value.trim().is_empty()
            },
        )
    };
    search.split(':').filter(|directory| !directory.is_empty()).any(|directory| {
        template.as_deref().into_iter().chain([service]).any(|name| {
            let drop_ins =
                fs::read_dir(format!("{directory}/{name}.d")).into_iter().flatten().flatten();
            drop_ins
                .map(|entry| entry.path())
                .chain([Path::new(directory).join(name)])
                .any(sets_root)
        })
    })
}
