// SPDX-License-Identifier: GPL-2.0-only
//! The modelled machine: presets, and the options that change them.

use anyhow::{bail, ensure, Context, Result};
use serde::{Deserialize, Serialize};

/// Geometry and timing. Each field is the option of the same name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Machine {
    /// Bytes in the last-level cache.
    pub cache_size: u64,
    /// Its associativity.
    pub ways: u64,
    /// Bytes in a line.
    pub line_size: u64,
    /// For each bit of the bank number, the mask of the address bits whose XOR gives it.
    pub bank_map: Vec<u64>,
    /// Bytes in one row of one bank.
    pub row_size: u64,
    /// Time for an instruction, apart from its accesses.
    pub instruction_ns: f64,
    /// Latency of a cache hit.
    pub hit_ns: f64,
    /// Latency of a miss that finds its row open and its bank free.
    pub miss_ns: f64,
    /// Latency of a miss that finds another row open.
    pub conflict_ns: f64,
    /// How long an access to the open row occupies the bank.
    pub burst_ns: f64,
    /// How long a change of row occupies the bank.
    pub row_cycle_ns: f64,
    /// Whether the guest kernel's accesses are modelled too.
    pub kernel: bool,
    /// Whether a section starts with the cache that the one before it left.
    pub warm: bool,
}

/// Name, cache size, ways and bank map. The P4080's bank bits are not in the paper's text.
const PRESETS: [(&str, u64, u64, Option<&str>); 4] = [
    ("xeon-w3530", 8 << 20, 16, Some("12;13;19;20")),
    ("p4080", 2 << 20, 32, None),
    ("nightwatch", 8 << 20, 8, Some("12;13;19;20")),
    ("xeon-e3-1230", 8 << 20, 16, Some("13 17;14 18;15 19;16 20")),
];

/// Parses a number of bytes, such as `4096`, `512K`, `8M` or `1GiB`.
pub fn parse_size(text: &str) -> Result<u64> {
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let shift = match text[digits.len()..].to_ascii_lowercase().as_str() {
        "" => Some(0),
        "k" | "kib" => Some(10),
        "m" | "mib" => Some(20),
        "g" | "gib" => Some(30),
        _ => None,
    };
    let size = shift.and_then(|shift| digits.parse::<u64>().ok()?.checked_mul(1 << shift));
    size.context("expected a size such as 4096, 512K or 8M")
}

fn parse_time(text: &str) -> Result<f64> {
    let time = text.parse().ok().filter(|time| (0.001..=100_000.0).contains(time));
    time.context("expected nanoseconds, from 0.001 to 100000")
}

fn parse_switch(text: &str) -> Result<bool> {
    ensure!(text == "on" || text == "off", "expected on or off");
    Ok(text == "on")
}

fn parse_function(text: &str) -> Result<u64> {
    if let Some(hex) = text.strip_prefix("0x") {
        return u64::from_str_radix(hex, 16).with_context(|| format!("{text:?} is not a mask"));
    }
    let mut words = text.split([' ', '\t', ',', '^']).filter(|word| !word.is_empty());
    words.try_fold(0, |mask, word| match word.parse::<u32>() {
        Ok(bit @ 0..64) => Ok(mask ^ 1 << bit),
        _ => bail!("{word:?} is not an address bit"),
    })
}

fn parse_map(text: &str) -> Result<Vec<u64>> {
    let lines = text.trim_start_matches('\u{feff}').lines();
    let functions = lines.flat_map(|line| line.split('#').next().unwrap_or("").split(';'));
    functions.map(str::trim).filter(|text| !text.is_empty()).map(parse_function).collect()
}

