// SPDX-License-Identifier: GPL-2.0-only
//! From a timer to a map.

use anyhow::{ensure, Result};

use crate::classify::{Classified, Classifier};
use crate::geometry::Geometry;
use crate::probe::Probe;
use crate::table::{class_sizes, number_canonically, UNKNOWN};
use crate::timer::Timer;
use crate::{functions, palette};

/// The frames that are timed to learn about all of them.
pub const SAMPLE: usize = 8192;
/// The share of the readable frames that has to get a colour, in per cent.
const LEAST_KNOWN: usize = 90;

/// How far a measurement has come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// What it is doing, for people to read.
    pub stage: &'static str,
    pub done: u64,
    pub total: u64,
}

/// A map that timing has confirmed.
#[derive(Debug, PartialEq)]
pub enum Measured {
    /// Masks of physical address bits. The parity under each is one bit of the colour.
    Functions(Vec<u64>),
    /// A byte for each frame from frame 0: its colour, or [`UNKNOWN`].
    Table(Vec<u8>),
}

/// A cache whose colours have been found, so that any frame can be given one.
pub struct Solver<'a> {
    pub(crate) probe: Probe<'a>,
    classifier: Classifier,
    progress: Box<dyn FnMut(Progress) + 'a>,
}

impl<'a> Solver<'a> {
    /// Finds the colours among `quiet`, which are frames that nobody else is using.
    pub fn new(
        timer: &'a mut dyn Timer,
        geometry: Geometry,
        quiet: impl IntoIterator<Item = u64>,
        mut progress: impl FnMut(Progress) + 'a,
    ) -> Result<Solver<'a>> {
        let mut probe = Probe::new(timer, geometry);
        let quiet = probe.sample(quiet.into_iter(), 4 * geometry.pool());
        let quiet = probe.readable(&quiet)?;
        let total = geometry.colours as u64;
        let palette = palette::find(&mut probe, &quiet, &mut |done| {
            progress(Progress { stage: "Finding colours", done: done as u64, total })
        })?;
        Ok(Solver { probe, classifier: Classifier::new(palette), progress: Box::new(progress) })
    }

    pub(crate) fn classify(
        &mut self,
        stage: &'static str,
        count: usize,
        frame: &dyn Fn(usize) -> u64,
    ) -> Result<Classified> {
        self.classifier.classify(&mut self.probe, count, frame, &mut |done| {
            (self.progress)(Progress { stage, done: done as u64, total: count as u64 })
        })
    }

    /// The colour of each of `count` frames, if nearly all that can be read get one.
    pub(crate) fn classify_most(
        &mut self,
        stage: &'static str,
        count: usize,
        frame: &dyn Fn(usize) -> u64,
    ) -> Result<Vec<u8>> {
        let Classified { colours, readable } = self.classify(stage, count, frame)?;
        let known: usize = class_sizes(&colours).iter().sum();
        ensure!(readable > 0, "none of the {count} frames can be read");
        ensure!(
            100 * known >= LEAST_KNOWN * readable,
            "only {known} of {readable} pages show a colour: the machine is too busy, has another cache than it reports, or has memory that its hypervisor has not backed"
        );
        Ok(colours)
    }

    /// Those of the frames that get a colour, each with it.
    pub(crate) fn colours_of(&mut self, frames: &[u64]) -> Result<Vec<(u64, u8)>> {
        let colours =
            self.classify_most("Timing a sample", frames.len(), &|index| frames[index])?;
        Ok(frames.iter().copied().zip(colours).filter(|(_, colour)| *colour != UNKNOWN).collect())
    }

    /// The colours of the frames below `end`, numbered as the solver found them.
    pub(crate) fn all(&mut self, end: u64) -> Result<Vec<u8>> {
        let table = self.classify_most("Timing pages", end as usize, &|index| index as u64)?;
        let (found, colours) = (class_sizes(&table), self.probe.geometry.colours);
        let found = found.iter().filter(|&&size| size > 0).count();
        ensure!(found == colours, "only {found} of {colours} colours passed their check");
        Ok(table)
    }

    /// A table of the frames below `end`, with the colours numbered by their first frames.
    pub fn table(&mut self, end: u64) -> Result<Vec<u8>> {
        let mut table = self.all(end)?;
        number_canonically(&mut table);
        Ok(table)
    }

    /// The XOR functions that explain a sample of `frames`, if any do. `physical` gives a frame's
    /// number in a machine whose memory ends before frame `end`.
    pub fn functions(
        &mut self,
        frames: impl Iterator<Item = u64>,
        physical: impl Fn(u64) -> u64,
        end: u64,
    ) -> Result<Option<Vec<u64>>> {
        let sample = self.probe.sample(frames, SAMPLE);
        let mut known = self.colours_of(&sample)?;
        known.iter_mut().for_each(|(frame, _)| *frame = physical(*frame));
        let Geometry { colours, page_size, .. } = self.probe.geometry;
        let masks = functions::fit(&known, colours, end);
        Ok(masks.map(|masks| masks.into_iter().map(|mask| mask << page_size.ilog2()).collect()))
    }

    /// The map of the frames below `end`: functions if a sample allows it, or else a table.
    pub fn map(&mut self, end: u64) -> Result<Measured> {
        match self.functions(0..end, |frame| frame, end)? {
            Some(functions) => Ok(Measured::Functions(functions)),
            None => self.table(end).map(Measured::Table),
        }
    }
}
