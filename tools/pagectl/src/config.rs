// SPDX-License-Identifier: GPL-2.0-only
//! The file that `pagectl apply` reads, which docs/pagectl.md describes. Users keep these files, so
//! every later release must read version 1.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{ensure, Context, Result};
use serde::Deserialize;

use crate::maps;

/// A group's settings, in the order of [`Group::values`].
pub const GROUP_FILES: [&str; 7] = [
    "palloc.bins",
    "palloc.colors",
    "palloc.colors.restricted",
    "palloc.fallback",
    "palloc.wear",
    "palloc.cma.max",
    "palloc.exclusive",
];

#[derive(Deserialize)]
struct Header {
    version: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(rename = "version")]
    _version: u64,
    /// A preset's name, or map text.
    pub bank_map: Option<String>,
    pub cache_map: Option<String>,
    pub enabled: Option<bool>,
    /// By cgroup path, or by the name of a systemd unit.
    #[serde(default)]
    pub groups: BTreeMap<String, Group>,
}

/// A list or a size, which people also write as a bare number or an array.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a string such as \"0-3\", a number or an array of numbers")]
enum Value {
    Text(String),
    Number(u64),
    Numbers(Vec<u64>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    bins: Option<Value>,
    colors: Option<Value>,
    restricted: Option<Value>,
    fallback: Option<String>,
    wear: Option<bool>,
    cma_max: Option<Value>,
    exclusive: Option<bool>,
    #[serde(default)]
    pub migrate: bool,
}

impl Group {
    /// For each of [`GROUP_FILES`], what the file says, and the default.
    pub fn values(&self) -> [(Option<String>, &'static str); 7] {
        let text = |value: &Option<Value>| {
            value.as_ref().map(|value| match value {
                Value::Text(text) => text.clone(),
                Value::Number(number) => number.to_string(),
                Value::Numbers(all) => all.iter().map(u64::to_string).collect::<Vec<_>>().join(","),
            })
        };
        [
            (text(&self.bins), ""),
            (text(&self.colors), ""),
            (text(&self.restricted), ""),
            (self.fallback.as_ref().map(|word| word.trim().into()), "inherit"),
            (self.wear.map(|on| if on { "on" } else { "off" }.into()), "inherit"),
            (text(&self.cma_max), "max"),
            (self.exclusive.map(|on| u8::from(on).to_string()), "0"),
        ]
    }
}

impl Config {
    pub fn read(path: &Path) -> Result<Config> {
        let text = maps::read_text(path)?;
        let Header { version } = toml::from_str(&text).with_context(|| format!("{path:?}"))?;
        ensure!(version == 1, "{path:?} has version {version}, and this pagectl reads version 1");
        toml::from_str(&text).with_context(|| format!("{path:?}"))
    }
}
