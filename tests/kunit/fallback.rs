// SPDX-License-Identifier: GPL-2.0-only
//! Fallbacks on real pageblocks. The stage is x86's 16 MiB DMA zone, which nothing else uses: a case
//! takes every page of it, gives some back in a pattern, and sees where a kernel page comes from.

extern crate fallback as policy;

use kernel::prelude::*;
use pagewright_core::{MigrateType, Order, Pfn, Table};
use pagewright_sys::files::Write;
use pagewright_sys::folio::{drain_lru_batches, Caller};
use pagewright_sys::kunit::Outcome;
use pagewright_sys::request::Pages;
use pagewright_sys::scope::on_behalf_of;
use pagewright_sys::zone::{drain_all_pages, pageblock_order, Zone};
use pagewright_sys::{check, kunit_suite};
use policy::logic::{Label, Level};
use policy::stat::{Count, COUNTS};
use policy::sys::testing::{lowest_zone, UserFile};
use policy::sys::{flush_worker, relabel};
use policy::{hooks::POLICY, worker::evacuate, zones};

use crate::fixture::{check_indexes, Maps, TestGroup};

const BLOCK: usize = 512;
const BLOCKS: usize = 8;

fn label(block: usize) -> Label {
    zones::label(Pfn(block * BLOCK))
}

struct Stage {
    /// The page that is held at each frame.
    held: Table<Option<Pages>>,
    taken: Table<Pages>,
    group: TestGroup,
}

impl Stage {
    /// Blocks 1 to 7 are full and movable, and the group has this policy.
    fn new(word: &str) -> Outcome<Stage> {
        let group = TestGroup::new(0, "", "")?;
        POLICY.store(&Write::by_kernel(group.0, word.as_bytes()))?;
        let held = Table::build(BLOCKS * BLOCK, |_| None)?;
        let mut stage = Stage {
            held,
            taken: Table::new(),
            group,
        };
        drain_all_pages();
        while let Some(page) = Pages::allocate(lowest_zone(MigrateType::Movable), Order::PAGE) {
            let pfn = page.pfn().0;
            check!(
                pfn < stage.held.len(),
                "the lowest zone is larger than 16 MiB"
            );
            stage.held[pfn] = Some(page);
        }
        check!(
            stage.held[BLOCK..].iter().all(Option::is_some),
            "the lowest zone is in use"
        );
        check!((1..BLOCKS).all(|block| label(block) == Label::User));
        Ok(stage)
    }

    /// Frees `count` blocks of this order, which cannot merge, from the `first` page of a pageblock.
    /// They go to the head of their list.
    fn free(&mut self, block: usize, first: usize, order: usize, count: usize) {
        for start in (0..count).map(|i| block * BLOCK + first + i * (4 << order)) {
            self.held[start..start + (1 << order)].fill_with(|| None);
            drain_all_pages();
        }
    }

    /// Frees single pages in the second half of a pageblock.
    fn sprinkle(&mut self, block: usize, count: usize) {
        self.free(block, BLOCK / 2, 0, count);
    }

    /// The pageblock that a request is served from.
    fn take(&mut self, migratetype: MigrateType, order: usize) -> Outcome<usize> {
        let pages = self
            .group
            .try_allocate(lowest_zone(migratetype), Order(order as u32))
            .ok_or(ENOMEM)?;
        let block = pages.pfn().0 / BLOCK;
        self.taken.push(pages)?;
        flush_worker();
        let verdict = zones::validate();
        check!(
            verdict.is_ok(),
            "the pageblock at {verdict:?} is miscounted"
        );
        Ok(block)
    }

    fn expect(&mut self, order: usize, block: usize) -> Outcome {
        let got = self.take(MigrateType::Unmovable, order)?;
        check!(got == block, "the page is in block {got}, not {block}");
        check!(
            label(block) == Label::Kernel,
            "block {block} was not claimed"
        );
        Ok(())
    }

    fn counted(&self, key: usize) -> u64 {
        COUNTS.counted(self.group.0, key)
    }

