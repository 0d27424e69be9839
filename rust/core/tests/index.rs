// SPDX-License-Identifier: GPL-2.0-only
//! The layout, the placements and the index, against a search of every frame.

mod common;

use std::ops::Range;

use common::*;
use pagewright_core::pick::{compaction_target, pick, Cma, Terms};
use pagewright_core::*;
use proptest::prelude::*;

/// A zone that starts and ends inside a window, and has a hole.
const SPAN: Range<Pfn> = 40..1000;
const HOLE: Range<Pfn> = 320..416;
const ORDERS: Range<usize> = 0..6;

type Block = (Kind, usize, Pfn);

struct Zone {
    maps: Pair<AddressMap>,
    layout: Shared<Layout>,
    census: Census,
    index: Index,
    free: Vec<Block>,
}

impl Zone {
    /// Offers a block for each of `seeds`, and takes every third away again.
    fn new(maps: [AddressMap; 2], seeds: &[(usize, usize, Pfn)]) -> Zone {
        let layout = share(Layout::new(Pair(maps), SMALL).unwrap()).unwrap();
        let has_memory = |pfn: Pfn| !HOLE.contains(&pfn);
        let census =
            Census::new(&layout, layout.windows(SPAN).filter(|&pfn| has_memory(pfn))).unwrap();
        let (mut index, mut free) =
            (Index::new(&layout, SPAN, has_memory).unwrap(), Vec::<Block>::new());
        for (i, &(kind, order, pfn)) in seeds.iter().enumerate() {
            let (kind, pfn) = (Kind::ALL[kind], pfn >> order << order);
            let overlaps = |&(_, o, p): &Block| p >> o.max(order) == pfn >> o.max(order);
            if pfn >= SPAN.start
                && pfn + (1 << order) <= SPAN.end
                && has_memory(pfn)
                && !free.iter().any(overlaps)
            {
                // The hooks can report the removal of a block that a new index has not seen yet.
                index.remove(kind, order, pfn);
                index.insert(kind, order, pfn);
                free.push((kind, order, pfn));
            }
            if i % 3 == 2 && !free.is_empty() {
                let (kind, order, pfn) = free.swap_remove(pfn % free.len());
                index.remove(kind, order, pfn);
            }
        }
        Zone { maps: Pair(maps), layout, census, index, free }
    }

    fn placement(&self, [bins, colors]: [u16; 2], spread: Spread) -> Placement {
        Placement::new(&self.layout, &self.census, Pair([set_of(bins), set_of(colors)]), spread)
            .unwrap()
    }

    fn values(&self, pfn: Pfn) -> Pair<usize> {
        Pair::build(|d| value(&self.maps[d], pfn))
    }

    fn accepts(&self, filter: Filter, pfn: Pfn, order: usize) -> bool {
        (pfn..pfn + (1 << order)).all(|pfn| {
            let allows = |placement: &Placement| placement.frames().allows(self.values(pfn));
            filter.within.map_or(true, allows) && !filter.avoid.is_some_and(allows)
        })
    }

    /// Every acceptable part of order `want` of every free block of this kind.
    fn parts(&self, kind: Kind, want: usize, filter: Filter) -> Vec<Found> {
        let blocks = self.free.iter().filter(|block| block.0 == kind && block.1 >= want);
        let parts = blocks.flat_map(|&(_, order, block)| {
            (block..block + (1 << order)).step_by(1 << want).map(move |frame| Found {
                block,
                order,
                frame,
            })
        });
        parts.filter(|part| self.accepts(filter, part.frame, want)).collect()
    }

    fn validate(&self) -> Result<(), Mismatch> {
        let blocks = |kind, order| {
            self.free.iter().filter(move |b| (b.0, b.1) == (kind, order)).map(|b| b.2)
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
    let order = prop_oneof![3 => 0..2usize, 1 => ORDERS];
    let seeds = prop::collection::vec((0..4usize, order, SPAN), 0..250);
    ([any_map(), any_map()], seeds).prop_map(|(maps, seeds)| Zone::new(maps, &seeds))
}

fn any_sets() -> impl Strategy<Value = [u16; 2]> {
    [0; 2].map(|_| prop_oneof![Just(!0), any::<u16>(), any::<[u16; 2]>().prop_map(|[a, b]| a | b)])
}

fn frames_with_memory() -> impl Iterator<Item = Pfn> {
    SPAN.filter(|pfn| !HOLE.contains(pfn))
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
        if let Some(block @ (kind, order, pfn)) = zone.free.pop() {
            prop_assert_eq!(zone.validate(), Err(Mismatch::Count(kind, order)));
            zone.free.push(block);
            zone.index.remove(kind, order, pfn);
            prop_assert_eq!(zone.validate(), Err(Mismatch::Missing(kind, order, pfn)));
        }
    }

    #[test]
    fn a_placement_knows_its_frames(zone in any_zone(), sets in any_sets(), order in ORDERS) {
        let placement = zone.placement(sets, Spread::Packed);
        let filter = Filter { within: Some(&placement), avoid: None };
        let mut fits = false;
        for window in zone.layout.windows(SPAN).filter(|pfn| !HOLE.contains(pfn)) {
            let allowed: Vec<Pfn> = (window..window + 32).filter(|&pfn| zone.accepts(filter, pfn, 0)).collect();
            prop_assert_eq!(&placement.frames_in(window).collect::<Vec<_>>(), &allowed);
            for pfn in (window..window + 32).step_by(1 << order) {
                fits |= zone.accepts(filter, pfn, order);
                prop_assert_eq!(placement.contains(pfn, order), zone.accepts(filter, pfn, order));
                prop_assert_eq!(placement.touches(pfn, order), allowed.iter().any(|a| a >> order == pfn >> order));
            }
        }
        prop_assert_eq!(placement.fits(order), fits);
    }

    #[test]
    fn every_round_visits_each_bin_once(zone in any_zone(), sets in any_sets(), round in 0..1000usize) {
        let placement = zone.placement(sets, Spread::Even(Dimension::Bin));
        let all = zone.census.classes().map(|class| zone.layout.values(class));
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
            let mut frames: Vec<Pfn> = (0..1 << run.order()).map(|place| first ^ run.step(place)).collect();
            for (place, &frame) in frames.iter().enumerate() {
                prop_assert_eq!(placement.class_at(turn + place), Some(zone.layout.class_of(frame)));
                prop_assert!(placement.frames().allows(zone.values(frame)));
            }
            frames.sort();
            let block = first >> run.order() << run.order();
            prop_assert_eq!(frames, Vec::from_iter(block..block + (1 << run.order())));
        }
    }