impl Machine {
    /// Applies `key=value` options to a preset, wherever `preset=` stands among them.
    pub fn from_options(options: &[&str]) -> Result<Machine> {
        let name = options.iter().rev().find_map(|option| option.strip_prefix("preset="));
        let name = name.unwrap_or(PRESETS[0].0);
        let Some(&(_, cache_size, ways, map)) = PRESETS.iter().find(|preset| preset.0 == name)
        else {
            bail!("preset={name}: the presets are {}", PRESETS.map(|preset| preset.0).join(", "));
        };
        ensure!(
            map.is_some() || options.iter().any(|option| option.starts_with("bank_map=")),
            "preset={name} needs a bank_map, since its own is not known"
        );
        // DDR3-1333 at 9-9-9: a conflict adds tRP and tRCD, and holds the bank for tRC.
        let mut machine = Machine {
            cache_size,
            ways,
            line_size: 64,
            bank_map: parse_map(map.unwrap_or(""))?,
            row_size: 8192,
            instruction_ns: 0.35,
            hit_ns: 14.0,
            miss_ns: 55.0,
            conflict_ns: 82.0,
            burst_ns: 6.0,
            row_cycle_ns: 49.5,
            kernel: true,
            warm: true,
        };
        for option in options {
            machine.set(option).with_context(|| option.to_string())?;
        }
        machine.check()?;
        Ok(machine)
    }

    fn set(&mut self, option: &str) -> Result<()> {
        match option.split_once('=').context("expected key=value")? {
            ("preset", _) => {}
            ("cache_size", value) => self.cache_size = parse_size(value)?,
            ("ways", value) => self.ways = value.parse()?,
            ("line_size", value) => self.line_size = parse_size(value)?,
            ("bank_map", value) => self.bank_map = parse_map(value)?,
            ("row_size", value) => self.row_size = parse_size(value)?,
            ("instruction_ns", value) => self.instruction_ns = parse_time(value)?,
            ("hit_ns", value) => self.hit_ns = parse_time(value)?,
            ("miss_ns", value) => self.miss_ns = parse_time(value)?,
            ("conflict_ns", value) => self.conflict_ns = parse_time(value)?,
            ("burst_ns", value) => self.burst_ns = parse_time(value)?,
            ("row_cycle_ns", value) => self.row_cycle_ns = parse_time(value)?,
            ("kernel", value) => self.kernel = parse_switch(value)?,
            ("warm", value) => self.warm = parse_switch(value)?,
            _ => bail!("no such option; docs/memrig.md lists them"),
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        let power = |value: u64, min, max| value.is_power_of_two() && (min..=max).contains(&value);
        ensure!(power(self.line_size, 16, 4096), "line_size must be a power of two from 16 to 4K");
        ensure!(
            power(self.row_size, self.line_size, 1 << 20),
            "row_size must be a power of two from line_size to 1M"
        );
        ensure!((1..=64).contains(&self.ways), "ways must be from 1 to 64");
        ensure!(self.cache_size <= 1 << 30, "cache_size must be at most 1G");
        ensure!(
            self.sets().is_power_of_two()
                && self.sets() * self.ways * self.line_size == self.cache_size,
            "cache_size must be ways times line_size times a power of two"
        );
        ensure!(self.bank_map.len() <= 16, "bank_map may have at most 16 functions");
        ensure!(
            self.bank_map.iter().all(|&mask| mask != 0 && mask % self.line_size == 0),
            "each function of bank_map needs a bit, and none may lie inside a cache line"
        );
        ensure!(
            self.hit_ns <= self.miss_ns && self.miss_ns <= self.conflict_ns,
            "hit_ns, miss_ns and conflict_ns must not decrease in that order"
        );
        Ok(())
    }

    /// The number of sets in the cache.
    pub fn sets(&self) -> u64 {
        self.cache_size / (self.ways * self.line_size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_override_a_preset_in_any_order() {
        let map = "bank_map=\u{feff}6^13; 0x44000\r\n# none\r\n15, 19 # one";
        let machine = Machine::from_options(&["ways=16", map, "preset=p4080"]).unwrap();
        assert_eq!((machine.cache_size, machine.sets()), (2 << 20, 2048));
        assert_eq!(machine.bank_map, [0x2040, 0x44000, 0x88000]);
        assert_eq!(Machine::from_options(&["preset=nightwatch"]).unwrap().sets(), 16384);
    }

    #[test]
    fn an_error_names_the_option() {
        let bad = "preset=x preset=p4080 ways=0 ways=3 cache_size=0 cache_size=99999999999G \
            line_size=48 row_size=1 bank_map=64 bank_map=3 bank_map=13^13 hit_ns=NaN hit_ns=99 \
            kernel=1 colour=1 ways";
        for option in bad.split(' ') {
            let error = format!("{:#}", Machine::from_options(&[option]).unwrap_err());
            assert!(error.contains(option.split('=').next().unwrap()), "{option}: {error}");
        }
    }
}
