// SPDX-License-Identifier: GPL-2.0-only
//! What groups would get for what they ask, worked out by the kernel's own code. The kernel takes a
//! request that it can meet only in part, so an accepted write proves little.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, ensure, Context, Result};
use pagewright_core::hierarchy::{Conflict, Grant, GroupConfig, Hierarchy};
use pagewright_core::{Dimension, Frames, GroupId, Set};

use crate::cgroups::{read_each, Cgroups};
use crate::memory::Memory;
use crate::names::Expected;
use crate::settings::Settings;

/// What each group asks for, by its path from the root.
#[derive(Clone, Default)]
pub struct Model(pub BTreeMap<PathBuf, GroupConfig>);

/// The part of a config that lists values of one dimension.
pub fn listed(config: &GroupConfig, dimension: Dimension) -> Set {
    match dimension {
        Dimension::Bin => config.frames[dimension],
        Dimension::Color => config.frames[dimension] | config.restricted | config.open,
    }
}

impl Model {
    pub fn in_force(cgroups: &Cgroups) -> Result<Model> {
        let read = |group: &_| Ok((cgroups.path(group), Settings::read(group)?.config()));
        Ok(Model(read_each(&cgroups.root, read)?.into_iter().collect()))
    }

    /// Adds a group that does not exist yet, and returns its path. If nothing says where it will be,
    /// it is taken to be in the innermost exclusive group that has what it asks for and `can_hold` it.
    fn add_expected(
        &mut self,
        expected: &Expected,
        config: GroupConfig,
        can_hold: fn(&Path) -> bool,
    ) -> PathBuf {
        let holds = |(path, holder): &(&PathBuf, &GroupConfig)| {
            let has = |d: &Dimension| {
                (config.frames[*d] - holder.frames[*d].or(config.frames[*d])).is_empty()
            };
            let needs = |d: &Dimension| !(config.frames[*d] & holder.frames[*d]).is_empty();
            holder.exclusive
                && Dimension::BOTH.iter().all(has)
                && Dimension::BOTH.iter().any(needs)
                && can_hold(path)
        };
        let guess = || self.0.iter().rfind(holds).map_or("/".into(), |(path, _)| path.clone());
        let above = expected.above.clone().unwrap_or_else(guess);
        let path: PathBuf = above.join(&expected.below).components().collect();
        self.0.insert(path.clone(), config);
        path
    }

    /// Checks that the `named` groups get what they ask for, also once all of `later` have started,
    /// and that a container of any one class would too. Returns what had to be assumed.
    pub fn check(
        &self,
        memory: &Memory,
        mut named: Vec<PathBuf>,
        later: &[(String, Expected, Settings)],
        classes: &[(String, Settings)],
    ) -> Result<Vec<String>> {
        let (mut model, mut notes) = (self.clone(), Vec::new());
        let is_slice: fn(&Path) -> bool =
            |path| path.extension().is_some_and(|kind| kind == "slice");
        let (known, unknown): (Vec<_>, Vec<_>) = later.iter().partition(|e| e.1.above.is_some());
        for (name, expected, settings) in known.into_iter().chain(unknown) {
            let path = model.add_expected(expected, settings.config(), is_slice);
            ensure!(!named.contains(&path), "group {name:?} is named twice");
            if let Some(slice) = path.parent().filter(|p| expected.above.is_none() && is_slice(p)) {
                notes.push(format!(
                    "{name:?} can have what it asks for only if it runs in {slice:?}."
                ));
            }
            named.push(path);
        }
        model.resolve(memory)?.require(&named)?;
        for (name, settings) in classes {
            let (mut model, below) = (model.clone(), "a container".into());
            let path =
                model.add_expected(&Expected { above: None, below }, settings.config(), |_| true);
            let checked = model
                .resolve(memory)
                .and_then(|grants| grants.require(named.iter().chain([&path])));
            checked.with_context(|| format!("class {name:?}"))?;
        }
        Ok(notes)
    }