    #[test]
    fn a_search_by_class_finds_the_smallest_block(zone in any_zone(), like in SPAN) {
        let mut parts = zone.parts(Kind::Movable, 0, Filter::default());
        parts.retain(|part| zone.values(part.frame) == zone.values(like));
        let found = zone.index.find_class(Kind::Movable, ORDERS, 0, zone.layout.class_of(like));
        prop_assert_eq!(found.map(|f| f.order), parts.iter().map(|part| part.order).min());
        prop_assert!(found.is_none_or(|found| parts.contains(&found)));
    }

    #[test]
    fn a_search_by_filter_finds_the_smallest_block(
        zone in any_zone(), within in any_sets(), avoid in prop::option::of(any_sets()), want in 0..3usize,
    ) {
        let (within, avoid) = (zone.placement(within, Spread::Packed), avoid.map(|a| zone.placement(a, Spread::Packed)));
        let filter = Filter { within: Some(&within), avoid: avoid.as_ref() };
        let parts = zone.parts(Kind::Movable, want, filter);
        let found = zone.index.find_any(Kind::Movable, want..6, want, filter);
        prop_assert_eq!(found.map(|f| f.order), parts.iter().map(|part| part.order).min());
        prop_assert!(found.is_none_or(|found| parts.contains(&found)));
    }

    #[test]
    fn a_pick_respects_migratetypes(zone in any_zone(), sets in any_sets(), turn: u16, flags: [bool; 3]) {
        let placement = zone.placement(sets, Spread::Even(Dimension::Bin));
        let filter = Filter { within: Some(&placement), avoid: None };
        let [may_claim, may_steal, borrow] = flags;
        let cma = if borrow { Cma::Second } else { Cma::No };
        let terms = Terms { order: 0, kind: Kind::Movable, cma, may_claim, may_steal, pageblock_order: 4 };
        let [unmovable, mut clean, reclaimable, lent] = Kind::ALL.map(|kind| zone.parts(kind, 0, filter));
        clean.extend(lent.into_iter().filter(|_| borrow));
        let foreign = [unmovable, reclaimable].concat();
        let whole: Vec<Found> = foreign.iter().copied().filter(|part| may_claim && part.order >= 4).collect();
        match pick(&zone.index, &terms, filter, placement.class_at(turn.into())) {
            Some(choice) if choice.claim => prop_assert!(whole.contains(&choice.found)),
            Some(choice) if clean.contains(&choice.found) => {}
            Some(choice) => prop_assert!(may_steal && clean.is_empty() && whole.is_empty() && foreign.contains(&choice.found)),
            None => prop_assert!(clean.is_empty() && whole.is_empty() && (!may_steal || foreign.is_empty())),
        }
    }

    #[test]
    fn compaction_moves_up_into_partly_used_pageblocks(zone in any_zone(), sets in any_sets(), source in SPAN) {
        let placement = zone.placement(sets, Spread::Packed);
        let filter = Filter { within: Some(&placement), avoid: None };
        let mut parts = zone.parts(Kind::Movable, 0, filter);
        parts.retain(|part| part.order < 4 && part.frame >> 4 > source >> 4);
        match compaction_target(&zone.index, source, 0..9, 4, filter) {
            Some(target) => prop_assert!(parts.contains(&target)),
            None => prop_assert!(parts.iter().all(|part| part.frame >> 5 == source >> 5)),
        }
    }
}

#[test]
fn adjacent_bins_come_in_runs() {
    let order = |banks: &str, bins: u16| {
        let zone = Zone::new([map(banks, SMALL), map("", SMALL)], &[]);
        zone.placement([bins, 1], Spread::Even(Dimension::Bin)).run_at(0).order()
    };
    assert_eq!(order("12;13;19;20", 0x000f), 4);
    assert_eq!(order("12;13;19;20", 0x00ff), 2);
    assert_eq!(order("13 17;14 18;15 19;16 20", 0x000f), 3);
    assert_eq!(order("12;13;19;20", 0x0025), 0);
}