    fn evacuations(&self) -> u64 {
        self.counted(Count::Evacuations as usize)
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        (self.held, self.taken) = (Table::new(), Table::new());
        drain_all_pages();
    }
}

fn each_order_has_its_level_and_only_high_evacuates_at_once() -> Outcome {
    use Level::*;
    let levels = [
        Critical, Critical, Critical, Critical, High, High, High, Medium, Medium, Low, Low,
    ];
    for (order, level) in levels.into_iter().enumerate() {
        let mut stage = Stage::new("apbs")?;
        stage.free(2, 0, order, 1);
        stage.expect(0, 2)?;
        let counts = [Low, Medium, High, Critical].map(|level| stage.counted(level as usize));
        check!(
            counts[level as usize] == 1 && counts.iter().sum::<u64>() == 1,
            "{order}: {counts:?}"
        );
        check!(
            stage.counted(Count::Claims as usize) == u64::from(level != Low),
            "order {order}"
        );
        check!(
            stage.evacuations() == u64::from(level == High),
            "order {order}"
        );
    }
    Ok(())
}

fn medium_takes_the_best_of_four_and_not_a_better_fifth() -> Outcome {
    let mut stage = Stage::new("apbs")?;
    for (block, singles) in [(1, 60), (2, 40), (3, 10), (4, 20), (5, 0)] {
        stage.sprinkle(block, singles);
        stage.free(block, 0, 7, 1);
    }
    stage.expect(0, 2)
}

fn high_takes_the_head_although_another_block_is_freer() -> Outcome {
    let mut stage = Stage::new("apbs")?;
    stage.sprinkle(1, 60);
    stage.free(1, 0, 5, 1);
    stage.free(4, 0, 5, 1);
    stage.expect(0, 4)
}

fn critical_looks_past_four_blocks_and_down_the_orders() -> Outcome {
    let mut stage = Stage::new("apbs")?;
    stage.sprinkle(7, 30);
    (1..7).for_each(|block| stage.free(block, 0, 3, 1));
    stage.expect(0, 7)
}

fn a_second_claim_evacuates_the_first() -> Outcome {
    let mut stage = Stage::new("apbs")?;
    stage.free(3, 0, 2, 1);
    stage.expect(2, 3)?;
    check!(stage.evacuations() == 0);
    stage.free(5, 0, 2, 1);
    stage.expect(2, 5)?;
    check!(stage.evacuations() == 1);
    Ok(())
}

fn opbs_takes_the_freest_block_that_can_serve() -> Outcome {
    let mut stage = Stage::new("opbs")?;
    stage.sprinkle(6, 60);
    stage.free(2, 0, 2, 10);
    stage.free(4, 0, 5, 1);
    stage.expect(0, 6)?;
    stage.expect(2, 2)?;
    check!(stage.evacuations() == 0);
    Ok(())
}

fn aaf_claims_and_evacuates_for_a_single_free_page() -> Outcome {
    let mut stage = Stage::new("aaf")?;
    stage.sprinkle(3, 1);
    stage.expect(0, 3)?;
    check!(stage.evacuations() == 1);
    Ok(())
}

fn apbs_is_steered_to_a_movable_block_that_stock_has_tainted() -> Outcome {
    let mut stage = Stage::new("apbs")?;
    stage.sprinkle(5, 20);
    // The root's policy is stock, which takes the block for the kernel and then back for a user.
    stage
        .taken
        .push(Pages::allocate(lowest_zone(MigrateType::Unmovable), Order::PAGE).ok_or(ENOMEM)?)?;
    stage.free(5, 0, 8, 1);
    stage
        .taken
        .push(Pages::allocate(lowest_zone(MigrateType::Movable), Order::PAGE).ok_or(ENOMEM)?)?;
    check!(stage.taken.iter().all(|page| page.pfn().0 / BLOCK == 5));
    check!(label(5) == Label::User);
    stage.sprinkle(1, 60);
    stage.free(1, 0, 8, 1);
    stage.expect(0, 5)?;
    check!(stage.counted(Count::Steered as usize) == 1);
    Ok(())
}

