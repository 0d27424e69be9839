// SPDX-License-Identifier: GPL-2.0-only
//! The layout, the placements and the index, against a search of every frame.

mod common;

use std::ops::Range;

use common::*;
use pagewright_core::pick::{compaction_target, pick, Search, ZoneRequest};
use pagewright_core::*;
use proptest::prelude::*;

/// A zone that starts and ends inside a window, and has a hole.
const SPAN: PfnRange = Pfn(40).until(Pfn(1000));
const HOLE: PfnRange = Pfn(320).until(Pfn(416));

fn any_frame() -> impl Strategy<Value = Pfn> {
    (SPAN.start.0..SPAN.end.0).prop_map(Pfn)
}

fn any_order(orders: Range<u32>) -> impl Strategy<Value = Order> {
    orders.prop_map(Order)
}

/// A request for a movable page in a zone whose pageblocks have 16.
const REQUEST: ZoneRequest = ZoneRequest {
    order: Order::PAGE,
    migratetype: MigrateType::Movable,
    may_claim: true,
    may_steal: true,
    pageblock_order: Order(4),
    managed: 1000,
    free: 1000,
    free_cma: 0,
};

type Block = (MigrateType, Order, Pfn);

struct Zone {
    maps: Pair<AddressMap>,
    layout: Shared<Layout>,
    present: PresentClasses,
    index: Index,
    free: Vec<Block>,
}

