// SPDX-License-Identifier: GPL-2.0-only
//! Finds free frames in a [`FrameIndex`].

use super::filed::{Filed, Tier};
use super::FrameIndex;
use crate::bitmap::ones;
use crate::index::End;
use crate::{Class, Filter, Found, MigrateType, Order, Orders, Placement};

/// A search gives up on a class after this many frames that do not suit it, which bounds the time
/// under the lock. Any frame suits a search for a single page in a block of any order.
const CANDIDATES: usize = 16;

/// What a search is for.
#[derive(Clone, Copy)]
struct Query<'a> {
    migratetype: MigrateType,
    /// A bit for each order of block that will do.
    orders: u64,
    want: Order,
    filter: Filter<'a>,
}

impl<'a> Query<'a> {
    #[inline(always)]
    fn new(migratetype: MigrateType, orders: Orders, want: Order, filter: Filter<'a>) -> Query<'a> {
        let orders = orders.bits() & !Order::PAGE.until(want).bits();
        Query {
            migratetype,
            orders,
            want,
            filter,
        }
    }
}

impl FrameIndex {
    /// The tiers that can have a suitable block, in the order in which they are used.
    #[inline(always)]
    fn tiers(&self, query: &Query<'_>) -> impl Iterator<Item = Tier> {
        let small = Order::PAGE.until(self.frames.pageblock).bits();
        let partial = (query.orders & small != 0).then_some(Tier::Partial);
        partial
            .into_iter()
            .chain((query.orders & !small != 0).then_some(Tier::Whole))
    }

    /// The free block around a place, if it suits.
    #[inline(always)]
    fn found(&self, query: &Query<'_>, place: usize) -> Option<Found> {
        let mut orders = Order::PAGE.through(self.frames.window);
        let order = orders.find(|&order| self.heads.get(self.head(place, order)))?;
        let frame = self.frames.at(place).align_down(query.want);
        let suits = query.orders >> order.index() & 1 != 0
            && (query.want == Order::PAGE || query.filter.accepts(frame, query.want));
        suits.then_some(Found {
            block: frame.align_down(order),
            order,
            frame,
        })
    }

    /// A suitable frame of this class in one tier, from one end of the zone.
    #[inline(never)]
    fn scan(
        &self,
        filed: &Filed,
        query: &Query<'_>,
        class: Class,
        tier: Tier,
        end: End,
    ) -> Option<Found> {
        let mut left = CANDIDATES;
        for pageblock in filed.pageblocks(query.migratetype, class, tier, end) {
            for word in self.frames.words_of(pageblock) {
                for bit in ones(self.frames.free_of(query.migratetype, word, class)) {
                    if let Some(found) = self.found(query, word << 6 | bit) {
                        return Some(found);
                    }
                    left = left.checked_sub(1)?;
                }
            }
        }
        None
    }

    /// The same from anywhere, which is most often where the last one was.
    #[inline(always)]
    fn find_in(&self, filed: &Filed, query: &Query<'_>, class: Class, tier: Tier) -> Option<Found> {
        let migratetype = query.migratetype;
        if filed.pages(migratetype, class) == 0 {
            return None;
        }
        let word = filed.hint(migratetype, class);
        let hinted = || {
            let bit = ones(self.frames.free_of(migratetype, word, class)).next()?;
            self.found(query, word << 6 | bit)
        };
        let is_in_tier = filed.tier(migratetype, self.frames.pageblock_of(word)) == tier;
        (is_in_tier.then(hinted).flatten())
            .or_else(|| self.scan(filed, query, class, tier, End::Lowest))
    }

    #[inline(never)]
    pub(crate) fn find_class(
        &self,
        migratetype: MigrateType,
        orders: Orders,
        want: Order,
        class: Class,
    ) -> Option<Found> {
        let query = Query::new(migratetype, orders, want, Filter::default());
        self.with_filed(|filed| {
            (self.tiers(&query)).find_map(|tier| self.find_in(filed, &query, class, tier))
        })
    }

    #[inline(never)]
    pub(crate) fn find_any(
        &self,
        migratetype: MigrateType,
        orders: Orders,
        want: Order,
        filter: Filter<'_>,
    ) -> Option<Found> {
        if self.free_pages(migratetype) == 0 {
            return None;
        }
        let query = Query::new(migratetype, orders, want, filter);
        self.with_filed(|filed| {
            let (next, count) = (usize::from(filed.next_class), self.capacities.len());
            let (class, found) = self.tiers(&query).find_map(|tier| {
                let mut classes = self
                    .classes(filter, next..count)
                    .chain(self.classes(filter, 0..next));
                classes.find_map(|class| Some((class, self.find_in(filed, &query, class, tier)?)))
            })?;
            filed.next_class = class.0.wrapping_add(1);
            Some(found)
        })
    }

    #[inline(never)]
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
        let orders = Order(1).through(found.order.min(longest));
        let order = orders
            .take_while(|&order| placement.contains(found.frame, order))
            .last();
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
        let query = Query::new(migratetype, orders, want, filter);
        let among = class.map_or(0..self.capacities.len(), |it| {
            it.0.into()..usize::from(it.0) + 1
        });
        self.with_filed(|filed| {
            let stocked =
                (self.classes(filter, among)).filter(|&class| filed.pages(migratetype, class) > 0);
            let searches =
                stocked.flat_map(|class| self.tiers(&query).map(move |tier| (class, tier)));
            let all = searches
                .filter_map(|(class, tier)| self.scan(filed, &query, class, tier, End::Highest));
            all.take(CANDIDATES).max_by_key(|found| found.frame)
        })
    }
}
