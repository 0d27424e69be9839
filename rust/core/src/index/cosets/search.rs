// SPDX-License-Identifier: GPL-2.0-only
//! Finds free blocks in an [`CosetIndex`].

use super::{list_slot, Cell, CosetIndex, List, LISTS, NONE};
use crate::bitmap::ones;
use crate::index::End;
use crate::{Bits, Class, Filter, Found, MigrateType, Order, Orders, Pfn, Placement};

/// A search gives up on an order after this many cosets, which bounds the time under the lock.
const CANDIDATES: usize = 64;

impl CosetIndex {
    /// The newest block of a list, if it is in the same coset as `class`.
    #[inline(always)]
    fn newest(&self, slot: usize, list: &List, class: Class) -> Option<Pfn> {
        let block = self.newest[slot % LISTS];
        (block != NONE && Class(self.class(block)?.0 ^ class.0).coset(list.depth) == 0)
            .then_some(block)
    }

    /// The block of this coset in [`List::others`] that is in the lowest or the highest window.
    #[inline(never)]
    fn other(&self, list: &List, order: Order, coset: usize, end: End) -> Option<Pfn> {
        let class = coset << list.depth;
        let high = class >> self.layout.window_depth();
        let (first, past) = (
            *self.slot_starts.get(high)?,
            *self.slot_starts.get(high + 1)?,
        );
        let keys = self.key(list, coset, first)..self.key(list, coset, past);
        let key = match end {
            End::Highest => list.others.at_or_below(keys.end.checked_sub(1)?),
            End::Lowest => list.others.at_or_above(keys.start),
        };
        let key = key.filter(|key| keys.contains(key))? - keys.start;
        let rest_bits = list.rest_bits;
        let window = *self.slots.get(first.wrapping_add(key >> rest_bits))?;
        let rest = (key & rest_bits.mask()) << (order.bits() - list.depth);
        let class = class ^ usize::from(self.locate(window)?.0 .0);
        let offset = self
            .layout
            .offset(class << self.layout.rest_bits(Order::PAGE) | rest);
        Some((window + offset).align_down(order))
    }

    /// The part of order `want` that has `class` in it, in a free block of order `order`.
    #[inline]
    fn part(&self, block: Pfn, order: Order, want: Order, class: Class) -> Option<Found> {
        let mut frame = block;
        if order > want {
            let difference = usize::from(class.0 ^ self.class(block)?.0);
            let offset = self
                .layout
                .offset(difference << self.lists.first()?.rest_bits);
            frame = (block + offset).align_down(want);
        }
        Some(Found {
            block,
            order,
            frame,
        })
    }

    #[inline(always)]
    pub(crate) fn find_class(
        &self,
        migratetype: MigrateType,
        orders: Orders,
        want: Order,
        class: Class,
    ) -> Option<Found> {
        for order in self.stocked(migratetype, orders) {
            let list = self.lists.get(list_slot(migratetype, order))?;
            if let Some(block) = self.newest(list_slot(migratetype, order), list, class) {
                return self.part(block, order, want, class);
            }
            let coset = class.coset(list.depth);
            let block = match *list.cells.get(coset)? {
                Cell {
                    hot: NONE,
                    others: 0,
                } => continue,
                Cell { hot: NONE, .. } => self.other(list, order, coset, End::Lowest)?,
                Cell { hot, .. } => hot,
            };
            return self.part(block, order, want, class);
        }
        None
    }

