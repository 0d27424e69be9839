// SPDX-License-Identifier: GPL-2.0-only
//! The order in which a placement's classes are dealt out to successive pages.
//!
//! A *lane* is one of the bins or colours that the pages go round, and a *round* has a page in each.
//! Where that can be done a small block at a time, the turns come in *runs* that one block serves, so
//! that the allocator has to search only once for each.

use core::num::NonZeroUsize;

use crate::{sort_by, Class, Dimension, Layout, Order, OutOfMemory, Pfn, Set, Table};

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
    order: Order,
    steps: u64,
}

const _: () = assert!(Run::MAX_ORDER.pages() * Run::STEP_BITS <= u64::BITS as usize);

impl Run {
    /// The order of the longest run. A step has this many bits, and all of them fit in 64.
    pub const MAX_ORDER: Order = Order(include!("run_order.in"));
    const STEP_BITS: usize = Run::MAX_ORDER.index();
    const ASCENDING: u64 = {
        let (mut steps, mut step) = (0, Run::MAX_ORDER.pages() as u64);
        while step > 1 {
            step -= 1;
            steps = steps << Run::STEP_BITS | step;
        }
        steps
    };

    /// The frames of a block of this order, a lane at a time, unless that would upset the rounds.
    fn across(layout: &Layout, order: Order, dimension: Dimension, lanes: usize) -> Option<Run> {
        let lane =
            |offset: usize| layout.values(Class(layout.position(Pfn(offset)).class))[dimension];
        let own = (0..order.pages()).map(lane).collect::<Set>().len();
        let offsets =
            &mut core::array::from_fn::<usize, { Run::MAX_ORDER.pages() }, _>(|offset| offset)
                [..order.pages()];
        let round = |offset: usize| {
            (0..offset)
                .filter(|&other| lane(other) == lane(offset))
                .count()
        };
        sort_by(offsets, |&offset| (round(offset), offset));
        let steps = offsets[1..]
            .iter()
            .rev()
            .fold(0, |steps, &offset| steps << Run::STEP_BITS | offset as u64);
        (own == order.pages() || own == lanes).then_some(Run { order, steps })
    }

    /// The frames of a block of this order, or of the longest run, in no particular order of lanes.
    #[inline]
    pub fn whole(order: Order) -> Run {
        let order = order.min(Run::MAX_ORDER);
        let mask = !(!0 << (Run::STEP_BITS * (order.pages() - 1)));
        Run {
            order,
            steps: Run::ASCENDING & mask,
        }
    }

    /// The block's order.
    #[inline]
    pub fn order(self) -> Order {
        self.order
    }

    /// The [`Run::step`] of each turn after the first, packed from the lowest bits up.
    #[inline]
    pub fn steps(self) -> u64 {
        self.steps
    }

    /// What the turn at this place in the run XORs into the first frame.
    pub fn step(self, place: usize) -> usize {
        ((self.steps << Run::STEP_BITS) >> (Run::STEP_BITS * place)) as usize
            & Run::MAX_ORDER.bits().mask()
    }
}

/// The class of each turn, unless pages are packed. It repeats.
#[derive(Default)]
pub(crate) struct Rotation {
    classes: Table<Class>,
    run: Run,
    /// The number of lanes.
    pub(crate) lanes: usize,
}

impl Rotation {
    /// Enough turns for the rounds' starting points to look random.
    const TURNS: usize = 512;

    /// Deals out `classes`. Every block up to order `whole` that has one of them has only such.
    pub(crate) fn new(
        layout: &Layout,
        classes: &[Class],
        spread: Spread,
        whole: Order,
    ) -> Result<Rotation, OutOfMemory> {
        let (dimension, longest) = match spread {
            Spread::Packed => return Ok(Rotation::default()),
            Spread::Even(dimension) => (dimension, whole.min(Run::MAX_ORDER)),
            Spread::InTurn => (Dimension::Color, Order::PAGE),
        };
        let lane = |class: Class| layout.values(class)[dimension];
        let all_lanes = classes
            .iter()
            .map(|&class| lane(class))
            .collect::<Set>()
            .len();
        let run = Order(1)
            .through(longest)
            .rev()
            .find_map(|order| Run::across(layout, order, dimension, all_lanes));
        let run = run.unwrap_or_default();
        let size = run.order.pages();

        // A block stands in the lowest of its lanes. Successive rounds take that lane's in order.
        let shift =
            |class: Class, offset: usize| Class(class.0 ^ layout.position(Pfn(offset)).class);
        let lowest = |class: Class| (0..size).map(|offset| lane(shift(class, offset))).min();
        let blocks = classes
            .iter()
            .filter(|class| usize::from(class.0) & layout.depth(run.order).mask() == 0);
        let mut blocks = Table::collect(blocks.map(|&class| (lowest(class), class)))?;
        sort_by(&mut blocks, |&(lane, class)| (lane, class.0));
        let lanes = Table::collect(blocks.chunk_by(|a, b| a.0 == b.0))?;
        let Some(count) = NonZeroUsize::new(lanes.len()) else {
            return Ok(Rotation::default());
        };
        let cycle = size * lanes.len() * lanes.iter().map(|lane| lane.len()).max().unwrap_or(0);
        let classes = Table::charged(
            Rotation::TURNS.checked_next_multiple_of(cycle).unwrap_or(0),
            |turn| {
                let (block, round) = (turn >> run.order.bits(), (turn >> run.order.bits()) / count);
                let phase = ((round as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize;
                let lane =
                    lanes[(block + if spread == Spread::InTurn { 0 } else { phase }) % count];
                let first = lane[round.checked_rem(lane.len()).unwrap_or(0)].1;
                shift(first, ((phase >> 16) % size) ^ run.step(turn % size))
            },
        )?;
        Ok(Rotation {
            classes,
            run,
            lanes: all_lanes,
        })
    }

    #[inline]
    pub(crate) fn class_at(&self, turn: usize) -> Option<Class> {
        self.classes
            .get(turn.checked_rem(self.classes.len())?)
            .copied()
    }

    #[inline]
    pub(crate) fn run_at(&self, turn: usize) -> Run {
        if turn.trailing_zeros() >= self.run.order.0 {
            self.run
        } else {
            Run::default()
        }
    }
}
