// SPDX-License-Identifier: GPL-2.0-only
//! The file that `pagectl apply` reads, which docs/pagectl.md describes. Users keep these files, so
//! every later release must read version 1.

use std::collections::BTreeMap;
use std::path::Path;
use std::slice;

use anyhow::{anyhow, bail, ensure, Context, Result};
use pagewright_core::{AddressMap, Dimension, Geometry};
use serde::Deserialize;
use toml::de::DeTable;
use toml_parser::lexer::TokenKind;

use crate::settings::{Key, Settings};
use crate::{maps, masks};

pub const DEFAULT_FILE: &str = "/etc/pagewright.toml";
/// How deep brackets can nest, and how many parts a key can have. The parser recurses for both.
const MOST_LEVELS: usize = 8;

#[derive(Deserialize)]
struct Header {
    version: u64,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(rename = "version")]
    _version: u64,
    /// A preset's name, or map text.
    bank_map: Option<String>,
    cache_map: Option<String>,
    pub enabled: Option<bool>,
    /// By cgroup path, or by the name of a systemd unit.
    #[serde(default)]
    pub groups: BTreeMap<String, Entry>,
    /// What containers can ask for.
    #[serde(default)]
    pub classes: BTreeMap<String, Entry>,
}

/// A list or a size, which people also write as a bare number or an array.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string such as \"0-3\", a number or an array of numbers")]
enum Value {
    Text(String),
    Number(u64),
    Numbers(Vec<u64>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    bins: Option<Value>,
    colors: Option<Value>,
    restricted: Option<Value>,
    open: Option<Value>,
    fallback: Option<String>,
    wear: Option<bool>,
    cma_max: Option<Value>,
    exclusive: Option<bool>,
    #[serde(default)]
    pub migrate: bool,
}

impl Entry {
    /// What it says, unchecked.
    pub fn given(&self) -> Settings {
        let text = |value: &Option<Value>| {
            value.as_ref().map(|value| match value {
                Value::Text(text) => text.clone(),
                Value::Number(number) => number.to_string(),
                Value::Numbers(all) => all.iter().map(u64::to_string).collect::<Vec<_>>().join(","),
            })
        };
        let values = [
            (Key::Bins, text(&self.bins)),
            (Key::Colors, text(&self.colors)),
            (Key::Restricted, text(&self.restricted)),
            (Key::Open, text(&self.open)),
            (Key::Fallback, self.fallback.clone()),
            (Key::Wear, self.wear.map(|on| if on { "on" } else { "off" }.into())),
            (Key::CmaMax, text(&self.cma_max)),
            (Key::Exclusive, self.exclusive.map(|on| u8::from(on).to_string())),
        ];
        Settings(values.into_iter().filter_map(|(key, value)| Some((key, value?))).collect())
    }
}

fn line_at(text: &str, offset: usize) -> usize {
    text[..offset].matches('\n').count() + 1
}

fn check_depth(text: &str) -> Result<()> {
    let (mut brackets, mut parts) = (0usize, 1);
    for token in toml_parser::Source::new(text).lex() {
        match token.kind() {
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => brackets += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                brackets = brackets.saturating_sub(1);
            }
            TokenKind::Dot => parts += 1,
            TokenKind::Equals | TokenKind::Comma | TokenKind::Newline => parts = 1,
            _ => {}
        }
        ensure!(
            brackets.max(parts) <= MOST_LEVELS,
            "line {}: the limit is {MOST_LEVELS} levels of brackets, and {MOST_LEVELS} parts to a key",
            line_at(text, token.span().start())
        );
    }
    Ok(())
}

/// Looks at how the numbers of each entry's lists are spelt, which serde does not tell.
fn check_masks(text: &str) -> Result<()> {
    // A fault of syntax gets a better message later.
    let Ok(top) = DeTable::parse(text) else { return Ok(()) };
    let kinds = top.get_ref().values().filter_map(|kind| kind.get_ref().as_table());
    let entries = kinds.flat_map(DeTable::values).filter_map(|entry| entry.get_ref().as_table());
    for (entry, key) in entries.flat_map(|entry| Key::ALL.map(|key| (entry, key))) {
        let Some((value, dimension)) = entry.get(key.name()).zip(key.dimension()) else { continue };
        let items = value.get_ref().as_array().map_or(slice::from_ref(value), |all| &all[..]);
        for span in items.iter().map(|item| item.span()) {
            if let Some(refusal) = masks::refusal(&text[span.clone()], dimension) {
                bail!("line {}: {}: {refusal}", line_at(text, span.start), key.name());
            }
        }
    }
    Ok(())
}

/// Reads TOML, within the limits.
pub fn parse<T: for<'a> Deserialize<'a>>(text: &str) -> Result<T> {
    check_depth(text)?;
    check_masks(text)?;
    toml::from_str(text).map_err(|error: toml::de::Error| {
        let is_suffix = |word| error.message().starts_with(&format!("unknown field `{word}`"));
        let hint = match ["service", "slice", "scope"].into_iter().any(is_suffix) {
            true => "\nA unit's name needs quotes, as in [groups.\"camera.service\"].",
            false => "",
        };
        anyhow!("{}{hint}", error.to_string().trim_end())
    })
}

impl Config {
    pub fn parse(text: &str) -> Result<Config> {
        let Header { version } = parse(text)?;
        ensure!(version == 1, "it has version {version}, and this pagectl reads version 1");
        parse(text)
    }

    pub fn read(path: &Path) -> Result<Config> {
        Config::parse(&maps::read_text(path)?).with_context(|| format!("{path:?}"))
    }

    /// The text of one of its maps.
    pub fn map_text(&self, dimension: Dimension) -> Option<&str> {
        match dimension {
            Dimension::Bin => self.bank_map.as_deref(),
            Dimension::Color => self.cache_map.as_deref(),
        }
    }

    pub fn map(&self, dimension: Dimension, geometry: Geometry) -> Result<Option<AddressMap>> {
        let parse = |text| maps::parse_or_preset(text, geometry).context(maps::file(dimension));
        self.map_text(dimension).map(parse).transpose()
    }
}
