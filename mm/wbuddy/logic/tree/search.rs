// SPDX-License-Identifier: GPL-2.0-only
//! Finds the least and the most worn blocks in a [`Tree`].

use core::ops::Range;

use pagewright_core::bitmap::ones;
use pagewright_core::{Class, Filter, MigrateType, Order, Pfn};

use super::super::minima::{Node, EMPTY};
use super::{First, Ranking, Spot, Tree};

impl Tree<'_> {
    /// The first block of a ranking among the cosets in `runs`.
    fn search(
        &self,
        ranking: &Ranking,
        migratetype: MigrateType,
        runs: impl Iterator<Item = Range<usize>>,
    ) -> Option<Spot> {
        let (minima, mut best) = (&ranking.minima[migratetype as usize], None::<Node>);
        for cosets in runs {
            let bound = best.map_or(EMPTY, |node| node.value);
            if bound == minima.root() {
                break;
            }
            best = minima
                .least(
                    ranking.start(cosets.start)..ranking.start(cosets.end),
                    bound,
                )
                .or(best);
        }
        let leaf = minima.descend(best?)?;
        let coset = ranking
            .starts
            .partition_point(|&start| start as usize <= leaf)
            .checked_sub(1)?;
        // The second search is for a count that a driver has raised and is about to report.
        let blocks = || self.leaf_blocks(ranking, migratetype, coset, leaf);
        let first = blocks().find(|spot| ranking.key(spot.wear) <= minima.leaf(leaf));
        first.or_else(|| blocks().min_by_key(|spot| ranking.key(spot.wear)))
    }

    /// The runs of a ranking's cosets that have an acceptable part of order `want`.
    fn runs<'b>(
        &self,
        ranking: &Ranking,
        want: Order,
        filter: Filter<'b>,
    ) -> impl Iterator<Item = Range<usize>> + 'b {
        let (inner, outer) = (self.layout.depth(want), ranking.depth);
        let (mut count, mut filter, mut end) = (ranking.cosets, filter, 0);
        if self.layout.has_table() && ranking.order > Order::PAGE {
            // Any such block may have an acceptable frame, and none is known to be acceptable whole.
            let accepts_all = filter.within.or(filter.avoid).is_none();
            (count, filter) = (
                usize::from(accepts_all || want == Order::PAGE),
                Filter::default(),
            );
        }
        let next = move |from: usize, flip: u64| {
            let in_word = |word: usize| {
                let skipped = if word == from / 64 { from % 64 } else { 0 };
                let bits = (filter.word(inner, outer, word) ^ flip) & !0 << skipped;
                Some(word * 64 + ones(bits).next()?)
            };
            (from / 64..count.div_ceil(64))
                .find_map(in_word)
                .map_or(count, |at| at.min(count))
        };
        core::iter::from_fn(move || {
            let start = next(end, 0);
            end = next(start, !0);
            (start < count).then_some(start..end)
        })
    }

    fn ranking(&self, order: Order) -> Option<&Ranking> {
        self.rankings
            .get(order.index())
            .filter(|ranking| ranking.first == First::LeastWorn)
    }

    /// The least wear of any free block of this order.
    pub fn floor(&self, migratetype: MigrateType, order: Order) -> Option<u32> {
        Some(self.ranking(order)?.minima[migratetype as usize].root()).filter(|&key| key != EMPTY)
    }

    /// The least-worn free block of this order that has an acceptable part of order `want`.
    pub fn least(
        &self,
        migratetype: MigrateType,
        order: Order,
        want: Order,
        filter: Filter<'_>,
    ) -> Option<Spot> {
        let ranking = self.ranking(order)?;
        self.search(ranking, migratetype, self.runs(ranking, want, filter))
    }

    /// The least-worn free block of this order that has `class` in it.
    pub fn least_of_class(
        &self,
        migratetype: MigrateType,
        order: Order,
        class: Class,
    ) -> Option<Spot> {
        let ranking = self
            .ranking(order)
            .filter(|_| order == Order::PAGE || !self.layout.has_table())?;
        let coset = class.coset(ranking.depth);
        self.search(ranking, migratetype, core::iter::once(coset..coset + 1))
    }

    /// The most worn free movable frame that is acceptable.
    pub fn most(&self, filter: Filter<'_>) -> Option<Spot> {
        let ranking = self.rankings.last()?;
        self.search(
            ranking,
            MigrateType::Movable,
            self.runs(ranking, Order::PAGE, filter),
        )
    }

    /// The acceptable free blocks of order `want` in the block of this order around `from`. They
    /// start at `from` and wrap round, and with `class` they are only those that have it in them.
    pub fn parts<'b>(
        &'b self,
        migratetype: MigrateType,
        (from, order): (Pfn, Order),
        want: Order,
        (filter, class): (Filter<'b>, Option<Class>),
    ) -> impl Iterator<Item = Spot> + 'b {
        let (slot, from) = self.locate(from).unwrap_or((usize::MAX, 0));
        let (within, depth) = (order.bits().mask(), self.layout.depth(want));
        let window = self.slots.get(slot);
        let count = if window.is_some() {
            order.pages() >> want.bits()
        } else {
            0
        };
        (0..count).filter_map(move |step| {
            let offset =
                (from & !within | (from + (step << want.bits())) & within) & !want.bits().mask();
            let pfn = window?.first + offset;
            let coset = match self.layout.has_table() {
                true => self.layout.class_of(pfn).coset(depth),
                false => Class(window?.class ^ self.layout.position(pfn).class).coset(depth),
            };
            let accepted = match class {
                _ if self.layout.has_table() && want > Order::PAGE => filter.accepts(pfn, want),
                Some(class) => class.coset(depth) == coset,
                None => filter.word(depth, depth, coset / 64) >> (coset % 64) & 1 != 0,
            };
            accepted.then(|| self.free_block(migratetype, want, slot, offset))?
        })
    }
}
