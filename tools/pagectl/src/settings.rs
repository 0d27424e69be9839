// SPDX-License-Identifier: GPL-2.0-only
//! What can be set for a group, in the form in which the kernel gives it back.

use std::collections::BTreeMap;

use anyhow::{anyhow, bail, ensure, Context, Result};
use pagewright_core::hierarchy::GroupConfig;
use pagewright_core::set::ListError;
use pagewright_core::text::parse_limit;
use pagewright_core::{AddressMap, Dimension, Pair, Set, MAX_FUNCTIONS};

use crate::kernel::Dir;
use crate::maps::{self, page_size};
use crate::masks;

const FALLBACKS: [&str; 5] = ["inherit", "stock", "opbs", "aaf", "apbs"];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Bins,
    Colors,
    Restricted,
    Open,
    Fallback,
    Wear,
    CmaMax,
    Exclusive,
}

impl Key {
    pub const ALL: [Key; 8] = {
        use Key::*;
        [Bins, Colors, Restricted, Open, Fallback, Wear, CmaMax, Exclusive]
    };

    /// Its name in a configuration, its file, and its default.
    fn facts(self) -> [&'static str; 3] {
        match self {
            Key::Bins => ["bins", "palloc.bins", ""],
            Key::Colors => ["colors", "palloc.colors", ""],
            Key::Restricted => ["restricted", "palloc.colors.restricted", ""],
            Key::Open => ["open", "palloc.colors.open", ""],
            Key::Fallback => ["fallback", "palloc.fallback", "inherit"],
            Key::Wear => ["wear", "palloc.wear", "inherit"],
            Key::CmaMax => ["cma_max", "palloc.cma.max", "max"],
            Key::Exclusive => ["exclusive", "palloc.exclusive", "0"],
        }
    }

    pub fn name(self) -> &'static str {
        self.facts()[0]
    }

    pub fn file(self) -> &'static str {
        self.facts()[1]
    }

    pub fn default(self) -> &'static str {
        self.facts()[2]
    }

    /// What its list counts, if it is one.
    pub fn dimension(self) -> Option<Dimension> {
        match self {
            Key::Bins => Some(Dimension::Bin),
            Key::Colors | Key::Restricted | Key::Open => Some(Dimension::Color),
            _ => None,
        }
    }

    /// A file that the root has if the kernel has this key's policy.
    pub fn sign_of_policy(self) -> &'static str {
        match self {
            Key::Bins => "palloc.bins.effective",
            Key::CmaMax => "palloc.cma.current",
            Key::Exclusive => "palloc.stat",
            Key::Colors => Key::Restricted.file(),
            Key::Restricted | Key::Open | Key::Fallback | Key::Wear => self.file(),
        }
    }

    /// A group's value.
    pub fn read(self, group: &Dir) -> Result<String> {
        Ok(group.written(self.file())?.unwrap_or(self.default().into()))
    }

    /// `text` as the kernel would give it back, so that the two can be compared.
    pub fn normalize(self, text: &str, maps: &Pair<AddressMap>) -> Result<String> {
        if let Some(d) = self.dimension() {
            return list(text, d, &maps[d]);
        }
        Ok(match (self, text.trim()) {
            (_, "") => self.default().into(),
            (Key::Fallback, word) if !FALLBACKS.contains(&word) => {
                bail!("{word:?} is not one of {}", FALLBACKS.join(", "))
            }
            (Key::CmaMax, size) => {
                let bytes = parse_limit(size.as_bytes())
                    .with_context(|| format!("{size:?} is neither max nor a size such as 64M"))?;
                match bytes / page_size() {
                    pages if pages < u64::MAX / page_size() => (pages * page_size()).to_string(),
                    _ => "max".into(),
                }
            }
            (_, word) => word.into(),
        })
    }
}

fn list(text: &str, dimension: Dimension, map: &AddressMap) -> Result<String> {
    if let Some(refusal) = masks::refusal(text.trim(), dimension) {
        bail!(refusal);
    }
    let set = Set::parse(text.as_bytes(), map.count());
    let wants_a_map = match set {
        Ok(set) => !set.is_empty(),
        Err(error) => matches!(error, ListError::Range(..)),
    };
    ensure!(
        !wants_a_map || map.count() > 1,
        "there is no {} that tells pages apart; see `pagectl map list` and `pagectl map set`",
        maps::file(dimension)
    );
    set.map(|set| set.to_string()).map_err(|error| match error {
        ListError::Syntax(_) => anyhow!("{error}"),
        ListError::Range(..) => {
            let hint = maps::doubt(map.functions());
            anyhow!(
                "{error}\n{}",
                hint.unwrap_or("`pagectl map show` tells what the maps give.".into())
            )
        }
    })
}

/// Values for some of a group's keys.
#[derive(Clone, Default)]
pub struct Settings(pub BTreeMap<Key, String>);

impl Settings {
    pub fn read(group: &Dir) -> Result<Settings> {
        let values = Key::ALL.into_iter().map(|key| Ok((key, key.read(group)?)));
        Ok(Settings(values.collect::<Result<_>>()?))
    }

    /// The keys that differ from their defaults.
    pub fn in_use(&self) -> impl Iterator<Item = Key> + '_ {
        self.0.iter().filter(|(key, value)| *value != key.default()).map(|(&key, _)| key)
    }

    /// Checks what a user gave. What it leaves out gets its default, except on the root, whose
    /// defaults come from the boot line.
    pub fn complete(&self, is_root: bool, maps: &Pair<AddressMap>) -> Result<Settings> {
        let mut all = Settings::default();
        for key in Key::ALL {
            let given = self.0.get(&key).map(String::as_str);
            if let Some(text) = given.or((!is_root).then_some(key.default())) {
                all.0.insert(key, key.normalize(text, maps).context(key.name())?);
            }
        }
        let on_the_root = [Key::Restricted, Key::Open, Key::Fallback, Key::Wear];
        if let Some(key) = all.in_use().find(|key| is_root && !on_the_root.contains(key)) {
            bail!("the root cannot have {}: it gets what the other groups leave", key.name());
        }
        ensure!(!all.claims_nothing(), "exclusive needs bins or colors of the group's own");
        Ok(all)
    }

    /// Whether the group is exclusive in name only.
    pub fn claims_nothing(&self) -> bool {
        let config = self.config();
        config.exclusive && config.frames.0.iter().all(Set::is_empty)
    }

    /// The part that decides a group's frames. The values have to be in the kernel's form.
    pub fn config(&self) -> GroupConfig {
        let value = |key: Key| self.0.get(&key).map_or(key.default(), String::as_str);
        let set = |key| Set::parse(value(key).as_bytes(), 1 << MAX_FUNCTIONS).unwrap_or_default();
        GroupConfig {
            frames: Pair([set(Key::Bins), set(Key::Colors)]),
            restricted: set(Key::Restricted),
            open: set(Key::Open),
            exclusive: value(Key::Exclusive) == "1",
        }
    }
}