    /// Fails where the kernel would refuse one of the writes.
    pub fn resolve(&self, memory: &Memory) -> Result<Grants<'_>> {
        let all = Frames::all(&memory.layout);
        let mut ids = BTreeMap::from([(Path::new("/"), GroupId::ROOT)]);
        let mut hierarchy = Hierarchy::new().ok().context("out of memory")?;
        for (path, config) in &self.0 {
            for d in Dimension::BOTH {
                if let Some(value) = (listed(config, d) - all[d]).iter().next() {
                    bail!("group {path:?} uses {d} {value}, and the map gives {}", all[d]);
                }
            }
            let missing: Vec<&Path> =
                path.ancestors().take_while(|p| !ids.contains_key(p)).collect();
            for path in missing.into_iter().rev() {
                let id = GroupId(GroupId::ROOT.0 + ids.len() as u32);
                let parent = path.parent().map_or(GroupId::ROOT, |parent| ids[parent]);
                hierarchy.add(id, parent).ok().context("out of memory")?;
                ids.insert(path, id);
            }
            hierarchy.swap_config(ids[path.as_path()], &mut { *config });
        }
        let path = |id: GroupId| {
            ids.iter().find(|entry| *entry.1 == id).map_or(Path::new("/"), |entry| entry.0)
        };
        let grants = hierarchy.resolve(&memory.layout, &memory.present);
        let grants = grants.map_err(|conflict| match conflict {
            Conflict::Claimed(d, value, [a, b]) => {
                anyhow!("{d} {value} cannot be exclusive to both {:?} and {:?}", path(a), path(b))
            }
            Conflict::NothingLeft(id) => anyhow!(
                "group {:?} would be left with no memory\n`pagectl plan` proposes a split that leaves every group some.",
                path(id)
            ),
            Conflict::OutOfMemory => anyhow!("out of memory"),
        })?;
        let by_path = ids.iter().filter_map(|(&path, &id)| Some((path, grants[id]?))).collect();
        Ok(Grants { model: self, all, by_path })
    }
}

/// What each group of a [`Model`] gets.
pub struct Grants<'a> {
    model: &'a Model,
    all: Frames,
    pub by_path: BTreeMap<&'a Path, Grant>,
}

impl Grants<'_> {
    /// The frames of any cgroup. One without the controller has those of the nearest above it.
    pub fn frames(&self, path: &Path) -> Frames {
        path.ancestors().find_map(|path| self.by_path.get(path)).map_or(self.all, |it| it.effective)
    }

    /// How a group falls short of what it asks for, if it does. Asking for everything means asking
    /// for whatever there is.
    pub fn shortfall(&self, path: &Path) -> Option<String> {
        let (config, grant) = (self.model.0.get(path)?, self.by_path.get(path)?);
        if grant.starved {
            return Some(format!(
                "group {path:?} asks for bins and colours that have no memory in common"
            ));
        }
        for d in Dimension::BOTH.into_iter().filter(|&d| config.frames[d] != self.all[d]) {
            let missing = config.frames[d] - grant.effective[d] - grant.claimed_below[d];
            if missing.is_empty() {
                continue;
            }
            let holds = |(other, grant): &(&&Path, &Grant)| {
                !path.starts_with(other) && !(grant.claim[d] & missing).is_empty()
            };
            let cause = match self.by_path.iter().find(holds) {
                Some((holder, _)) => format!("which is exclusive to {holder:?}"),
                None => format!("which its parent {:?} lacks", path.parent()?),
            };
            return Some(format!("group {path:?} asks for {d} {missing}, {cause}"));
        }
        // It is no fault that some of a range of colours have no memory in the group's bins.
        let hints = [
            ("restricted", config.restricted, grant.restricted),
            ("open", config.open, grant.open),
        ];
        hints.into_iter().find_map(|(kind, asked, got)| {
            let has_none = (asked & got).is_empty();
            let missing = asked - if has_none { Set::EMPTY } else { grant.effective[Dimension::Color] };
            (!missing.is_empty() && asked != self.all[Dimension::Color]).then(|| {
                format!("group {path:?} asks for {kind} colour {missing}, which its frames or its parent's {kind} colours lack")
            })
        })
    }

    /// Fails if one of these groups falls short.
    pub fn require<'p>(&self, paths: impl IntoIterator<Item = &'p PathBuf>) -> Result<()> {
        let faults: Vec<String> =
            paths.into_iter().filter_map(|path| self.shortfall(path)).collect();
        ensure!(faults.is_empty(), "{}", faults.join("\n"));
        Ok(())
    }
}
