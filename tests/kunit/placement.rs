// SPDX-License-Identifier: GPL-2.0-only
//! Where the live allocator puts a group's pages. The address bits work for pages up to 16 KiB.

use kernel::prelude::*;
use pagewright::cgroup::map_files::store_map;
use pagewright::owner::{self, Owner};
use pagewright::{cgroup::settings, indexes};
use pagewright_core::{Dimension, GroupId, MigrateType, Order, Table};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::kunit::Outcome;
use pagewright_sys::request::Pages;
use pagewright_sys::zone::{drain_all_pages, Zone};
use pagewright_sys::{check, kunit_suite};

use crate::fixture::{check_indexes, parity, Maps, TestGroup};

const XOR_MAP: &str = "14 18; 15 19; 16 20; 17 21";

fn xor_bin(pages: &Pages) -> usize {
    (0..4).map(|i| parity(pages, &[14 + i, 18 + i]) << i).sum()
}

fn user_pages_go_evenly_round_the_bins() -> Outcome {
    let _maps = Maps::set(XOR_MAP, "")?;
    let group = TestGroup::new(0, "1,6,11", "")?;
    let mut counts = [0usize; 16];
    let pages = group.allocate(Gfp::USER, Order::PAGE, 3000)?;
    pages.iter().for_each(|page| counts[xor_bin(page)] += 1);
    check!(
        [1, 6, 11]
            .iter()
            .all(|&bin| counts[bin].abs_diff(1000) <= 2),
        "{counts:?}"
    );
    check!(counts[1] + counts[6] + counts[11] == 3000);
    check_indexes()
}

fn kernel_pages_prefer_the_bins() -> Outcome {
    let _maps = Maps::set(XOR_MAP, "")?;
    let group = TestGroup::new(0, "4-7", "")?;
    check!(group
        .allocate(Gfp::KERNEL, Order::PAGE, 600)?
        .iter()
        .all(|page| xor_bin(page) / 4 == 1));
    // Larger ones could not lie in one bin, and must not fail for it.
    check!(TestGroup::new(1, "0", "")?
        .try_allocate(Gfp::KERNEL, Order(5))
        .is_some());
    check_indexes()
}

fn bins_and_colours_that_share_a_bit_both_hold() -> Outcome {
    let _maps = Maps::set("14; 19", "14; 15; 16")?;
    let group = TestGroup::new(0, "1", "2-5")?;
    for page in group.allocate(Gfp::USER, Order::PAGE, 500)?.iter() {
        let color: usize = (0..3).map(|i| parity(page, &[14 + i]) << i).sum();
        check!((parity(page, &[14]), parity(page, &[19])) == (1, 0) && matches!(color, 3 | 5));
    }
    check!(TestGroup::new(1, "0", "1").is_err_and(|refusal| refusal.error() == ENOSPC));
    check_indexes()
}

fn a_large_folio_is_given_only_if_it_fits() -> Outcome {
    let _maps = Maps::set("18", "")?;
    let group = TestGroup::new(0, "1", "")?;
    let fitting = 18 - kernel::page::PAGE_SHIFT as u32;
    check!(group
        .allocate(Gfp::HUGE, Order(fitting), 20)?
        .iter()
        .all(|folio| parity(folio, &[18]) == 1));
    check!(group.try_allocate(Gfp::HUGE, Order(fitting + 1)).is_none());
    check_indexes()
}

fn everyone_else_keeps_out_of_exclusive_bins() -> Outcome {
    let _maps = Maps::set(XOR_MAP, "")?;
    let (private, other) = (TestGroup::new(0, "0-7", "")?, TestGroup::new(1, "", "")?);
    settings::change_config(private.0, true, |config, _| {
        config.exclusive = true;
        Ok(())
    })?;
    check!(other
        .allocate(Gfp::USER, Order::PAGE, 1000)?
        .iter()
        .all(|page| xor_bin(page) >= 8));
    let of_root =
        Table::collect((0..1000).filter_map(|_| Pages::allocate(Gfp::USER, Order::PAGE)))?;
    check!(of_root.len() == 1000 && of_root.iter().all(|page| xor_bin(page) >= 8));
    check_indexes()
}

fn the_index_follows_splits_merges_and_a_new_map() -> Outcome {
    let _maps = Maps::set(XOR_MAP, "15; 16")?;
    let group = TestGroup::new(0, "2,3", "")?;
    let mut held: Table<Option<Pages>> = Table::build(512, |_| None)?;
    let mut random: usize = 1;
    for step in 0..8192 {
        random = random
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        held[random >> 55] = match random >> 40 & 3 {
            0 => None,
            1 => Pages::allocate(Gfp::KERNEL, Order(((random >> 30) % 6) as u32)),
            2 => group.try_allocate(Gfp::KERNEL, Order::PAGE),
            _ => group.try_allocate(Gfp::USER, Order::PAGE),
        };
        if step == 4000 {
            store_map(b"15 22; 16; 23 27; offset 0x2000000", Dimension::Bin)?;
        }
        if step % 2048 == 0 {
            drain_all_pages();
            check_indexes()?;
        }
    }
    drop(held);
    drain_all_pages();
    check_indexes()
}

fn free_blocks(order: Order) -> usize {
    let count = |migratetype: MigrateType| {
        Zone::all().map(move |zone| zone.lock(|lock| lock.free_list(migratetype, order).count()))
    };
    MigrateType::ALL.into_iter().flat_map(count).sum()
}

fn freed_pages_merge_back_into_the_largest_blocks() -> Outcome {
    let _maps = Maps::set(XOR_MAP, "")?;
    let group = TestGroup::new(0, "9", "")?;
    let largest = pagewright_sys::machine::GEOMETRY.max_order;
    drain_all_pages();
    let before = free_blocks(largest);
    let pages = group.allocate(Gfp::USER, Order::PAGE, 2 * largest.pages())?;
    check!(free_blocks(largest) + 16 < before);
    drop(pages);
    drain_all_pages();
    check!(
        free_blocks(largest) + 2 >= before,
        "{} of {before}",
        free_blocks(largest)
    );
    Ok(())
}

fn a_removed_group_leaves_its_pages_to_its_parent_and_no_index() -> Outcome {
    let _maps = Maps::set(XOR_MAP, "")?;
    let (stays, leaves) = (TestGroup::new(0, "0", "")?, TestGroup::new(1, "1", "")?);
    let page = leaves.try_allocate(Gfp::USER, Order::PAGE).ok_or(ENOMEM)?;
    check!(owner::of(page.pfn()) == Owner::plain(leaves.0));
    drop(leaves);
    check!(owner::of(page.pfn()) == Owner::plain(GroupId::ROOT));
    drop(stays);
    check!(indexes::validate() == Ok(0));
    Ok(())
}

kunit_suite! {
    "pagewright_placement":
    user_pages_go_evenly_round_the_bins,
    kernel_pages_prefer_the_bins,
    bins_and_colours_that_share_a_bit_both_hold,
    a_large_folio_is_given_only_if_it_fits,
    everyone_else_keeps_out_of_exclusive_bins,
    the_index_follows_splits_merges_and_a_new_map,
    freed_pages_merge_back_into_the_largest_blocks,
    a_removed_group_leaves_its_pages_to_its_parent_and_no_index,
}
