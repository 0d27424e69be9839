// SPDX-License-Identifier: GPL-2.0-only
//! The readers and writers of the files of the two maps.

use core::fmt;

use kernel::prelude::*;
use pagewright_core::map_text::{self, Fault, MapError};
use pagewright_core::{share, AddressMap, ClassTable, Dimension, Map, Pfn, TableError};
use pagewright_sys::files::Refusal;
use pagewright_sys::machine::{cond_resched, GEOMETRY};
use pagewright_sys::refuse;
use pagewright_sys::zone::Zone;

use super::files::show;
use super::{maps, settings};

fn in_force(dimension: Dimension) -> Result<Map> {
    settings::read(|settings| settings.layout().maps()[dimension].clone())
}

/// Prints a map's functions, or the first line of its table.
pub fn show_map(out: &mut dyn fmt::Write, dimension: Dimension) -> Result {
    Ok(match in_force(dimension)? {
        Map::Functions(map) => write!(out, "{map}"),
        Map::Table(table) => writeln!(out, "table {}", table.frames()),
    }?)
}

/// A table is long, so others get to run while it is printed.
struct Yielding<'a>(&'a mut dyn fmt::Write);

impl fmt::Write for Yielding<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        cond_resched();
        self.0.write_str(text)
    }
}

/// Prints the whole text of a map, which [`store_map`] takes back.
pub fn show_whole(out: &mut dyn fmt::Write, dimension: Dimension) -> Result {
    let map = in_force(dimension)?;
    Ok(fmt::write(&mut Yielding(out), format_args!("{map}"))?)
}

/// Prints how many bins or colours there are.
pub fn show_count(out: &mut dyn fmt::Write, dimension: Dimension) -> Result {
    show(out, |settings| {
        Ok(settings.layout().maps()[dimension].count())
    })
}

/// Reads a map that is functions.
pub fn parse_functions(text: &[u8]) -> Result<AddressMap, Refusal> {
    map_text::parse(text, GEOMETRY).map_err(|error| match error {
        MapError::Line(_, Fault::TooHigh, _) => refuse!(ERANGE, "{error}"),
        MapError::Line(..) => refuse!(EINVAL, "{error}"),
        MapError::TooLong | MapError::TooManyFunctions(_) => refuse!(E2BIG, "{error}"),
    })
}

#[inline(never)]
fn parse_table(text: &[u8]) -> Result<Map, TableError> {
    let ends = Zone::all()
        .map(|zone| zone.span())
        .filter(|span| !span.is_empty());
    let end = ends.map(|span| span.end).max().unwrap_or(Pfn(0));
    ClassTable::check_size(ClassTable::announced(text)?.0, end, GEOMETRY)?;
    Ok(Map::Table(share(ClassTable::parse(text, GEOMETRY)?)?))
}

/// Replaces a map with the one in `text`.
pub fn store_map(text: &[u8], dimension: Dimension) -> Result<(), Refusal> {
    if !ClassTable::is_meant(text) {
        return maps::set_map(dimension, parse_functions(text)?.into());
    }
    let map = parse_table(text).map_err(|error| match error {
        TableError::WrongLength(given, all) if given < all => {
            refuse!(Refusal::UNFINISHED, "{error}")
        }
        TableError::TooManyClasses(..) => refuse!(E2BIG, "{error}"),
        TableError::OutOfMemory => ENOMEM.into(),
        _ => refuse!(EINVAL, "{error}"),
    })?;
    maps::set_map(dimension, map)
}
