// SPDX-License-Identifier: GPL-2.0-only
//! Address maps: those in files, and the running kernel's.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{anyhow, ensure, Context, Result};
use pagewright_core::{map_text, AddressMap, Dimension, Geometry, Order, Pair};

use crate::{kernel, presets};

/// The largest file that is read.
const FILE_LIMIT: u64 = 1 << 20;

/// This machine's page size.
pub fn page_size() -> u64 {
    rustix::param::page_size() as u64
}

/// Linux's usual geometry for a page size.
pub fn geometry(page_size: u64) -> Geometry {
    let page_shift = page_size.ilog2() as usize;
    Geometry { page_shift, max_order: Order([10, 11, 13][(page_shift.clamp(12, 16) - 12) / 2]) }
}

/// Reads a text file, or standard input for `-`, that is UTF-8 or UTF-16. Other encodings pass as
/// long as they differ only in comments.
pub fn read_text(path: &Path) -> Result<String> {
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(path).with_context(|| format!("cannot open {path:?}"))?),
    };
    let mut bytes = Vec::new();
    source
        .take(FILE_LIMIT + 1)
        .read_to_end(&mut bytes)
        .with_context(|| format!("cannot read {path:?}"))?;
    ensure!(bytes.len() as u64 <= FILE_LIMIT, "{path:?} is larger than 1 MiB");
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        ensure!(bytes.len() % 2 == 0, "{path:?} is UTF-16, and ends in the middle of a character");
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        Ok(String::from_utf16_lossy(&units))
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8_lossy(&bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    Ok(text.replace('\r', "\n").replace('\u{a0}', " "))
}

/// The text of a preset, or else of a file. `ram_bytes` is for another machine than this.
pub fn text_of(source: &Path, ram_bytes: Option<u64>) -> Result<String> {
    if let Some(preset) = source.to_str().and_then(presets::find) {
        return Ok(preset.functions.text(ram_bytes));
    }
    let text = read_text(source).with_context(|| {
        format!(
            "it is neither a preset ({}) nor a readable file",
            presets::hint(&source.to_string_lossy())
        )
    })?;
    ensure!(!text.trim().is_empty(), "{source:?} is empty");
    Ok(text)
}

pub fn parse(text: &str, geometry: Geometry) -> Result<AddressMap> {
    map_text::parse(text.as_bytes(), geometry).map_err(|error| anyhow!("{error}"))
}

/// The map that a configuration gives: a preset's name, or map text.
pub fn parse_or_preset(text: &str, geometry: Geometry) -> Result<AddressMap> {
    let word = text.trim();
    let preset = presets::find(word).map(|preset| preset.functions.text(None));
    let map = parse(preset.as_deref().unwrap_or(text), geometry);
    let is_a_name = word.starts_with(char::is_alphabetic) && !word.contains(['\n', ';']);
    match is_a_name {
        true => map.with_context(|| {
            format!("it is neither a preset ({}) nor map text", presets::hint(word))
        }),
        false => map,
    }
}

/// The address bits of a function, lowest first.
pub fn bits(function: u64) -> Vec<String> {
    (0..64).filter(|bit| function >> bit & 1 != 0).map(|bit| bit.to_string()).collect()
}

/// PALLOC's mask, and a list of its bits, mean a function for each bit. As map text they are one.
pub fn doubt(functions: &[u64]) -> Option<String> {
    let &[function] = functions else { return None };
    (function.count_ones() > 1).then(|| {
        let apart = bits(function).join("; ");
        format!("This map is one function, the XOR of its bits, and gives at most 2 bins. If each bit is a function of its own, as in PALLOC's mask, write \"{apart}\".")
    })
}

/// What someone who has given this text for a map should know: whom a preset is for, or a doubt.
pub fn remark(text: &str, map: &AddressMap) -> Option<String> {
    match presets::find(text.trim()) {
        Some(preset) => Some(format!("{} is for: {}.", preset.name, preset.machine)),
        None => doubt(map.functions()),
    }
}

/// A map on one line.
pub fn one_line(map: &AddressMap) -> String {
    map.to_string().trim_end().replace('\n', "; ")
}

/// The sysfs file of a map.
pub fn file(dimension: Dimension) -> &'static str {
    Pair(["bank_map", "cache_map"])[dimension]
}

/// The running kernel's maps. One that it was built without has no functions.
pub fn in_force() -> Result<Pair<AddressMap>> {
    let machine = kernel::machine()?;
    let read =
        |d| parse(&machine.get_optional(file(d))?.unwrap_or_default(), geometry(page_size()));
    Ok(Pair([read(Dimension::Bin)?, read(Dimension::Color)?]))
}
