// SPDX-License-Identifier: GPL-2.0-only
//! The layout, the placements and the index, against a search of every frame.

mod common;

use common::zone::*;
use common::*;
use pagewright_core::pick::{compaction_target, pick, Search, ZoneRequest};
use pagewright_core::*;
use proptest::prelude::*;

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
            prop_assert_eq!(&placement.frames_in(window.run_of(32)).collect::<Vec<_>>(), &allowed);
            for pfn in window.run_of(32).blocks(order) {
                fits |= zone.accepts(filter, pfn, order);
                prop_assert_eq!(placement.contains(pfn, order), zone.accepts(filter, pfn, order));
                prop_assert_eq!(placement.touches(pfn, order), allowed.iter().any(|a| a.align_down(order) == pfn));
            }
        }
        prop_assert_eq!(placement.fits(order), fits);
    }

    #[test]
    fn a_placement_knows_its_frames_in_any_part_of_a_full_size_window(map in any_map(), bins in 1..=u16::MAX, window in 0..8usize, ends in [0..=1024usize, 0..=1024usize]) {
        let map = AddressMap::reduce(map.functions().iter().copied(), Offset::default(), X86).unwrap();
        let layout = share(Layout::new(Pair([map, common::map("", X86)]), X86).unwrap()).unwrap();
        let present = PresentClasses::new(&layout, layout.windows(Pfn(0).run_of(8 << 10))).unwrap();
        let placement = Placement::new(&layout, &present, Pair([set_of(bins), set_of(1)]), Spread::Packed).unwrap();
        let [start, end] = [ends[0].min(ends[1]), ends[0].max(ends[1])].map(|offset| Pfn(window << 10) + offset);
        let allowed = start.until(end).iter().filter(|&pfn| bins >> value(&map, pfn) & 1 == 1);
        prop_assert_eq!(placement.frames_in(start.until(end)).collect::<Vec<_>>(), allowed.collect::<Vec<_>>());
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
    fn a_run_is_the_largest_allowed_part_around_its_frame(zone in any_zone(), sets in any_sets(), longest in any_order(0..5)) {
        let placement = zone.placement(sets, Spread::Packed);
        let parts = |order: Order| zone.parts(MigrateType::Movable, order, Filter::within(&placement));
        let run = zone.index.find_run(MigrateType::Movable, &placement, longest);
        prop_assert_eq!(run.is_none(), parts(Order::PAGE).is_empty());
        if let Some((found, order)) = run {
            let is_there = |order: Order| parts(order).iter().any(|part| part.frame == found.frame.align_down(order));
            prop_assert!(is_there(order) && (order == longest || !is_there(Order(order.0 + 1))));
            let steps = (0..order.pages()).map(|place| Run::whole(order).step(place));
            prop_assert!(steps.eq(0..order.pages()));
        }
    }

    #[test]
    fn an_offline_window_is_no_part_of_a_capacity(mut zone in any_zone(), sets in any_sets(), pfn in any_frame()) {
        let placement = zone.placement(sets, Spread::Packed);
        let windows = || zone.layout.windows(SPAN).filter(|&window| !HOLE.contains(window));
        let allowed = |window: Pfn| placement.frames_in(window.run_of(32)).count();
        let (all, count) = (windows().map(allowed).sum::<usize>(), windows().count());
        let own = windows().find(|window| window.run_of(32).contains(pfn)).map(allowed);
        for _ in 0..2 {
            zone.index.set_online(pfn, false);
        }
        let managed = 32 * (count - usize::from(own.is_some()));
        prop_assert_eq!(zone.index.capacity(&placement, managed), all - own.unwrap_or(0));
        zone.index.set_online(pfn, true);
        prop_assert_eq!(zone.index.capacity(&placement, 32 * count), all);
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
        match compaction_target(&zone.index, source, Order::PAGE, REQUEST.pageblock_order, Some(Order(9)), filter) {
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
