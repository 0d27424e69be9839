// SPDX-License-Identifier: GPL-2.0-only
//! Gives frames their colours, many in each timing.
//!
//! A frame is evicted by one half of the colours and not by the other, which gives one bit of its
//! colour's number. Then each of two sets of that colour alone has to evict it.

use anyhow::{ensure, Result};

use crate::palette::{Colour, PATIENCE};
use crate::probe::{Evicted, Probe};
use crate::table::UNKNOWN;
use crate::timer::MAX_PASSES;

/// The frames that are named before they are checked. They are few enough to stay in the TLB.
const CHUNK: usize = 1024;
/// The passes of each round in turn. More of them evict more surely, but give noise more time.
const PASSES: [u32; 4] = [2, 4, 3, MAX_PASSES];
/// The most rounds. Once each of `PASSES` has been tried, they end when one settles few frames.
const ROUNDS: usize = 16;

/// What became of some frames.
pub struct Classified {
    /// For each, its colour or `UNKNOWN`.
    pub colours: Vec<u8>,
    /// How many could be read.
    pub readable: usize,
}

/// A frame, with its place in the result.
#[derive(Clone, Copy)]
struct Pending {
    index: usize,
    frame: u64,
}

/// How hard a round tries: the first is quick, and later ones time fewer frames at once.
#[derive(Clone, Copy)]
struct Effort {
    passes: u32,
    batch: usize,
    of_a_colour: usize,
}

impl Effort {
    fn of(round: usize, probe: &Probe) -> Effort {
        Effort {
            passes: PASSES[round % PASSES.len()],
            batch: (probe.batch() >> round.min(3)).max(1),
            of_a_colour: (probe.geometry.ways >> (1 + round.min(2))).max(1),
        }
    }
}

pub struct Classifier {
    palette: Vec<Colour>,
    /// For each bit of a colour's number, the evictors of the colours that have it clear and set.
    halves: Vec<[Vec<u64>; 2]>,
}

fn frames_of(pending: impl Iterator<Item = Pending>) -> Vec<u64> {
    pending.map(|pending| pending.frame).collect()
}

impl Classifier {
    pub fn new(palette: Vec<Colour>) -> Classifier {
        let half = |bit: u32, value: usize| {
            let colours =
                palette.iter().enumerate().filter(|(number, _)| number >> bit & 1 == value);
            colours.flat_map(|(_, colour)| colour.naming.clone()).collect()
        };
        let bits = palette.len().next_power_of_two().ilog2();
        let halves = (0..bits).map(|bit| [half(bit, 0), half(bit, 1)]).collect();
        Classifier { palette, halves }
    }

    /// The frames that seem to have each colour. Those that cannot be read go to `holes`.
    fn name(
        &self,
        probe: &mut Probe,
        frames: &[Pending],
        effort: Effort,
        holes: &mut Vec<usize>,
    ) -> Result<Vec<Vec<Pending>>> {
        let mut named = vec![Vec::new(); self.palette.len()];
        for batch in frames.chunks(effort.batch) {
            let mut left: Vec<(Pending, usize)> = batch.iter().map(|&frame| (frame, 0)).collect();
            for (bit, [clear, set]) in self.halves.iter().enumerate() {
                if left.is_empty() {
                    break;
                }
                let targets = frames_of(left.iter().map(|(frame, _)| *frame));
                let mut answers =
                    probe.contrast(&targets, [clear, set], effort.passes)?.into_iter();
                left.retain_mut(|(frame, number)| {
                    let answer = answers.next();
                    match answer {
                        Some(Evicted::By(half)) => *number |= half << bit,
                        Some(Evicted::Unreadable) => holes.push(frame.index),
                        _ => {}
                    }
                    matches!(answer, Some(Evicted::By(_)))
                });
            }
            for (frame, number) in
                left.into_iter().filter(|(_, number)| *number < self.palette.len())
            {
                named[number].push(frame);
            }
        }
        Ok(named)
    }

