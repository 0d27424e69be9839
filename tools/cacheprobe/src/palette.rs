// SPDX-License-Identifier: GPL-2.0-only
//! Finds, for each colour, frames that evict the others of that colour.

use std::time::Duration;

use anyhow::{bail, ensure, Result};

use crate::probe::{Levels, Probe};
use crate::timer::MAX_EVICTORS;

/// How long the search goes on without getting further. A neighbour can take the core for seconds.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// After so many failures in a row, a colour that was found earlier is taken to be wrong.
const FAILURES: usize = 40;

/// Two sets of frames of one colour. They have no frame in common, so that one can check the other.
pub struct Colour {
    pub naming: Vec<u64>,
    pub checking: Vec<u64>,
}

fn without(frames: &[u64], others: &[u64]) -> Vec<u64> {
    frames.iter().copied().filter(|frame| !others.contains(frame)).collect()
}

/// Drops ever smaller runs of the evictors as long as the rest evict the target. What is left are
/// frames of its colour, or nothing if the times contradict one another.
fn reduce(probe: &mut Probe, target: u64, mut evictors: Vec<u64>) -> Result<Option<Vec<u64>>> {
    let needed = probe.geometry.evictors();
    let mut run = evictors.len().div_ceil(probe.geometry.ways);
    loop {
        if probe.evicted(&[target], &evictors)?.is_empty() {
            return Ok(None);
        }
        if run == 0 {
            return Ok((evictors.len() <= 2 * needed).then_some(evictors));
        }
        let mut start = 0;
        while start < evictors.len() {
            let end = evictors.len().min(start + run);
            let rest = [&evictors[..start], &evictors[end..]].concat();
            match probe.evicted(&[target], &rest)?.is_empty() {
                true => start = end,
                false => evictors = rest,
            }
        }
        if evictors.len() > 4 * needed * run {
            return Ok(None);
        }
        run /= 2;
    }
}

/// The colour of one of the frames, which have so many colours, and all of them that have it.
fn find_one(
    probe: &mut Probe,
    frames: &[u64],
    colours: usize,
) -> Result<Option<(Colour, Vec<u64>)>> {
    let needed = probe.geometry.evictors();
    let mut evictors =
        probe.sample(frames.iter().copied(), MAX_EVICTORS.min(needed * colours * 3 / 2));
    let Some(target) = evictors.pop() else { return Ok(None) };
    let Some(fewest) = reduce(probe, target, evictors)? else { return Ok(None) };

    // The fewest that evict a frame do so barely. Each further set is found by a better one.
    let mut set = fewest;
    let mut members = Vec::new();
    for _ in 0..2 {
        members = probe.evicted(&without(frames, &set), &set)?;
        if members.len() < needed {
            return Ok(None);
        }
        set = probe.sample(members.iter().copied(), needed);
    }
    let again = probe.evicted(&without(frames, &set), &set)?;
    let mut twice = again.clone();
    twice.retain(|frame| members.contains(frame));
    if twice.len() < needed || 4 * twice.len() < 3 * (members.len() - needed) {
        return Ok(None);
    }
    let all = [&again[..], &set].concat();
    Ok(Some((Colour { naming: probe.sample(twice.into_iter(), needed), checking: set }, all)))
}

/// Whether an earlier colour is this one, of which it had missed some frames.
fn is_among(probe: &mut Probe, colour: &Colour, earlier: &[Colour]) -> Result<bool> {
    for other in earlier {
        if probe.evicted(&other.naming[..3], &colour.naming)?.len() >= 2 {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Every colour of the cache, from frames that can be read and that nobody else is using.
pub fn find(
    probe: &mut Probe,
    quiet: &[u64],
    progress: &mut dyn FnMut(usize),
) -> Result<Vec<Colour>> {
    let geometry = probe.geometry;
    ensure!(
        quiet.len() >= geometry.pool(),
        "{} pages are too few to find {} colours in; it takes {} ({} MiB)",
        quiet.len(),
        geometry.colours,
        geometry.pool(),
        (geometry.pool() * geometry.page_size).div_ceil(1 << 20)
    );
    let (mut most, mut since) = (0, probe.clock());
    let (mut tries, mut signals) = (0, Vec::new());
    while probe.clock() - since < PATIENCE {
        let pool = probe.sample(quiet.iter().copied(), geometry.pool());
        let (mut left, mut found, mut failures) = (pool.clone(), Vec::new(), 0);
        while failures < FAILURES && probe.clock() - since < PATIENCE {
            progress(found.len());
            (tries, failures) = (tries + 1, failures + 1);
            if !probe.calibrate(&pool)?.differ() {
                continue;
            }
            signals.push(probe.levels);
            let missing = geometry.colours - found.len();
            let Some((colour, members)) = find_one(probe, &left, missing)? else { continue };
            if is_among(probe, &colour, &found)? {
                continue;
            }
            left = without(&left, &members);
            found.push(colour);
            failures = 0;
            if found.len() == geometry.colours {
                probe.levels = Levels::typical(&signals);
                return Ok(found);
            }
            if found.len() > most {
                (most, since) = (found.len(), probe.clock());
            }
        }
    }
    if 2 * signals.len() < tries {
        bail!(
            "timing shows no cache here, as in an emulator: a page takes {} ticks when it should be in L2, and {} when it should not",
            probe.levels.hit,
            probe.levels.miss
        );
    }
    bail!(
        "timing shows {most} of the {} colours that L2 is said to have: the machine is too busy, is emulated, or has another cache than it reports",
        geometry.colours
    )
}
