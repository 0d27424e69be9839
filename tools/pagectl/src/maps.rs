// SPDX-License-Identifier: GPL-2.0-only
//! Address maps: the published ones, those in files, and the running kernel's.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{anyhow, ensure, Context, Result};
use pagewright_core::{map_text, AddressMap, Dimension, Geometry, Order, Pair};
use serde::Serialize;

use crate::kernel;

/// A published DRAM map. It holds for the stated configuration only.
#[derive(Serialize)]
pub struct Preset {
    pub name: &'static str,
    pub machine: &'static str,
    pub functions: &'static str,
    pub source: &'static str,
}

const DRAMA: &str = "CSL-KU/drama-pp, Found-DRAM-BankMap.md";

const fn preset(
    name: &'static str,
    machine: &'static str,
    functions: &'static str,
    source: &'static str,
) -> Preset {
    Preset { name, machine, functions, source }
}

#[rustfmt::skip]
pub const PRESETS: [Preset; 10] = [
    preset("xeon-w3530", "Xeon W3530, one 4 GB DIMM", "12; 13; 19; 20", "the PALLOC paper"),
    preset("xeon-e3-1230", "Xeon E3-1230 (Haswell), one 4 GB DIMM", "13 17; 14 18; 15 19; 16 20", "heechul/palloc"),
    preset("i5-2520m", "Core i5-2520M, two DIMMs", "14 18; 15 19; 16 20; 17 21", DRAMA),
    preset("i5-6200u", "Core i5-6200U, 8 GB", "14 18; 15 19; 16 20; 17 21; 8 9 12 13 14 15", DRAMA),
    preset("i7-8700k", "Core i7-8700K, one dual-rank DIMM", "6 13; 14 18; 15 19; 16 20; 17 21", "comsec-group/blacksmith"),
    preset("i7-8700", "Core i7-8700, four 8 GB DIMMs", "7 14; 15 20; 16 21; 17 22; 18 23; 19 24; 8 9 12 13 18 19", DRAMA),
    preset("pi4", "Raspberry Pi 4, 2 GB; Pi Zero 2", "12; 13; 14", DRAMA),
    preset("pi5", "Raspberry Pi 5, 4 GB, SDRAM_BANKLOW=4", "12; 13; 14; 31", DRAMA),
    preset("jetson-nano", "Jetson Nano, 4 GB",
        "13 19 20 21 24 25 26 28; 10 12 14 16 17 21 25 27 28; 10 16 17 18 22 23 27 29 30; \
         10 11 13 15 16 20 22 24 25 29", DRAMA),
    preset("jetson-orin-nano", "Jetson Orin Nano, 8 GB",
        "11 17 19 25 27 28 31; 9 12 22 23 24 31 33; 10 17 21 27 29 32 33; 10 11 15 20 21 22 24 29; \
         13 14 16 20 24 27 30 33; 9 12 16 17 20 21 24 26 27; 10 14 15 17 18 24 25 26 27", DRAMA),
];

/// The largest file that is read.
const FILE_LIMIT: u64 = 1 << 20;

pub fn find_preset(name: &str) -> Option<&'static Preset> {
    PRESETS.iter().find(|preset| preset.name.eq_ignore_ascii_case(name))
}

/// This machine's page size.
pub fn page_size() -> u64 {
    // SAFETY: `sysconf` has no requirements.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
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

/// The text of a preset, or else of a file.
pub fn text_of(source: &Path) -> Result<String> {
    if let Some(preset) = source.to_str().and_then(find_preset) {
        return Ok(preset.functions.to_owned());
    }
    let text = read_text(source)
        .context("it is neither a preset (see `pagectl map list`) nor a readable file")?;
    ensure!(!text.trim().is_empty(), "{source:?} is empty");
    Ok(text)
}

pub fn parse(text: &str, geometry: Geometry) -> Result<AddressMap> {
    map_text::parse(text.as_bytes(), geometry).map_err(|error| anyhow!("{error}"))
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
