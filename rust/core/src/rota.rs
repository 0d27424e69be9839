// SPDX-License-Identifier: GPL-2.0-only
//! The order in which a placement's classes are dealt out to successive pages.
//!
//! A *lane* is one of the bins or colours that the pages go round, and a *round* has a page in each.
//! Where that can be done a small block at a time, the turns come in *runs* that one block serves, so
//! that the allocator needs the zone's lock only once for each.

use core::num::NonZeroUsize;

use crate::{sort_by, Class, Dimension, Layout, OutOfMemory, Set, Table};

/// How successive pages are dealt out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    /// Not at all: the smallest free block is used up first.
    Packed,
    /// One to each bin or colour in every round. Each round starts somewhere else, so that buffers
    /// that are touched in step do not end up in one bin each.
    Even(Dimension),
    /// One to each colour, in ascending order.
    InTurn,
}

/// Turns that one aligned block serves. The default is a single page.
///
/// # Invariants
///
/// `steps` has each number from 1 to `(1 << order) - 1` once, and nothing else.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Run {
    order: usize,
    steps: u64,
}

impl Run {
    const LONGEST: usize = 4;

    /// The frames of a block of this order, a lane at a time, unless that would upset the rounds.
    fn across(layout: &Layout, order: usize, dimension: Dimension, lanes: usize) -> Option<Run> {
        let lane = |offset: usize| layout.values(Class(layout.position(offset).class))[dimension];
        let own = (0..1 << order).map(lane).collect::<Set>().len();
        let offsets = &mut core::array::from_fn::<usize, 16, _>(|offset| offset)[..1 << order];
        let round =
            |offset: usize| (0..offset).filter(|&other| lane(other) == lane(offset)).count();
        sort_by(offsets, |&offset| (round(offset), offset));
        let steps = offsets[1..].iter().rev().fold(0, |steps, &offset| steps << 4 | offset as u64);
        (own == 1 << order || own == lanes).then_some(Run { order, steps })
    }

    /// The block's order.
    #[inline]
    pub fn order(self) -> usize {
        self.order
    }

    /// Four bits for each turn after the first, lowest first: see [`Run::step`].
    #[inline]
    pub fn steps(self) -> u64 {
        self.steps
    }

    /// What the turn at this place in the run XORs into the first frame.
    pub fn step(self, place: usize) -> usize {
        ((self.steps << 4) >> (4 * place) & 0xf) as usize
    }
}

/// The class of each turn, unless pages are packed. It repeats.
#[derive(Default)]
pub(crate) struct Rota {
    classes: Table<Class>,
    run: Run,
}

impl Rota {
    /// Enough turns for the rounds' starting points to look random.
    const TURNS: usize = 512;

    /// Deals out `classes`. Every block up to order `whole` that has one of them has only such.
    pub(crate) fn new(
        layout: &Layout,
        classes: &[Class],
        spread: Spread,
        whole: usize,
    ) -> Result<Rota, OutOfMemory> {
        let (dimension, longest) = match spread {
            Spread::Packed => return Ok(Rota::default()),
            Spread::Even(dimension) => (dimension, whole.min(Run::LONGEST)),
            Spread::InTurn => (Dimension::Color, 0),
        };
        let lane = |class: Class| layout.values(class)[dimension];
        let count = classes.iter().map(|&class| lane(class)).collect::<Set>().len();
        let run =
            (1..=longest).rev().find_map(|order| Run::across(layout, order, dimension, count));
        let run = run.unwrap_or_default();
        let size = 1 << run.order;

        // A block stands in the lowest of its lanes. Successive rounds take that lane's in order.
        let shift = |class: Class, offset: usize| Class(class.0 ^ layout.position(offset).class);
        let lowest = |class: Class| (0..size).map(|offset| lane(shift(class, offset))).min();
        let blocks = classes.iter().filter(|class| class.0 % (1 << layout.depth(run.order)) == 0);
        let mut blocks = Table::collect(blocks.map(|&class| (lowest(class), class)))?;
        sort_by(&mut blocks, |&(lane, class)| (lane, class.0));
        let lanes = Table::collect(blocks.chunk_by(|a, b| a.0 == b.0))?;
        let Some(count) = NonZeroUsize::new(lanes.len()) else { return Ok(Rota::default()) };
        let cycle = size * lanes.len() * lanes.iter().map(|lane| lane.len()).max().unwrap_or(0);
        let classes =
            Table::charged(Rota::TURNS.checked_next_multiple_of(cycle).unwrap_or(0), |turn| {
                let (block, round) = (turn >> run.order, (turn >> run.order) / count);
                let phase = ((round as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize;
                let lane =
                    lanes[(block + if spread == Spread::InTurn { 0 } else { phase }) % count];
                let first = lane[round.checked_rem(lane.len()).unwrap_or(0)].1;
                shift(first, ((phase >> 16) % size) ^ run.step(turn % size))
            })?;
        Ok(Rota { classes, run })
    }

    #[inline]
    pub(crate) fn class_at(&self, turn: usize) -> Option<Class> {
        self.classes.get(turn.checked_rem(self.classes.len())?).copied()
    }

    #[inline]
    pub(crate) fn run_at(&self, turn: usize) -> Run {
        if turn.trailing_zeros() as usize >= self.run.order {
            self.run
        } else {
            Run::default()
        }
    }
}
