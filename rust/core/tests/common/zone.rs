// SPDX-License-Identifier: GPL-2.0-only
//! A zone with random free blocks, and its index.

use std::ops::Range;

use pagewright_core::*;
use proptest::prelude::*;

use super::*;

/// A zone that starts and ends inside a window, and has a hole.
pub const SPAN: PfnRange = Pfn(40).until(Pfn(1000));
pub const HOLE: PfnRange = Pfn(320).until(Pfn(416));

pub fn any_frame() -> impl Strategy<Value = Pfn> {
    (SPAN.start.0..SPAN.end.0).prop_map(Pfn)
}

pub fn any_order(orders: Range<u32>) -> impl Strategy<Value = Order> {
    orders.prop_map(Order)
}

pub type Block = (MigrateType, Order, Pfn);

pub struct Zone {
    pub maps: Pair<AddressMap>,
    pub layout: Shared<Layout>,
    pub present: PresentClasses,
    pub index: Index,
    pub free: Vec<Block>,
}

impl Zone {
    /// Offers a block for each of `seeds`, and takes every third away again.
    pub fn new(maps: [AddressMap; 2], seeds: &[(usize, Order, Pfn)]) -> Zone {
        let layout = share(Layout::new(Pair(maps), SMALL).unwrap()).unwrap();
        let has_memory = |pfn: Pfn| !HOLE.contains(pfn);
        let present =
            PresentClasses::new(&layout, layout.windows(SPAN).filter(|&pfn| has_memory(pfn)))
                .unwrap();
        let (mut index, mut free) = (
            Index::new(&layout, SPAN, Order(4), has_memory).unwrap(),
            Vec::<Block>::new(),
        );
        for (i, &(migratetype, order, pfn)) in seeds.iter().enumerate() {
            let (migratetype, pfn) = (MigrateType::ALL[migratetype], pfn.align_down(order));
            let overlaps =
                |&(_, o, p): &Block| p.align_down(o.max(order)) == pfn.align_down(o.max(order));
            if pfn >= SPAN.start
                && pfn + order.pages() <= SPAN.end
                && has_memory(pfn)
                && !free.iter().any(overlaps)
            {
                // The hooks can report the removal of a block that a new index has not seen yet.
                index.remove(migratetype, order, pfn);
                index.insert(migratetype, order, pfn);
                free.push((migratetype, order, pfn));
            }
            if i % 3 == 2 && !free.is_empty() {
                let (migratetype, order, pfn) = free.swap_remove(pfn.0 % free.len());
                index.remove(migratetype, order, pfn);
            }
        }
        Zone {
            maps: Pair(maps),
            layout,
            present,
            index,
            free,
        }
    }

    pub fn placement(&self, [bins, colors]: [u16; 2], spread: Spread) -> Placement {
        Placement::new(
            &self.layout,
            &self.present,
            Pair([set_of(bins), set_of(colors)]),
            spread,
        )
        .unwrap()
    }

    pub fn values(&self, pfn: Pfn) -> Pair<usize> {
        Pair::build(|d| value(&self.maps[d], pfn))
    }

    pub fn accepts(&self, filter: Filter, pfn: Pfn, order: Order) -> bool {
        pfn.block(order).iter().all(|pfn| {
            let allows = |placement: &Placement| placement.frames().allows(self.values(pfn));
            filter.within.map_or(true, allows) && !filter.avoid.is_some_and(allows)
        })
    }

    /// Every acceptable part of order `want` of every free block of this migratetype.
    pub fn parts(&self, migratetype: MigrateType, want: Order, filter: Filter) -> Vec<Found> {
        let blocks = self
            .free
            .iter()
            .filter(|block| block.0 == migratetype && block.1 >= want);
        let parts = blocks.flat_map(|&(_, order, block)| {
            block.block(order).blocks(want).map(move |frame| Found {
                block,
                order,
                frame,
            })
        });
        parts
            .filter(|part| self.accepts(filter, part.frame, want))
            .collect()
    }

    pub fn validate(&self) -> Result<(), Mismatch> {
        let blocks = |migratetype, order| {
            self.free
                .iter()
                .filter(move |b| (b.0, b.1) == (migratetype, order))
                .map(|b| b.2)
        };
        self.index.validate(blocks)
    }
}

impl std::fmt::Debug for Zone {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{:?} {:?}", self.maps, self.free)
    }
}

pub fn any_zone() -> impl Strategy<Value = Zone> {
    let order = prop_oneof![3 => any_order(0..2), 1 => any_order(0..6)];
    let seeds = prop::collection::vec((0..4usize, order, any_frame()), 0..250);
    ([any_map(), any_map()], seeds).prop_map(|(maps, seeds)| Zone::new(maps, &seeds))
}

pub fn any_sets() -> impl Strategy<Value = [u16; 2]> {
    [0; 2].map(|_| {
        prop_oneof![
            Just(!0),
            any::<u16>(),
            any::<[u16; 2]>().prop_map(|[a, b]| a | b)
        ]
    })
}

pub fn frames_with_memory() -> impl Iterator<Item = Pfn> {
    SPAN.iter().filter(|&pfn| !HOLE.contains(pfn))
}