    /// Those of the frames that their own colour evicts, and that another does not.
    fn check(
        &self,
        probe: &mut Probe,
        named: &[Vec<Pending>],
        set: fn(&Colour) -> &[u64],
        effort: Effort,
    ) -> Result<Vec<Vec<Pending>>> {
        let mut passed = vec![Vec::new(); named.len()];
        let mut order: Vec<usize> = (0..named.len()).collect();
        probe.random.shuffle(&mut order);
        for pair in order.chunks(2) {
            let sides = [pair[0], *pair.get(1).unwrap_or(&order[0])];
            let sets = sides.map(|colour| set(&self.palette[colour]));
            let frames = [&named[pair[0]][..], pair.get(1).map_or(&[], |&colour| &named[colour])];
            let mut runs = frames.map(|frames| frames.chunks(effort.of_a_colour));
            loop {
                let [first, second] = runs.each_mut().map(|runs| runs.next().unwrap_or_default());
                let batch = [first, second].concat();
                if batch.is_empty() {
                    break;
                }
                let answers =
                    probe.contrast(&frames_of(batch.iter().copied()), sets, effort.passes)?;
                for (place, (frame, answer)) in batch.into_iter().zip(answers).enumerate() {
                    let side = usize::from(place >= first.len());
                    if answer == Evicted::By(side) {
                        passed[sides[side]].push(frame);
                    }
                }
            }
        }
        Ok(passed)
    }

    /// Whether most frames of known colour get it just now.
    fn is_quiet(&self, probe: &mut Probe, effort: Effort) -> Result<bool> {
        let known = self.palette.iter().cycle().take(self.palette.len().max(16)).enumerate();
        let known: Vec<Pending> = known
            .map(|(index, colour)| Pending {
                index,
                frame: colour.checking[index / self.palette.len()],
            })
            .collect();
        let named = self.name(probe, &known, effort, &mut Vec::new())?;
        let right = named.iter().enumerate().map(|(colour, frames)| {
            frames.iter().filter(|frame| frame.index % self.palette.len() == colour).count()
        });
        Ok(4 * right.sum::<usize>() >= 3 * known.len())
    }

    /// Waits until timing works.
    fn await_quiet(&self, probe: &mut Probe) -> Result<()> {
        let (start, mut round) = (probe.clock(), 1);
        while !self.is_quiet(probe, Effort::of(round, probe))? {
            ensure!(
                probe.clock() - start < PATIENCE,
                "pages of known colour have not shown it for {} s: the machine is too busy, or its memory has moved",
                PATIENCE.as_secs()
            );
            round += 1;
        }
        Ok(())
    }

    /// The colours of `count` frames. `progress` hears how many have been settled.
    pub fn classify(
        &self,
        probe: &mut Probe,
        count: usize,
        frame: &dyn Fn(usize) -> u64,
        progress: &mut dyn FnMut(usize),
    ) -> Result<Classified> {
        let (mut colours, mut readable) = (vec![UNKNOWN; count], count);
        let mut is_open = vec![true; count];
        let mut settled = 0;
        for round in 0..ROUNDS {
            let (effort, before) = (Effort::of(round, probe), settled);
            let (mut next, mut went_badly) = (0, false);
            loop {
                let open = (next..count).filter(|&index| is_open[index]).take(CHUNK);
                let mut chunk: Vec<_> =
                    open.map(|index| Pending { index, frame: frame(index) }).collect();
                let Some(last) = chunk.last() else { break };
                next = last.index + 1;
                if round > 0 || went_badly {
                    self.await_quiet(probe)?;
                }
                probe.random.shuffle(&mut chunk);
                let mut done = Vec::new();
                let mut named = self.name(probe, &chunk, effort, &mut done)?;
                readable -= done.len();
                // One page can slow another of any colour, every time. So no set is trusted alone.
                named = self.check(probe, &named, |colour| &colour.checking, effort)?;
                named = self.check(probe, &named, |colour| &colour.naming, effort)?;
                for (colour, frames) in named.iter().enumerate() {
                    frames.iter().for_each(|frame| colours[frame.index] = colour as u8);
                    done.extend(frames.iter().map(|frame| frame.index));
                }
                done.iter().for_each(|&index| is_open[index] = false);
                went_badly = 2 * done.len() < chunk.len();
                settled += done.len();
                progress(settled);
            }
            if round + 1 >= PASSES.len() && count - before >= 32 + 20 * (settled - before) {
                break;
            }
        }
        Ok(Classified { colours, readable })
    }
}
