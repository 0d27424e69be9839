// SPDX-License-Identifier: GPL-2.0-only
//! The environment variables, and the size of the cache.

use std::ffi::OsString;
use std::path::PathBuf;
use std::{fs, path};

use crate::{os, LARGE};

#[derive(Debug, PartialEq)]
pub struct Settings {
    /// The share of the process's CPU time that routine monitoring may take.
    pub budget: f64,
    pub cache: Option<usize>,
    pub report: Option<PathBuf>,
    pub quiet: bool,
    /// Whether the open heap keeps out of the restricted colours while those are in use.
    pub shelter: bool,
}

impl Settings {
    pub fn parse(variable: impl Fn(&str) -> Option<OsString>) -> Result<Settings, String> {
        let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
        fn read<T>(
            (name, value): (&str, Option<OsString>),
            expected: &str,
            parse: impl Fn(&str) -> Option<T>,
        ) -> Result<Option<T>, String> {
            let Some(value) = value else { return Ok(None) };
            let parsed = value.to_str().and_then(|text| parse(text.trim()));
            parsed.map(Some).ok_or_else(|| format!("{name}={value:?}: expected {expected}"))
        }
        let named = |name| (name, variable(name));
        let budget = read(named("NIGHTWATCH_BUDGET"), "a percentage from 0 to 100", |text| {
            let percent: f64 = text.strip_suffix('%').unwrap_or(text).parse().ok()?;
            (0.0..=100.0).contains(&percent).then_some(percent / 100.0)
        })?;
        let cache = read(named("NIGHTWATCH_CACHE"), "a size from 256K to 4G", |text| {
            size(text).filter(|&bytes| (Cache::SMALLEST as u64..=4 << 30).contains(&(bytes as u64)))
        })?;
        let switch = |name| {
            read(named(name), "0 or 1", |text| ["0", "1"].contains(&text).then(|| text == "1"))
        };
        let quiet = switch("NIGHTWATCH_QUIET")?.unwrap_or(false);
        let shelter = switch("NIGHTWATCH_SHELTER")?.unwrap_or(true);
        // The program may change its directory before it exits.
        let report = variable("NIGHTWATCH_REPORT")
            .map(|file| path::absolute(&file).unwrap_or_else(|_| file.into()));
        Ok(Settings { budget: budget.unwrap_or(0.002), cache, report, quiet, shelter })
    }
}

/// Bytes, or `8M`, `8MB` or `8MiB` in either case.
fn size(text: &str) -> Option<usize> {
    let digits = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
    let unit = match text[digits..].trim().to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" | "kb" | "kib" => 1 << 10,
        "m" | "mb" | "mib" => 1 << 20,
        "g" | "gb" | "gib" => 1 << 30,
        _ => return None,
    };
    text[..digits].parse::<usize>().ok()?.checked_mul(unit)
}

/// The last-level cache, and the amounts that follow from its size. All are bytes.
#[derive(Clone, Copy, Debug)]
pub struct Cache {
    pub size: usize,
    pub page: usize,
}

impl Cache {
    pub const SMALLEST: usize = 256 << 10;

    pub fn find(settings: &Settings) -> Result<Cache, &'static str> {
        let number = |path: &str| size(fs::read_to_string(path).ok()?.trim());
        let last_level = |file: &str| {
            let mut levels = (2..=3).rev();
            levels.find_map(|i| {
                number(&format!("/sys/devices/system/cpu/cpu0/cache/index{i}/{file}"))
            })
        };
        let colours = number("/sys/kernel/mm/palloc/nr_colors");
        if colours.is_some_and(|colours| colours < 2) {
            return Err("/sys/kernel/mm/palloc/cache_map gives only one colour");
        }
        let page = os::page_size();
        let emulated = || Some(colours? * page * last_level("ways_of_associativity")?);
        let size = (settings.cache)
            .or_else(|| os::is_emulated().then(emulated).flatten())
            .or_else(|| last_level("size"))
            .ok_or("sysfs does not give the size of the cache, and NIGHTWATCH_CACHE is not set")?;
        Ok(Cache { size: size.max(Cache::SMALLEST), page })
    }

    /// Reuse within this much other memory hits even in the restricted colours.
    pub fn burst(self) -> usize {
        self.size / 8
    }

    /// Reuse after this much misses even in the whole cache, with a margin for sampling error.
    pub fn overflow(self) -> usize {
        self.size + self.size / 4
    }

    /// One small chunk is sampled in this much, and stands for it.
    pub fn sample_interval(self) -> usize {
        (self.size / 16).max(LARGE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(name: &str, value: &str) -> Result<Settings, String> {
        Settings::parse(|asked| (asked == name).then(|| value.into()))
    }

    #[test]
    fn values_are_taken_as_people_write_them() {
        for text in ["8M", "8 MiB", "8192k", " 8388608\r"] {
            assert_eq!(parse("NIGHTWATCH_CACHE", text).unwrap().cache, Some(8 << 20));
        }
        assert_eq!(parse("NIGHTWATCH_BUDGET", "50%").unwrap().budget, 0.5);
        assert_eq!(parse("NIGHTWATCH_BUDGET", ""), parse("OTHER", "1"));
        assert!(parse("NIGHTWATCH_REPORT", "report").unwrap().report.unwrap().is_absolute());
    }

    #[test]
    fn a_bad_value_is_named() {
        let bad = [
            ("NIGHTWATCH_CACHE", ["8", "-1M", "99999999999999G", "M", "8é"]),
            ("NIGHTWATCH_BUDGET", ["101", "-1", "NaN", "inf", "a\nb"]),
        ];
        for (name, values) in bad {
            for value in values {
                let error = parse(name, value).unwrap_err();
                assert!(error.starts_with(&format!("{name}={value:?}: expected")), "{error}");
            }
        }
    }
}
