// SPDX-License-Identifier: GPL-2.0-only
//! What should be in force, from a whole configuration or from one entry of it.

use anyhow::{bail, ensure, Context, Result};
use pagewright_core::{AddressMap, Dimension, Layout, Pair};

use super::record::Record;
use crate::cgroups::{children, subtree, Cgroups};
use crate::config::{Config, Entry};
use crate::kernel::{self, Dir};
use crate::maps::{self, geometry, one_line, page_size};
use crate::memory::Memory;
use crate::model::{listed, Model};
use crate::names::{Expected, Locator, Name, Place};
use crate::settings::{Key, Settings};
use crate::{room, units};

/// What one group should have.
pub struct Wish {
    pub group: Dir,
    pub settings: Settings,
    pub migrate: bool,
    /// The group is new, and can be threaded if it has to be.
    pub can_be_threaded: bool,
}

impl Wish {
    pub fn new(group: Dir, settings: Settings) -> Wish {
        Wish { group, settings, migrate: false, can_be_threaded: false }
    }
}

pub struct Request<'a> {
    pub cgroups: &'a Cgroups,
    /// What the groups ask for now.
    pub in_force: Model,
    pub maps: Pair<AddressMap>,
    /// The cache map is only what the kernel is expected to make of its default, and is not written.
    pub cache_map_shrinks: bool,
    pub enabled: Option<String>,
    pub wishes: Vec<Wish>,
    /// What goes back to how it was before an earlier `apply`.
    pub undone: Vec<Wish>,
    /// Children first.
    pub remove: Vec<Dir>,
    /// Entries that are only checked, by their names.
    pub not_running: Vec<(String, Expected, Settings)>,
    pub classes: Vec<(String, Settings)>,
    pub notes: Vec<String>,
}

