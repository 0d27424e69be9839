// SPDX-License-Identifier: GPL-2.0-only
//! How much a placement has and how much is withheld, against a count of every frame.

mod common;

use common::zone::*;
use common::*;
use pagewright_core::withheld::{Partition, Tally};
use pagewright_core::*;
use proptest::prelude::*;

proptest! {
    #![proptest_config(ProptestConfig::with_cases(500))]

    #[test]
    fn free_pages_are_counted_exactly_up_to_enough(zone in any_zone(), sets in any_sets(), enough in 1..400usize) {
        let placement = zone.placement(sets, Spread::Packed);
        let types = [MigrateType::Movable, MigrateType::Cma];
        let all: usize = types.iter().map(|&it| zone.parts(it, Order::PAGE, Filter::within(&placement)).len()).sum();
        let counted = zone.index.free_in(&placement, &types, enough);
        prop_assert!((all.min(enough)..=all).contains(&counted), "{} of {}", counted, all);
    }

    #[test]
    fn capacity_and_the_largest_block_follow_the_windows(zone in any_zone(), sets in any_sets()) {
        let placement = zone.placement(sets, Spread::Packed);
        let windows = || zone.layout.windows(SPAN).filter(|&pfn| !HOLE.contains(pfn)).map(|pfn| pfn.block(SMALL.max_order));
        let allowed = |order| {
            let blocks = windows().flat_map(|window| window.blocks(order));
            blocks.filter(|&pfn| zone.accepts(Filter::within(&placement), pfn, order)).count()
        };
        prop_assert_eq!(zone.index.capacity(&placement, windows().count() * 32), allowed(Order::PAGE));
        let largest = Order::PAGE.through(SMALL.max_order).rev().find(|&order| allowed(order) > 0);
        prop_assert_eq!(zone.index.largest(&placement), largest);
    }

    #[test]
    fn a_tally_follows_blocks_that_go_while_it_counts(mut zone in any_zone(), sets in any_sets()) {
        let common = share(zone.placement(sets, Spread::Packed)).unwrap();
        let mut tally = Tally::new(&share(Partition::new(&common).unwrap()).unwrap());
        while !tally.is_complete() {
            tally.count_more(&zone.index);
            for (migratetype, order, pfn) in zone.free.split_off(zone.free.len() * 7 / 8) {
                zone.index.remove(migratetype, order, pfn);
                tally.update::<false>(&zone.index, migratetype, order, pfn);
            }
            prop_assert!(tally.validate(&zone.index));
        }
        for (stock, is_cma) in tally.stocks().iter().zip([false, true]) {
            let (mut withheld, mut orders) = (0, 0);
            for &(_, order, first) in zone.free.iter().filter(|block| (block.0 == MigrateType::Cma) == is_cma) {
                let common_parts = |part| {
                    first.block(order).blocks(part).filter(|&pfn| zone.accepts(Filter::within(&common), pfn, part)).count()
                };
                withheld += order.pages() - common_parts(Order::PAGE);
                orders |= Order::PAGE.through(order).rev().find(|&part| common_parts(part) > 0).map_or(0, Order::pages);
            }
            prop_assert_eq!((stock.withheld_pages, usize::from(stock.common_orders)), (withheld, orders));
        }
    }
}