impl Zone {
    /// Offers a block for each of `seeds`, and takes every third away again.
    fn new(maps: [AddressMap; 2], seeds: &[(usize, Order, Pfn)]) -> Zone {
        let layout = share(Layout::new(Pair(maps), SMALL).unwrap()).unwrap();
        let has_memory = |pfn: Pfn| !HOLE.contains(pfn);
        let present =
            PresentClasses::new(&layout, layout.windows(SPAN).filter(|&pfn| has_memory(pfn)))
                .unwrap();
        let (mut index, mut free) = (
            Index::new(&layout, SPAN, has_memory).unwrap(),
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

    fn placement(&self, [bins, colors]: [u16; 2], spread: Spread) -> Placement {
        Placement::new(
            &self.layout,
            &self.present,
            Pair([set_of(bins), set_of(colors)]),
            spread,
        )
        .unwrap()
    }

    fn values(&self, pfn: Pfn) -> Pair<usize> {
        Pair::build(|d| value(&self.maps[d], pfn))
    }

    fn accepts(&self, filter: Filter, pfn: Pfn, order: Order) -> bool {
        pfn.block(order).iter().all(|pfn| {
            let allows = |placement: &Placement| placement.frames().allows(self.values(pfn));
            filter.within.map_or(true, allows) && !filter.avoid.is_some_and(allows)
        })
    }

    /// Every acceptable part of order `want` of every free block of this migratetype.
    fn parts(&self, migratetype: MigrateType, want: Order, filter: Filter) -> Vec<Found> {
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

    fn validate(&self) -> Result<(), Mismatch> {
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

fn any_zone() -> impl Strategy<Value = Zone> {
    let order = prop_oneof![3 => any_order(0..2), 1 => any_order(0..6)];
    let seeds = prop::collection::vec((0..4usize, order, any_frame()), 0..250);
    ([any_map(), any_map()], seeds).prop_map(|(maps, seeds)| Zone::new(maps, &seeds))
}

fn any_sets() -> impl Strategy<Value = [u16; 2]> {
    [0; 2].map(|_| {
        prop_oneof![
            Just(!0),
            any::<u16>(),
            any::<[u16; 2]>().prop_map(|[a, b]| a | b)
        ]
    })
}

fn frames_with_memory() -> impl Iterator<Item = Pfn> {
    SPAN.iter().filter(|&pfn| !HOLE.contains(pfn))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1000))]

    #[test]
    fn a_class_stands_for_its_frames_bin_and_colour(zone in any_zone()) {
        for pfn in frames_with_memory() {
            prop_assert_eq!(zone.layout.values(zone.layout.class_of(pfn)), zone.values(pfn));
        }
    }

    #[test]
    fn validation_passes_and_notices_any_one_difference(mut zone in any_zone()) {
        prop_assert_eq!(zone.validate(), Ok(()));
        if let Some(block @ (migratetype, order, pfn)) = zone.free.pop() {
            prop_assert_eq!(zone.validate(), Err(Mismatch::Count(migratetype, order)));
            zone.free.push(block);
            zone.index.remove(migratetype, order, pfn);
            prop_assert_eq!(zone.validate(), Err(Mismatch::Missing(migratetype, order, pfn)));
        }
    }

    #[test]
    fn a_placement_knows_its_frames(zone in any_zone(), sets in any_sets(), order in any_order(0..6)) {
        let placement = zone.placement(sets, Spread::Packed);
        let filter = Filter::within(&placement);
        let mut fits = false;
        for window in zone.layout.windows(SPAN).filter(|&pfn| !HOLE.contains(pfn)) {
            let allowed: Vec<Pfn> = window.run_of(32).iter().filter(|&pfn| zone.accepts(filter, pfn, Order::PAGE)).collect();
            prop_assert_eq!(&placement.frames_in(window).collect::<Vec<_>>(), &allowed);
            for pfn in window.run_of(32).blocks(order) {
                fits |= zone.accepts(filter, pfn, order);
                prop_assert_eq!(placement.contains(pfn, order), zone.accepts(filter, pfn, order));
                prop_assert_eq!(placement.touches(pfn, order), allowed.iter().any(|a| a.align_down(order) == pfn));
            }
        }
        prop_assert_eq!(placement.fits(order), fits);
    }

    #[test]
    fn every_round_visits_each_bin_once(zone in any_zone(), sets in any_sets(), round in 0..1000usize) {
        let placement = zone.placement(sets, Spread::Even(Dimension::Bin));
        let all = zone.present.classes().map(|class| zone.layout.values(class));
        let bins: Set = all.filter(|&values| placement.frames().allows(values)).map(|values| values.0[0]).collect();
        let turns = round * bins.len()..(round + 1) * bins.len();
        let dealt: Vec<Pair<usize>> = turns.map(|turn| zone.layout.values(placement.class_at(turn).unwrap())).collect();
        prop_assert!(dealt.iter().all(|&values| placement.frames().allows(values)));
        prop_assert_eq!(dealt.iter().map(|values| values.0[0]).collect::<Set>(), bins);
    }

    #[test]
    fn one_block_serves_a_run(zone in any_zone(), sets in any_sets(), turn in 0..1000usize) {
        let placement = zone.placement(sets, Spread::Even(Dimension::Bin));
        let (run, class) = (placement.run_at(turn), placement.class_at(turn));
        let first = frames_with_memory().find(|&pfn| Some(zone.layout.class_of(pfn)) == class);
        if let Some(first) = first {
            let mut frames: Vec<Pfn> = (0..run.order().pages()).map(|place| Pfn(first.0 ^ run.step(place))).collect();
            for (place, &frame) in frames.iter().enumerate() {
                prop_assert_eq!(placement.class_at(turn + place), Some(zone.layout.class_of(frame)));
                prop_assert!(placement.frames().allows(zone.values(frame)));
            }
            frames.sort();
            let block = first.align_down(run.order());
            prop_assert_eq!(frames, Vec::from_iter(block.block(run.order()).iter()));
        }
    }

    #[test]
    fn a_search_by_class_finds_the_smallest_block(zone in any_zone(), like in any_frame()) {
        let mut parts = zone.parts(MigrateType::Movable, Order::PAGE, Filter::default());
        parts.retain(|part| zone.values(part.frame) == zone.values(like));
        let found = zone.index.find_class(MigrateType::Movable, Orders::ALL, Order::PAGE, zone.layout.class_of(like));
        prop_assert_eq!(found.map(|f| f.order), parts.iter().map(|part| part.order).min());
        prop_assert!(found.is_none_or(|found| parts.contains(&found)));
    }

    #[test]
    fn a_search_by_filter_finds_the_smallest_block(
        zone in any_zone(), within in any_sets(), avoid in prop::option::of(any_sets()), want in any_order(0..3),
    ) {
        let (within, avoid) = (zone.placement(within, Spread::Packed), avoid.map(|a| zone.placement(a, Spread::Packed)));
        let filter = Filter { within: Some(&within), avoid: avoid.as_ref() };
        let parts = zone.parts(MigrateType::Movable, want, filter);
        let found = zone.index.find_any(MigrateType::Movable, want.until(Order(6)), want, filter);
        prop_assert_eq!(found.map(|f| f.order), parts.iter().map(|part| part.order).min());
        prop_assert!(found.is_none_or(|found| parts.contains(&found)));
    }

    #[test]
    fn a_pick_respects_migratetypes(zone in any_zone(), sets in any_sets(), turn: u16, flags: [bool; 3]) {
        let placement = zone.placement(sets, Spread::Even(Dimension::Bin));
        let filter = Filter::within(&placement);
        let [may_claim, may_steal, borrow] = flags;
        let request = ZoneRequest { may_claim, may_steal, free_cma: borrow.into(), ..REQUEST };
        let [unmovable, mut clean, reclaimable, lent] = MigrateType::ALL.map(|migratetype| zone.parts(migratetype, Order::PAGE, filter));
        clean.extend(lent.into_iter().filter(|_| borrow));
        let foreign = [unmovable, reclaimable].concat();
        let whole: Vec<Found> = foreign.iter().copied().filter(|part| may_claim && part.order >= Order(4)).collect();
        match pick(&zone.index, &Search { request, filter, wanted: placement.class_at(turn.into()) }) {
            Some(choice) if choice.claim => prop_assert!(whole.contains(&choice.found)),
            Some(choice) if clean.contains(&choice.found) => {}
            Some(choice) => prop_assert!(may_steal && clean.is_empty() && whole.is_empty() && foreign.contains(&choice.found)),
            None => prop_assert!(clean.is_empty() && whole.is_empty() && (!may_steal || foreign.is_empty())),
        }
    }

    #[test]
    fn compaction_moves_up_into_partly_used_pageblocks(zone in any_zone(), sets in any_sets(), source in any_frame()) {
        let placement = zone.placement(sets, Spread::Packed);
        let filter = Filter::within(&placement);
        let mut parts = zone.parts(MigrateType::Movable, Order::PAGE, filter);
        parts.retain(|part| part.order < Order(4) && part.frame.0 >> 4 > source.0 >> 4);
        match compaction_target(&zone.index, &REQUEST, source, Some(Order(9)), filter) {
            Some(target) => prop_assert!(parts.contains(&target)),
            None => prop_assert!(parts.iter().all(|part| part.frame.0 >> 5 == source.0 >> 5)),
        }
    }
}

#[test]
fn adjacent_bins_come_in_runs() {
    let order = |banks: &str, bins: u16| {
        let zone = Zone::new([map(banks, SMALL), map("", SMALL)], &[]);
        zone.placement([bins, 1], Spread::Even(Dimension::Bin))
            .run_at(0)
            .order()
            .0
    };
    assert_eq!(order("12;13;19;20", 0x000f), 4);
    assert_eq!(order("12;13;19;20", 0x00ff), 2);
    assert_eq!(order("13 17;14 18;15 19;16 20", 0x000f), 3);
    assert_eq!(order("12;13;19;20", 0x0025), 0);
}
