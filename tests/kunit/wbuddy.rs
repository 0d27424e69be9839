// SPDX-License-Identifier: GPL-2.0-only
//! The wear trees against the live free lists.

use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use pagewright_core::{GroupId, MigrateType, Order, Pfn, Table};
use pagewright_sys::files::Write;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::kunit::Outcome;
use pagewright_sys::machine::GEOMETRY;
use pagewright_sys::request::Pages;
use pagewright_sys::zone::{drain_all_pages, Zone};
use pagewright_sys::{check, kunit_suite};
use wbuddy::knobs::SLACK;
use wbuddy::sys::record_as_driver;
use wbuddy::{groups, records, trees};

use crate::fixture::{parity, Maps, TestGroup};

/// Levels a group, with no slack, until it is dropped.
struct Levelled(GroupId, u32);

impl Levelled {
    fn new(group: GroupId) -> Outcome<Levelled> {
        let levelled = Levelled(group, SLACK.get());
        SLACK.set(0)?;
        groups::set(&Write::by_kernel(group, b"on")).map(|()| levelled)
    }
}

impl Drop for Levelled {
    fn drop(&mut self) {
        let _ = groups::set(&Write::by_kernel(self.0, b"off")).and(SLACK.set(self.1.into()));
    }
}

fn check_trees() -> Outcome {
    let result = trees::validate();
    check!(matches!(result, Ok(1..)), "validation gave {result:?}");
    Ok(())
}

fn record(pfn: Pfn, writes: u32) -> Result {
    record_as_driver((pfn.0 as u64) << PAGE_SHIFT, writes)
}

fn scramble(number: usize) -> usize {
    number.wrapping_mul(0x9e37_79b9) >> 13
}

fn wear(pfn: Pfn, order: Order) -> u32 {
    pfn.block(order)
        .iter()
        .map(records::count)
        .max()
        .unwrap_or(0)
}

/// The least wear of an allowed free movable block in the zone around `pfn`, by brute force.
fn least_free(pfn: Pfn, order: Order, allowed: impl Fn(Pfn) -> bool) -> Option<u32> {
    Zone::all()
        .find(|zone| zone.span().contains(pfn))?
        .lock(|lock| {
            let parts = |outer: Order| {
                let blocks = lock.free_list(MigrateType::Movable, outer);
                blocks.flat_map(move |block| block.block(outer).blocks(order))
            };
            let all = order.through(GEOMETRY.max_order).flat_map(parts);
            all.filter(|&pfn| allowed(pfn))
                .map(|pfn| wear(pfn, order))
                .min()
        })
}

fn the_trees_follow_every_order_and_migratetype() -> Outcome {
    let group = TestGroup::new(0, "", "")?;
    let _levelled = (Levelled::new(GroupId::ROOT)?, Levelled::new(group.0)?);
    check_trees()?;
    let mut held: Table<Option<Pages>> = Table::build(64, |_| None)?;
    for step in 0..300 {
        let (gfp, order) = ([Gfp::USER, Gfp::KERNEL][step % 2], scramble(step) % 24);
        let pages = group
            .try_allocate(gfp, Order(if order < 10 { order as u32 } else { 0 }))
            .ok_or(ENOMEM)?;
        let last = held[scramble(step + 1000) % 64].replace(pages);
        if let Some(pfn) = last.map(|pages| pages.pfn()) {
            record(pfn, 3)?;
        }
    }
    check_trees()?;
    drop(held);
    drain_all_pages();
    check_trees()
}

fn no_free_block_in_the_bins_is_younger_than_a_pick() -> Outcome {
    // Bin 5 of this map is a 256th of the memory, which is little enough to wear all of it.
    let _maps = Maps::set("15 23; 16; 17; 18; 19; 20; 21; 22", "")?;
    let allowed = |pfn: Pfn| {
        let address = pfn.0 << PAGE_SHIFT;
        ((address >> 15) ^ (address >> 23 & 1)) & 0xff == 5
    };
    let group = TestGroup::new(0, "5", "")?;
    let _levelled = Levelled::new(group.0)?;
    for pfn in Zone::all()
        .flat_map(|zone| zone.span().iter())
        .filter(|&pfn| allowed(pfn))
    {
        // A zone can span frames that are not there.
        let _ = record(pfn, 100 + scramble(pfn.0) as u32 % 1000);
    }
    let mut held = Table::new();
    for order in [0, 1, 0, 0, 1, 0, 1, 1, 0, 0].map(Order) {
        drain_all_pages();
        let pages = group.try_allocate(Gfp::USER, order).ok_or(ENOMEM)?;
        let (pfn, got) = (pages.pfn(), wear(pages.pfn(), order) - 1);
        let least = least_free(pfn, order, allowed);
        check!(
            allowed(pfn) && parity(&pages, &[15, 23]) == 1,
            "frame {pfn}"
        );
        check!(
            got >= 100 && least.is_some_and(|least| got <= least),
            "{got} and {least:?}"
        );
        held.push(pages)?;
    }
    check_trees()
}

fn allocations_and_a_driver_count_up_to_the_limit() -> Outcome {
    let group = TestGroup::new(0, "", "")?;
    let _levelled = Levelled::new(group.0)?;
    let page = group.try_allocate(Gfp::USER, Order::PAGE).ok_or(ENOMEM)?;
    let (pfn, before) = (page.pfn(), records::count(page.pfn()));
    record(pfn, 41)?;
    check!(before >= 1 && records::count(pfn) == before + 41);
    record(pfn, u32::MAX)?;
    check!(records::count(pfn) == u32::MAX);
    check!(record_as_driver(u64::MAX, 1) == Err(ENXIO));
    drop(page);
    drain_all_pages();
    check!(group
        .allocate(Gfp::USER, Order::PAGE, 100)?
        .iter()
        .all(|page| page.pfn() != pfn));
    check_trees()
}

kunit_suite! { "pagewright_wbuddy":
    the_trees_follow_every_order_and_migratetype,
    no_free_block_in_the_bins_is_younger_than_a_pick,
    allocations_and_a_driver_count_up_to_the_limit,
}
