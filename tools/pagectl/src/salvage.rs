// SPDX-License-Identifier: GPL-2.0-only
//! A configuration less the entries that have a fault, so that one unit's typo does not stop another.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{bail, Result};
use serde::Deserialize;

use crate::config::{parse, Config, Entry};
use crate::maps;
use crate::units::{self, is_a, KINDS};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Entries {
    groups: BTreeMap<String, Entry>,
    classes: BTreeMap<String, Entry>,
}

pub struct Salvaged {
    pub config: Config,
    path: PathBuf,
    /// The parts of the text that are left out.
    broken: Vec<String>,
    /// The first fault.
    pub fault: Option<anyhow::Error>,
}

/// What comes before the first table, and then each entry as a document of its own.
fn parts(text: &str) -> Vec<String> {
    let (mut parts, mut of_inline_entries) = (vec![String::new()], None);
    for line in text.split_inclusive('\n') {
        let key = line.trim_start().strip_prefix('[').map(|key| key.trim_start_matches(['[', ' ']));
        if let Some(key) =
            key.filter(|key| key.starts_with(|c: char| c.is_alphabetic() || "\"'".contains(c)))
        {
            parts.push(String::new());
            of_inline_entries =
                ["groups]", "classes]"].iter().any(|whole| key.starts_with(whole)).then_some(line);
        } else if line.split_once('=').is_some_and(|(_, value)| value.trim_start().starts_with('{'))
        {
            parts.extend(of_inline_entries.map(String::from));
        }
        parts.last_mut().into_iter().for_each(|part| part.push_str(line));
    }
    parts
}

impl Salvaged {
    pub fn read(path: &Path) -> Result<Salvaged> {
        let text = maps::read_text(path)?;
        let mut file = Salvaged {
            config: Config::default(),
            path: path.into(),
            broken: Vec::new(),
            fault: None,
        };
        match Config::parse(&text) {
            Ok(config) => file.config = config,
            Err(fault) => {
                file.fault = Some(fault.context(format!("{path:?}")));
                let parts = parts(&text);
                match Config::parse(&parts[0]) {
                    Ok(config) => file.add_entries(config, &parts[1..]),
                    // Every entry depends on the maps.
                    Err(_) => file.broken.push(text),
                }
            }
        }
        Ok(file)
    }

    fn add_entries(&mut self, mut config: Config, parts: &[String]) {
        let mut repeated = Vec::new();
        for part in parts {
            let Ok(Entries { groups, classes }) = parse(part) else {
                self.broken.push(part.clone());
                continue;
            };
            for (all, new) in [(&mut config.groups, groups), (&mut config.classes, classes)] {
                for (name, entry) in new {
                    if all.insert(name.clone(), entry).is_some() {
                        self.broken.push(part.clone());
                        repeated.push(name);
                    }
                }
            }
        }
        for name in &repeated {
            config.groups.remove(name);
            config.classes.remove(name);
        }
        self.config = config;
    }

    /// The units that the broken parts seem to name.
    pub fn broken_units(&self) -> impl Iterator<Item = &str> {
        let lines = self.broken.iter().flat_map(|part| part.lines());
        let words = lines
            .flat_map(|line| line.split('#').next())
            .flat_map(|line| line.split(|c| !units::is_in_names(c)));
        let names =
            words.map(|word| word.trim_start_matches("groups.").trim_start_matches("group."));
        names.filter(|name| is_a(name, &KINDS))
    }

    /// Fails if an entry that the configuration lacks may be in a broken part.
    pub fn check_absent(&self, name: &str) -> Result<()> {
        let Some(part) = self.broken.iter().find(|part| part.contains(name)) else { return Ok(()) };
        let has_top = !part.trim_start().starts_with('[');
        match if has_top { Config::parse(part).err() } else { parse::<Entries>(part).err() } {
            None => bail!("{:?} has two tables for {name:?}", self.path),
            Some(fault) if has_top => Err(fault.context(format!("{:?}", self.path))),
            Some(fault) => Err(fault.context(format!("{:?}, in the table of {name:?}", self.path))),
        }
    }
}