    /// For each coset that has a free block of this order with an acceptable part of order `want`,
    /// a class in that part.
    fn candidates<'a>(
        &'a self,
        slot: usize,
        list: &'a List,
        want: Order,
        filter: Filter<'a>,
    ) -> impl Iterator<Item = Class> + 'a {
        let inner = self.layout.depth(want);
        let words = list
            .occupied
            .words()
            .iter()
            .enumerate()
            .filter(|(_, &word)| word != 0);
        let filed = words.flat_map(move |(i, word)| {
            ones(word & filter.word(inner, list.depth, i)).map(move |bit| i * 64 + bit)
        });
        self.class_of(self.newest[slot % LISTS])
            .map(|class| class.coset(list.depth))
            .into_iter()
            .chain(filed.take(CANDIDATES))
            .filter_map(move |coset| filter.descend(inner, list.depth, coset))
    }

    pub(crate) fn find_any(
        &self,
        migratetype: MigrateType,
        orders: Orders,
        want: Order,
        filter: Filter<'_>,
    ) -> Option<Found> {
        let inner = self.layout.depth(want);
        self.stocked(migratetype, orders)
            .filter(|&order| self.may_serve(migratetype, order, inner, filter))
            .find_map(|order| self.find_in(migratetype, order, want, filter))
    }

    /// Those of `orders` whose lists may have a block, the smallest first.
    #[inline(always)]
    pub(crate) fn stocked(
        &self,
        migratetype: MigrateType,
        orders: Orders,
    ) -> impl Iterator<Item = Order> {
        let bits = u64::from(self.stocked[migratetype as usize].get()) & orders.bits();
        ones(bits).map(|order| Order(order as u32))
    }

    /// Whether a list may have a block with an acceptable coset of depth `inner` in it. Most lists of
    /// a full zone have none, so this is quicker than a search.
    #[inline(always)]
    pub(crate) fn may_serve(
        &self,
        migratetype: MigrateType,
        order: Order,
        inner: Bits,
        filter: Filter<'_>,
    ) -> bool {
        let slot = list_slot(migratetype, order);
        let Some(list) = self.lists.get(slot) else {
            return false;
        };
        let (newest, words) = (self.newest[slot % LISTS], list.occupied.words());
        if newest == NONE && words.iter().all(|&word| word == 0) {
            let stocked = &self.stocked[migratetype as usize];
            stocked.set(stocked.get() & !(1 << order.index()));
            return false;
        }
        let serves =
            |i: usize, word: u64| word != 0 && word & filter.word(inner, list.depth, i) != 0;
        let coset = self.class_of(newest).map(|class| class.coset(list.depth));
        coset.is_some_and(|coset| serves(coset / 64, 1 << (coset % 64)))
            || words.iter().enumerate().any(|(i, &word)| serves(i, word))
    }

    #[inline(never)]
    fn find_in(
        &self,
        migratetype: MigrateType,
        order: Order,
        want: Order,
        filter: Filter<'_>,
    ) -> Option<Found> {
        let slot = list_slot(migratetype, order);
        let mut classes = self.candidates(slot, self.lists.get(slot)?, want, filter);
        self.find_class(migratetype, order.through(order), want, classes.next()?)
    }

    pub(crate) fn find_run(
        &self,
        migratetype: MigrateType,
        placement: &Placement,
        longest: Order,
    ) -> Option<(Found, Order)> {
        let found = self.find_any(
            migratetype,
            Orders::ALL,
            Order::PAGE,
            Filter::within(placement),
        )?;
        let class = self.class(found.frame)?;
        let mut orders = Order(1).through(found.order.min(longest)).rev();
        let order = orders.find(|&order| placement.allows(class, order));
        Some((found, order.unwrap_or(Order::PAGE)))
    }

    pub(crate) fn find_highest(
        &self,
        migratetype: MigrateType,
        orders: Orders,
        want: Order,
        class: Option<Class>,
        filter: Filter<'_>,
    ) -> Option<Found> {
        let highest = |list: &List, order: Order, class: Class| {
            let coset = class.coset(list.depth);
            let hot = Some(list.cells.get(coset)?.hot).filter(|&hot| hot != NONE);
            let newest = self.newest(list_slot(migratetype, order), list, class);
            self.part(
                newest
                    .max(hot)
                    .max(self.other(list, order, coset, End::Highest))?,
                order,
                want,
                class,
            )
        };
        let per_order = orders.filter_map(|order| {
            let list = self.lists.get(list_slot(migratetype, order))?;
            let Some(class) = class else {
                let all = self.candidates(list_slot(migratetype, order), list, want, filter);
                return all
                    .filter_map(|class| highest(list, order, class))
                    .max_by_key(|f| f.frame);
            };
            highest(list, order, class)
        });
        per_order.max_by_key(|found| found.frame)
    }
}
