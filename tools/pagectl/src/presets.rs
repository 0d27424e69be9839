// SPDX-License-Identifier: GPL-2.0-only
//! Published DRAM maps.

use serde::{Serialize, Serializer};

use crate::ram;

/// Map text.
#[derive(Clone, Copy)]
pub enum Functions {
    Fixed(&'static str),
    /// These, and a function for each of the top three address bits of the RAM.
    AndTopThreeBits(&'static str),
}

impl Functions {
    /// For a machine with so many bytes of RAM, or else for this one.
    pub fn text(self, ram_bytes: Option<u64>) -> String {
        match self {
            Functions::Fixed(text) => text.into(),
            Functions::AndTopThreeBits(low) => {
                let bits = ram_bytes.unwrap_or_else(ram::installed).next_power_of_two().ilog2();
                (bits.saturating_sub(3)..bits)
                    .fold(low.into(), |text, bit| format!("{text}; {bit}"))
            }
        }
    }
}

impl Serialize for Functions {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text(None))
    }
}

/// A map holds for the stated configuration only.
#[derive(Serialize)]
pub struct Preset {
    pub name: &'static str,
    pub machine: &'static str,
    pub functions: Functions,
    pub source: &'static str,
    /// One of these is in the name that such a machine gives for its processor or board.
    #[serde(skip)]
    pub models: &'static [&'static str],
}

const DRAMA: &str = "CSL-KU/drama-pp, Found-DRAM-BankMap.md";

const fn preset(
    name: &'static str,
    machine: &'static str,
    models: &'static [&'static str],
    functions: &'static str,
    source: &'static str,
) -> Preset {
    Preset { name, machine, functions: Functions::Fixed(functions), source, models }
}

#[rustfmt::skip]
pub const PRESETS: [Preset; 11] = [
    preset("xeon-w3530", "Xeon W3530, one 4 GB DIMM", &["W3530"], "12; 13; 19; 20", "the PALLOC paper"),
    preset("xeon-e3-1230", "Xeon E3-1230 (Haswell), one 4 GB DIMM", &["E3-1230"], "13 17; 14 18; 15 19; 16 20", "heechul/palloc"),
    preset("i5-2520m", "Core i5-2520M, two DIMMs", &["i5-2520M"], "14 18; 15 19; 16 20; 17 21", DRAMA),
    preset("i5-6200u", "Core i5-6200U, 8 GB", &["i5-6200U"], "14 18; 15 19; 16 20; 17 21; 8 9 12 13 14 15", DRAMA),
    preset("i7-8700k", "Core i7-8700K, one dual-rank DIMM", &["i7-8700"], "6 13; 14 18; 15 19; 16 20; 17 21", "comsec-group/blacksmith"),
    preset("i7-8700", "Core i7-8700, four 8 GB DIMMs", &["i7-8700"], "7 14; 15 20; 16 21; 17 22; 18 23; 19 24; 8 9 12 13 18 19", DRAMA),
    preset("pi4", "Raspberry Pi 4, 2 GB; Pi Zero 2", &["Pi 4", "Pi Zero 2"], "12; 13; 14", DRAMA),
    preset("pi5", "Raspberry Pi 5, 4 GB, SDRAM_BANKLOW=4 (not the firmware's default)", &["Pi 5"], "12; 13; 14; 31", DRAMA),
    Preset {
        name: "pi5-banklow1",
        machine: "Raspberry Pi 5, any size of RAM, SDRAM_BANKLOW=1 (the firmware's default)",
        models: &["Pi 5"],
        functions: Functions::AndTopThreeBits("12"),
        source: DRAMA,
    },
    preset("jetson-nano", "Jetson Nano, 4 GB", &["Jetson Nano"],
        "13 19 20 21 24 25 26 28; 10 12 14 16 17 21 25 27 28; 10 16 17 18 22 23 27 29 30; \
         10 11 13 15 16 20 22 24 25 29", DRAMA),
    preset("jetson-orin-nano", "Jetson Orin Nano, 8 GB", &["Orin Nano"],
        "11 17 19 25 27 28 31; 9 12 22 23 24 31 33; 10 17 21 27 29 32 33; 10 11 15 20 21 22 24 29; \
         13 14 16 20 24 27 30 33; 9 12 16 17 20 21 24 26 27; 10 14 15 17 18 24 25 26 27", DRAMA),
];

pub fn find(name: &str) -> Option<&'static Preset> {
    PRESETS.iter().find(|preset| preset.name.eq_ignore_ascii_case(name))
}

/// What to tell someone who has named no preset.
pub fn hint(name: &str) -> String {
    let name: String = name.to_lowercase().chars().take(64).collect();
    let distances = PRESETS.iter().map(|p| (strsim::damerau_levenshtein(p.name, &name), p.name));
    match distances.min().filter(|&(distance, _)| distance * 3 <= name.len()) {
        Some((_, nearest)) => format!("did you mean {nearest}? See `pagectl map list`"),
        None => "see `pagectl map list`".into(),
    }
}
