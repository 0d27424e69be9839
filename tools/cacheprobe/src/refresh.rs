// SPDX-License-Identifier: GPL-2.0-only
//! Checks a table against a sample, and measures again if it has gone stale.

use std::cmp::Reverse;

use anyhow::{ensure, Result};

use crate::solver::{Solver, SAMPLE};
use crate::table::{class_sizes, UNKNOWN};

/// Memory is measured again once one frame in so many has changed, or is new.
const TOLERATED: f64 = 1000.0;

/// What became of a table.
#[derive(Debug)]
pub struct Refreshed {
    /// The share of a sample of its known frames that still have their class, from 0 to 1.
    pub share_holding: f64,
    /// A new table with the old one's class numbers, if frames have changed or are new.
    pub table: Option<Vec<u8>>,
}

/// For each colour a class of its own, such that the pairs of a colour and a class that are most
/// frequent stay together.
fn match_up(pairs: impl Iterator<Item = (u8, u8)>, colours: usize) -> Vec<u8> {
    let mut counts = vec![0usize; colours * colours];
    for (colour, class) in pairs.filter(|&(colour, class)| colour != UNKNOWN && class != UNKNOWN) {
        counts[usize::from(colour) * colours + usize::from(class)] += 1;
    }
    let mut cells: Vec<usize> = (0..counts.len()).collect();
    cells.sort_by_key(|&cell| Reverse(counts[cell]));
    let mut classes = vec![UNKNOWN; colours];
    for (colour, class) in cells.into_iter().map(|cell| (cell / colours, (cell % colours) as u8)) {
        if classes[colour] == UNKNOWN && !classes.contains(&class) {
            classes[colour] = class;
        }
    }
    classes
}

impl Solver<'_> {
    /// Checks the table of a machine whose memory now ends before frame `end`.
    pub fn refresh(&mut self, old: &[u8], end: u64) -> Result<Refreshed> {
        let (sizes, colours) = (class_sizes(old), self.probe.geometry.colours);
        ensure!(
            sizes.len() == colours,
            "the table has {} classes and this cache has {colours} colours, so its numbers cannot be kept",
            sizes.len()
        );
        let class = |frame: u64| old.get(frame as usize).copied().unwrap_or(UNKNOWN);

        let sample = self.probe.sample((0..end).filter(|&frame| class(frame) != UNKNOWN), SAMPLE);
        let timed = self.classify("Timing a sample", sample.len(), &|index| sample[index])?;
        let pairs =
            || timed.colours.iter().zip(&sample).map(|(&colour, &frame)| (colour, class(frame)));
        let classes = match_up(pairs(), colours);
        let holding =
            pairs().filter(|&(colour, class)| classes.get(usize::from(colour)) == Some(&class));
        // A frame that can be read and shows no colour has lost it, as one in a balloon does.
        let share_holding = holding.count() as f64 / timed.readable.max(1) as f64;
        let changed = pairs().filter(|&(colour, class)| {
            classes.get(usize::from(colour)).is_some_and(|&now| now != class)
        });
        let changed = changed.count() as f64 / timed.readable.max(1) as f64;

        let unknown = || (0..end).filter(|&frame| class(frame) == UNKNOWN);
        let sample = self.probe.sample(unknown(), SAMPLE / 4);
        let timed = self.classify("Timing unknown pages", sample.len(), &|index| sample[index])?;
        let gained: usize = class_sizes(&timed.colours).iter().sum();
        let new =
            gained as f64 / sample.len().max(1) as f64 * unknown().count() as f64 / end as f64;

        if old.len() as u64 == end && (changed + new) * TOLERATED < 1.0 && share_holding >= 0.99 {
            return Ok(Refreshed { share_holding, table: None });
        }
        let mut table = self.all(end)?;
        let classes = match_up(table.iter().copied().zip(old.iter().copied()), colours);
        for colour in table.iter_mut().filter(|colour| **colour != UNKNOWN) {
            *colour = classes[usize::from(*colour)];
        }
        Ok(Refreshed { share_holding, table: Some(table) })
    }
}