impl<'a> Request<'a> {
    /// A request that changes nothing.
    pub fn new(cgroups: &'a Cgroups) -> Result<Request<'a>> {
        Ok(Request {
            cgroups,
            in_force: Model::in_force(cgroups)?,
            maps: maps::in_force()?,
            cache_map_shrinks: false,
            enabled: None,
            wishes: Vec::new(),
            undone: Vec::new(),
            remove: Vec::new(),
            not_running: Vec::new(),
            classes: Vec::new(),
            notes: Vec::new(),
        })
    }

    /// Checks what a user gave against the maps and the kernel's policies.
    pub fn complete(&self, given: &Settings, is_root: bool) -> Result<Settings> {
        let lacks = |key: &Key| !self.cgroups.root.has(key.sign_of_policy());
        if let Some(key) = given.in_use().find(lacks) {
            bail!("this kernel was built without the policy for {}", key.name());
        }
        given.complete(is_root, &self.maps)
    }

    fn add(&mut self, group: Dir, entry: &Entry) -> Result<()> {
        ensure!(self.wishes.iter().all(|wish| wish.group != group), "it is named twice");
        let settings = self.complete(&entry.given(), group == self.cgroups.root)?;
        self.wishes.push(Wish { migrate: entry.migrate, ..Wish::new(group, settings) });
        Ok(())
    }

    fn set_map(&mut self, config: &Config, dimension: Dimension, map: AddressMap) {
        self.notes.extend(maps::remark(config.map_text(dimension).unwrap_or_default(), &map));
        self.replace_map(dimension, map, config.map_text(Dimension::Color).is_none());
    }

    /// A cache map that was never written gives up functions where the two would have too many.
    pub fn replace_map(&mut self, dimension: Dimension, map: AddressMap, cache_map_yields: bool) {
        self.maps[dimension] = map;
        while cache_map_yields && Layout::new(self.maps, geometry(page_size())).is_err() {
            self.cache_map_shrinks = true;
            self.maps[Dimension::Color] =
                self.maps[Dimension::Color].without_last().unwrap_or_default();
        }
    }

    pub fn add_all(&mut self, config: &Config) -> Result<()> {
        for d in Dimension::BOTH {
            if let Some(map) = config.map(d, geometry(page_size()))? {
                self.set_map(config, d, map);
            }
        }
        self.enabled = config.enabled.map(|on| u8::from(on).to_string());
        let locator = Locator::new(self.cgroups);
        for (name, entry) in &config.groups {
            let added = locator.locate(name).and_then(|place| match place {
                Place::Group(group) => self.add(group, entry),
                Place::NotRunning(expected) => {
                    if expected.above.is_none() && units::systemd_is_running() {
                        self.notes.push(format!("systemd has no unit {name:?} at present."));
                    }
                    let settings = self.complete(&entry.given(), false)?;
                    self.not_running.push((name.clone(), expected, settings));
                    Ok(())
                }
            });
            added.with_context(|| format!("group {name:?}"))?;
        }
        for (name, entry) in &config.classes {
            let settings = self.complete(&entry.given(), false);
            self.classes.push((name.clone(), settings.with_context(|| format!("class {name:?}"))?));
        }
        Ok(())
    }

    /// Adds one entry, and the maps that it needs. A map that other groups use is not changed.
    pub fn add_one(&mut self, config: &Config, group: Dir, entry: &Entry) -> Result<()> {
        let (given, own) = (entry.given(), self.cgroups.path(&group));
        for d in Dimension::BOTH {
            if !given.in_use().any(|key| key.dimension() == Some(d)) {
                continue;
            }
            let map = config.map(d, geometry(page_size()))?;
            let Some(map) = map.filter(|map| *map != self.maps[d]) else { continue };
            let mut users = self.in_force.0.iter().filter(|(_, c)| !listed(c, d).is_empty());
            if let Some((user, _)) = users.find(|(path, _)| **path != own) {
                bail!(
                    "the file's {} is not the one in force, which {user:?} uses; apply the whole file",
                    maps::file(d)
                );
            }
            self.set_map(config, d, map);
        }
        self.add(group, entry)
    }

    /// Adds the entries of the slices above a group that have no settings yet, as when they have
    /// just been started. One that has any serves other units too, and is left alone.
    pub fn add_fresh_slices(&mut self, config: &Config, group: &Dir) -> Result<()> {
        for above in self.cgroups.descent(group).into_iter().filter(|above| above != group) {
            let Some(slice) = units::of_group(&above.0) else { continue };
            let Some((name, entry)) = entry_of_unit(config, slice) else { continue };
            if Settings::read(&above)?.in_use().next().is_some() {
                continue;
            }
            // Another unit's pinned page must not stop this one.
            let is_alone =
                self.cgroups.processes(&above).len() <= self.cgroups.processes(group).len();
            self.add_one(config, above, entry).with_context(|| format!("group {name:?}"))?;
            self.wishes.last_mut().into_iter().for_each(|wish| wish.migrate &= is_alone);
        }
        Ok(())
    }

    /// Undoes what `apply` has written to a group, where the request says nothing else.
    pub fn prune_group(&mut self, group: &Dir) -> Result<()> {
        let (record, mut settings) = (Record::of(group), Settings::default());
        let wish = self.wishes.iter().find(|wish| wish.group == *group);
        for key in Key::ALL {
            let is_wished = wish.is_some_and(|wish| wish.settings.0.contains_key(&key));
            // A group that is removed meanwhile has nothing to undo.
            let before = key.read(group).ok().and_then(|now| record.before(key.file(), &now));
            if let Some(before) = before.filter(|_| !is_wished) {
                let fitting = key.normalize(&before, &self.maps);
                settings.0.insert(key, fitting.unwrap_or(key.default().into()));
            }
        }
        self.undone.extend((!settings.0.is_empty()).then(|| Wish::new(group.clone(), settings)));
        Ok(())
    }

    /// The same for every group and the machine. Empty groups that `apply` made are removed.
    pub fn prune_all(&mut self, config: &Config) -> Result<()> {
        for group in subtree(&self.cgroups.root).into_iter().rev() {
            self.prune_group(&group)?;
            let is_needed = self.wishes.iter().any(|wish| wish.group.0.starts_with(&group.0));
            if is_needed || !Record::of(&group).made || units::of_group(&group.0).is_some() {
                continue;
            }
            let is_empty = self.cgroups.threads(&group).is_empty()
                && children(&group).iter().all(|child| self.remove.contains(child));
            match is_empty {
                true => self.remove.push(group),
                false => {
                    self.notes.push(format!("{:?} stays: it is in use.", self.cgroups.path(&group)))
                }
            }
        }
        let record = Record::of(&self.cgroups.root);
        let enabled = record.before("enabled", &kernel::machine()?.get("enabled")?);
        self.enabled = self.enabled.take().or(enabled);
        let model = self.outcome()?;
        for d in Dimension::BOTH.into_iter().filter(|&d| config.map_text(d).is_none()) {
            let Some(before) = record.before(maps::file(d), &one_line(&self.maps[d])) else {
                continue;
            };
            let later = self.not_running.iter().map(|entry| &entry.2);
            let later =
                later.chain(self.classes.iter().map(|class| &class.1)).map(Settings::config);
            match model.0.values().copied().chain(later).all(|c| listed(&c, d).is_empty()) {
                true => self.maps[d] = maps::parse(&before, geometry(page_size()))?,
                false => self.notes.push(format!("The {} stays: groups use it.", maps::file(d))),
            }
        }
        Ok(())
    }

    /// Fails if the groups that run would no longer fit their frames.
    pub fn check_room(&self) -> Result<()> {
        let was_enabled = kernel::machine()?.get("enabled")?;
        if self.enabled.as_ref().unwrap_or(&was_enabled) == "0" {
            return Ok(());
        }
        let (model, memory) = (self.outcome()?, Memory::here(self.maps)?);
        // Under other maps, the same numbers are other frames.
        let is_comparable = was_enabled != "0" && maps::in_force()? == self.maps;
        let before = self.in_force.resolve(&memory).ok().filter(|_| is_comparable);
        let found =
            room::shortages(self.cgroups, &memory, &model.resolve(&memory)?, before.as_ref())?;
        ensure!(
            found.is_empty(),
            "a process would be killed: {}\nLeave more bins or colours there, or stop what runs there first.",
            found.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ")
        );
        Ok(())
    }

    /// What the groups that exist will ask for afterwards.
    pub fn outcome(&self) -> Result<Model> {
        let mut model = self.in_force.clone();
        for wish in self.undone.iter().chain(&self.wishes) {
            let mut settings = Settings::read(&wish.group)?;
            let twins = self.undone.iter().filter(|twin| twin.group == wish.group);
            twins.chain([wish]).for_each(|wish| settings.0.extend(wish.settings.0.clone()));
            model.0.insert(self.cgroups.path(&wish.group), settings.config());
        }
        self.remove.iter().for_each(|group| _ = model.0.remove(&self.cgroups.path(group)));
        Ok(model)
    }
}

/// The entry that has this name, or that names this unit of the system by its path.
pub fn entry_of_unit<'c>(config: &'c Config, unit: &str) -> Option<(&'c String, &'c Entry)> {
    let names_it =
        |name: &str| Name::parse(name).is_ok_and(|name| name.system_unit() == Some(unit));
    config
        .groups
        .get_key_value(unit)
        .or_else(|| config.groups.iter().find(|(name, _)| names_it(name)))
}