fn the_kernels_two_types_share_before_a_clean_block_is_taken() -> Outcome {
    let mut stage = Stage::new("apbs")?;
    stage.sprinkle(2, 20);
    stage.expect(0, 2)?;
    stage.free(6, 0, 8, 1);
    check!(stage.take(MigrateType::Reclaimable, 0)? == 2);
    // What they cannot serve still gets its pages.
    check!(stage.take(MigrateType::Reclaimable, 3)? == 6);
    Ok(())
}

fn user_pages_leave_a_kernel_block_its_label() -> Outcome {
    let mut stage = Stage::new("apbs")?;
    stage.sprinkle(4, 4);
    stage.expect(0, 4)?;
    stage.free(4, 0, 8, 1);
    check!(stage.take(MigrateType::Movable, 0)? == 4 && label(4) == Label::Kernel);
    Ok(())
}

fn a_block_at_the_edge_of_its_zone_still_serves() -> Outcome {
    for word in ["opbs", "aaf", "apbs"] {
        let mut stage = Stage::new(word)?;
        let page = stage.held[..BLOCK].iter_mut().find_map(Option::take);
        check!(page.is_some(), "block 0 has no usable page");
        drop(page);
        drain_all_pages();
        check!(stage.take(MigrateType::Unmovable, 0)? == 0);
    }
    Ok(())
}

fn evacuation_keeps_bank_and_colour() -> Outcome {
    const PAGES: usize = 256;
    let _maps = Maps::set("13 17; 14 18", "12; 15")?;
    let group = TestGroup::new(0, "1,2", "3")?;
    let class = |Pfn(pfn): Pfn| {
        let bit = |bit: usize| pfn >> (bit - 12) & 1;
        (
            bit(13) ^ bit(17) | (bit(14) ^ bit(18)) << 1,
            bit(12) | bit(15) << 1,
        )
    };
    let file = UserFile::new(PAGES)?;
    let mut before = Table::new();
    for index in 0..PAGES {
        before.push(on_behalf_of(group.0, || file.frame(index))?)?;
    }
    drain_lru_batches(Caller::SystemCall);

    let block = before[PAGES - 1].align_down(pageblock_order());
    let zone = Zone::all()
        .find(|zone| zone.span().contains(block))
        .ok_or(ENODEV)?;
    check!(zone.lock(|lock| relabel(lock, block, MigrateType::Unmovable)));
    let moved = evacuate(block);
    zone.lock(|lock| relabel(lock, block, MigrateType::Movable));
    check!(
        moved
            >= before
                .iter()
                .filter(|&&pfn| pfn.align_down(pageblock_order()) == block)
                .count()
    );
    for (index, &old) in before.iter().enumerate() {
        let new = file.frame(index)?;
        check!(
            new.align_down(pageblock_order()) != block,
            "page {index} stayed"
        );
        check!(
            matches!(class(new), (1 | 2, 3)) && class(new) == class(old),
            "{old} to {new}"
        );
    }
    check_indexes()
}

fn the_ledgers_go_with_the_last_policy() -> Outcome {
    let group = TestGroup::new(0, "", "")?;
    POLICY.store(&Write::by_kernel(group.0, b"opbs"))?;
    check!(matches!(zones::validate(), Ok(1..)));
    drop(group);
    check!(zones::validate() == Ok(0));
    Ok(())
}

kunit_suite! {
    "pagewright_fallback":
    each_order_has_its_level_and_only_high_evacuates_at_once,
    medium_takes_the_best_of_four_and_not_a_better_fifth,
    high_takes_the_head_although_another_block_is_freer,
    critical_looks_past_four_blocks_and_down_the_orders,
    a_second_claim_evacuates_the_first,
    opbs_takes_the_freest_block_that_can_serve,
    aaf_claims_and_evacuates_for_a_single_free_page,
    apbs_is_steered_to_a_movable_block_that_stock_has_tainted,
    the_kernels_two_types_share_before_a_clean_block_is_taken,
    user_pages_leave_a_kernel_block_its_label,
    a_block_at_the_edge_of_its_zone_still_serves,
    evacuation_keeps_bank_and_colour,
    the_ledgers_go_with_the_last_policy,
}
