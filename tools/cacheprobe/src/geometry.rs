// SPDX-License-Identifier: GPL-2.0-only
//! The shape of the second-level cache.

use std::fs;
use std::path::Path;

use anyhow::{ensure, Context, Result};

use crate::table::MAX_CLASSES;
use crate::timer::MAX_EVICTORS;

/// A cache, in pages.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Geometry {
    pub(crate) colours: usize,
    pub(crate) ways: usize,
    pub(crate) page_size: usize,
}

impl Geometry {
    /// That of a cache of so many bytes and ways, if its colours can be measured.
    pub fn new(bytes: usize, ways: usize, page_size: usize) -> Result<Geometry> {
        let cache = format!("an L2 of {} KiB and {ways} ways", bytes >> 10);
        let pages = format!("with pages of {} KiB", page_size >> 10);
        let colours = bytes.checked_div(ways * page_size).unwrap_or(0);
        ensure!(colours >= 2, "{cache} has no colours {pages}");
        ensure!(
            colours * ways * page_size == bytes,
            "{cache} has no whole number of colours {pages}"
        );
        ensure!(
            colours <= MAX_CLASSES,
            "{cache} has {colours} colours {pages}, and at most {MAX_CLASSES} can be measured"
        );
        ensure!(
            2 * colours * ways <= MAX_EVICTORS,
            "{cache} is too large to be emptied in one timing"
        );
        Ok(Geometry { colours, ways, page_size })
    }

    /// That of the L2 in a processor's `cache` folder of sysfs.
    pub fn from_sysfs(folder: &Path, page_size: usize) -> Result<Geometry> {
        let text =
            |index: &Path, name: &str| fs::read_to_string(index.join(name)).unwrap_or_default();
        let index = (0..16)
            .map(|number| folder.join(format!("index{number}")))
            .find(|index| {
                text(index, "level").trim() == "2" && text(index, "type").trim() != "Instruction"
            })
            .with_context(|| format!("the colours cannot be known: {folder:?} describes no L2"))?;
        let number = |name: &str| {
            text(&index, name).trim().trim_end_matches('K').parse::<usize>().ok().filter(|&n| n > 0)
        };
        let bytes = number("size").map(|kibibytes| kibibytes << 10);
        let way =
            number("number_of_sets").zip(number("coherency_line_size")).map(|(n, line)| n * line);
        let ways = number("ways_of_associativity").or_else(|| Some(bytes? / way?));
        let (bytes, ways) = bytes.or_else(|| Some(ways? * way?)).zip(ways).with_context(|| {
            format!(
                "the colours cannot be known: {index:?} does not give the size and the ways of L2"
            )
        })?;
        Geometry::new(bytes, ways, page_size)
    }

    /// How many colours it has.
    pub fn colours(self) -> usize {
        self.colours
    }

    /// How many pages it holds.
    pub fn pages(self) -> usize {
        self.colours * self.ways
    }

    /// How many frames of a colour are read to evict another. They also have to empty L1.
    pub(crate) fn evictors(self) -> usize {
        (self.ways * 3 / 2).max(12)
    }

    /// How many frames it takes to be sure of finding each colour's evictors among them.
    pub fn pool(self) -> usize {
        5 * self.evictors() * self.colours
    }
}
