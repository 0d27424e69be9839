// SPDX-License-Identifier: GPL-2.0-only
//! The ledger and the policies, against a buddy allocator that is recounted for every question.

use fallback_logic::*;
use pagewright_core::{ListType, MigrateType, Order, Pfn};
use proptest::prelude::*;

const BLOCK_ORDER: u32 = 9;
const BLOCK: usize = 1 << BLOCK_ORDER;
/// The zone does not start at frame 0.
const BASE: Pfn = Pfn(6 * BLOCK);

struct Zone {
    /// The free blocks and their orders, the newest last.
    free: Vec<(Pfn, u32)>,
    migratetypes: Vec<MigrateType>,
    ledger: Ledger,
}

impl Zone {
    /// A zone that is full of user pages.
    fn new(blocks: usize) -> Zone {
        let span = BASE.run_of(blocks * BLOCK);
        let mut ledger = Ledger::new(span, Order(BLOCK_ORDER), true).unwrap();
        (0..blocks).for_each(|i| ledger.adopt(at(i), Tally::default(), Label::User, 0, span));
        Zone {
            free: Vec::new(),
            migratetypes: vec![MigrateType::Movable; blocks],
            ledger,
        }
    }

    fn label(&self, pfn: Pfn) -> Label {
        match self.migratetypes[block_of(pfn)] {
            MigrateType::Movable => Label::User,
            _ => Label::Kernel,
        }
    }

    fn take(&mut self, position: usize) -> (Pfn, u32) {
        let (pfn, order) = self.free.remove(position);
        self.ledger.remove(pfn, Order(order));
        (pfn, order)
    }

    /// Frees a block, unless part of it is free. Blocks merge up to a pageblock.
    fn give(&mut self, mut pfn: Pfn, mut order: u32) {
        if self
            .free
            .iter()
            .any(|&(other, size)| (other.0 ^ pfn.0) >> size.max(order) == 0)
        {
            return;
        }
        while let Some(buddy) = self
            .free
            .iter()
            .position(|&it| order < BLOCK_ORDER && it == (Pfn(pfn.0 ^ 1 << order), order))
        {
            pfn = pfn.min(self.take(buddy).0);
            order += 1;
        }
        self.free.push((pfn, order));
        self.ledger.add(pfn, Order(order), self.label(pfn));
    }

    fn relabel(&mut self, block: usize, migratetype: MigrateType) {
        self.migratetypes[block] = migratetype;
        for (pfn, order) in self.inside(block) {
            self.ledger.remove(pfn, Order(order));
            self.ledger.add(pfn, Order(order), self.label(pfn));
        }
    }

    fn count(&mut self, block: usize, kernel: usize) {
        self.ledger
            .recount(at(block), self.label(at(block)), kernel);
    }

    /// The free blocks of a partly used pageblock.
    fn inside(&self, block: usize) -> Vec<(Pfn, u32)> {
        let inside = |&(pfn, order): &(Pfn, u32)| block_of(pfn) == block && order < BLOCK_ORDER;
        self.free.iter().copied().filter(inside).collect()
    }

    fn free_pages(&self, block: usize) -> usize {
        self.inside(block).iter().map(|(_, order)| 1 << order).sum()
    }

    fn list(&self, migratetype: MigrateType, order: u32) -> impl Iterator<Item = Pfn> + '_ {
        let on_list = move |it: &&(Pfn, u32)| {
            it.1 == order && self.migratetypes[block_of(it.0)] == migratetype
        };
        self.free.iter().rev().filter(on_list).map(|it| it.0)
    }

    fn need(&self, migratetype: MigrateType, order: u32) -> FallbackRequest {
        let stocked = [
            MigrateType::Unmovable,
            MigrateType::Movable,
            MigrateType::Reclaimable,
        ]
        .map(|migratetype| {
            (0..=BLOCK_ORDER)
                .map(|i| u32::from(self.list(migratetype, i).next().is_some()) << i)
                .sum()
        });
        FallbackRequest {
            order: Order(order),
            migratetype,
            spare: false,
            may_fragment: true,
            stocked,
        }
    }

    fn decide(&mut self, policy: Policy, need: FallbackRequest) -> Option<Action> {
        self.ledger.settle();
        decide(&self.ledger, policy, &need, |migratetype, order| {
            self.list(migratetype, order.0)
        })
        .map(|it| it.1)
    }

    fn claimed(&mut self, policy: Policy, order: u32) -> Option<usize> {
        match self.decide(policy, self.need(MigrateType::Unmovable, order))? {
            Action::Claim { block, .. } => Some(block_of(block)),
            _ => None,
        }
    }
}

fn at(block: usize) -> Pfn {
    BASE + block * BLOCK
}

fn block_of(pfn: Pfn) -> usize {
    (pfn - BASE) / BLOCK
}

const BLOCKS: usize = 12;

/// Steps of (what, where, order).
fn history() -> impl Strategy<Value = Vec<(u8, usize, u32)>> {
    prop::collection::vec((0..10u8, 0..BLOCKS * BLOCK, 0..=BLOCK_ORDER), 1..200)
}

fn replay(steps: &[(u8, usize, u32)], migratetypes: &[MigrateType]) -> Zone {
    let mut zone = Zone::new(BLOCKS);
    for &(what, offset, order) in steps {
        match what {
            0 | 1 if !zone.free.is_empty() => _ = zone.take(offset % zone.free.len()),
            2 => zone.relabel(
                offset / BLOCK,
                migratetypes[order as usize % migratetypes.len()],
            ),
            3 => zone.ledger.taint(BASE + offset),
            4 => zone.count(offset / BLOCK, (offset % BLOCK) >> order),
            _ => zone.give((BASE + offset).align_down(Order(order)), order),
        }
    }
    zone.ledger.settle();
    zone
}

proptest! {
    #[test]
    fn the_ledger_matches_a_recount(steps in history()) {
        let zone = replay(&steps, &MigrateType::ALL[..3]);
        for block in 0..BLOCKS {
            let tally = zone.inside(block).iter().fold(Tally::default(), |sum, it| sum.plus(Order(it.1)));
            prop_assert!(zone.ledger.validate(at(block), tally, zone.label(at(block))));
            prop_assert!(!zone.ledger.validate(at(block), tally.plus(Order(0)), zone.label(at(block))));
            prop_assert_eq!(zone.ledger.free_pages(at(block)), Some(zone.free_pages(block)));
        }
    }

    #[test]
    fn opbs_is_optimal_and_every_claim_can_serve(steps in history(), order in 0..BLOCK_ORDER) {
        let mut zone = replay(&steps, &[MigrateType::Movable]);
        while let Some(whole) = zone.free.iter().position(|it| it.1 == BLOCK_ORDER) {
            zone.take(whole);
        }
        let serves = |block: &usize| zone.inside(*block).iter().any(|it| it.1 >= order);
        let able: Vec<usize> = (0..BLOCKS).filter(serves).collect();
        for policy in [Policy::Opbs, Policy::Aaf, Policy::Apbs] {
            prop_assert_eq!(
                zone.claimed(policy, order).map(|block| able.contains(&block)),
                able.first().map(|_| true)
            );
        }
        let most = able.iter().map(|&block| zone.free_pages(block)).max();
        prop_assert_eq!(zone.claimed(Policy::Opbs, order).map(|it| zone.free_pages(it)), most);
    }

    #[test]
    fn apbs_takes_the_fullest_tainted_block_at_every_level(steps in history(), order in 0..4u32) {
        let mut zone = replay(&steps, &[MigrateType::Movable]);
        let claimed = zone.claimed(Policy::Apbs, order);
        let grade = |block: usize| zone.ledger.kernel_pages(at(block)).checked_ilog2();
        let serves = |block: &usize| zone.inside(*block).iter().any(|it| it.1 >= order);
        prop_assert_eq!(claimed.and_then(grade), (0..BLOCKS).filter(serves).filter_map(grade).max());
    }
}

#[test]
fn critical_takes_the_best_of_64_and_only_opbs_sees_the_65th() {
    let mut zone = Zone::new(65);
    for block in 0..65 {
        let singles = [30, 20].get(block).copied().unwrap_or(1);
        (0..singles).for_each(|i| zone.give(at(block) + 256 + 2 * i, 0));
        zone.give(at(block), 3);
    }
    assert_eq!(zone.claimed(Policy::Apbs, 0), Some(1));
    assert_eq!(zone.claimed(Policy::Opbs, 0), Some(0));
    assert_eq!(zone.claimed(Policy::Aaf, 0), Some(64));
}

#[test]
fn apbs_prefers_a_tainted_block_until_it_has_been_wholly_free() {
    let mut zone = Zone::new(2);
    zone.give(at(0), 0);
    zone.relabel(0, MigrateType::Unmovable);
    zone.relabel(0, MigrateType::Movable);
    zone.give(at(1), 8);
    assert_eq!(zone.claimed(Policy::Apbs, 0), Some(0));
    assert_eq!(zone.claimed(Policy::Apbs, 1), Some(1));
    (0..BLOCK_ORDER).for_each(|order| zone.give(at(0) + (1 << order), order));
    zone.take(zone.free.len() - 1);
    zone.give(at(0), 0);
    assert_eq!(zone.claimed(Policy::Apbs, 0), Some(1));
}

#[test]
fn a_tainted_block_without_free_pages_serves_no_fallback_but_can_be_claimed_ahead() {
    let mut zone = Zone::new(600);
    zone.give(at(0), 0);
    for (block, kernel) in [(550, 3), (560, 90), (570, 40)] {
        zone.count(block, kernel);
    }
    assert_eq!(zone.claimed(Policy::Apbs, 0), Some(0));
    assert_eq!(
        [(); 2].map(|()| zone.ledger.fullest_ahead()),
        [None, Some(at(560))]
    );
}

#[test]
fn a_kernel_block_is_given_back_once_it_is_under_half_full_and_no_longer_filling() {
    let is_thin =
        |(kernel, earlier)| Usage { user: 9, kernel }.is_thin(Order(BLOCK_ORDER), earlier);
    assert_eq!(
        [(255, 255), (0, 400), (255, 254), (256, 400)].map(is_thin),
        [true, true, false, false]
    );
}

#[test]
fn no_block_is_mixed_for_a_spare_page_or_before_other_zones_are_tried() {
    let mut zone = Zone::new(2);
    zone.give(at(0), 5);
    let need = zone.need(MigrateType::Unmovable, 0);
    assert_eq!(
        zone.decide(
            Policy::Apbs,
            FallbackRequest {
                spare: true,
                ..need
            }
        ),
        Some(Action::Stop)
    );
    assert_eq!(
        zone.decide(
            Policy::Stock,
            FallbackRequest {
                spare: true,
                ..need
            }
        ),
        Some(Action::Linux)
    );
    assert_eq!(
        zone.decide(
            Policy::Apbs,
            FallbackRequest {
                may_fragment: false,
                ..need
            }
        ),
        None
    );
    zone.give(at(1), BLOCK_ORDER);
    let need = FallbackRequest {
        spare: true,
        may_fragment: false,
        ..zone.need(MigrateType::Unmovable, 0)
    };
    assert_eq!(zone.decide(Policy::Apbs, need), Some(Action::Linux));
}

#[test]
fn frames_outside_the_ledger_are_ignored_and_edge_blocks_are_never_claimed() {
    let span = (BASE + 1).until(at(2) - 1);
    let mut ledger = Ledger::new(span, Order(BLOCK_ORDER), true).unwrap();
    for pfn in [Pfn(0), at(0) + 1, at(1), at(2), Pfn::MAX] {
        ledger.adopt(pfn, Tally::default(), Label::User, 1, span);
        ledger.add(pfn, Order(0), Label::User);
        ledger.settle();
        assert_eq!(
            (
                ledger.free_pages(pfn),
                ledger.freest(Order(0)).or(ledger.fullest(Order(0)))
            ),
            (None, None)
        );
    }
}

#[test]
fn compaction_for_less_than_a_pageblock_uses_every_block() {
    let spares = |policy: Policy| {
        [Some(3), Some(8), Some(9), None]
            .map(|goal| policy.spares_tainted_blocks(goal.map(Order), Order(BLOCK_ORDER)))
    };
    assert_eq!(spares(Policy::Opbs), [false, false, true, true]);
    assert_eq!(spares(Policy::Stock), [false; 4]);
}

#[test]
fn a_kernel_page_is_one_that_is_in_use_and_cannot_move() {
    let blank = PageState::default();
    let held = PageState {
        referenced: true,
        ..blank
    };
    let mapped = PageState {
        has_mapping: true,
        ..held
    };
    let count = |page: PageState| {
        let usage = Usage::count(Order(0), |_| page);
        (usage.user, usage.kernel)
    };
    for user in [
        PageState {
            lru: true,
            ..mapped
        },
        mapped,
        PageState {
            hugetlb: true,
            ..blank
        },
    ] {
        assert_eq!(count(user), (1, 0), "{user:?}");
    }
    let (slab, table) = (
        PageState {
            slab: true,
            ..mapped
        },
        PageState {
            page_table: true,
            ..mapped
        },
    );
    for kernel in [
        held,
        slab,
        table,
        PageState {
            reserved: true,
            ..blank
        },
    ] {
        assert_eq!(count(kernel), (0, 1), "{kernel:?}");
    }
    assert_eq!(count(blank), (0, 0));

    // Only the first page of a free block says that it is free.
    let block = |offset| {
        if offset == 0 {
            PageState {
                free: Some(Order(2)),
                ..blank
            }
        } else {
            held
        }
    };
    assert_eq!(Usage::count(Order(3), block), Usage { user: 0, kernel: 4 });
    assert!(Usage::has_kernel_page(Order(3), block) && !Usage::has_kernel_page(Order(2), block));
}

#[test]
fn a_target_lies_outside_the_kernels_blocks_and_the_search_for_one_ends() {
    let target = |unsuitable: usize| {
        let kernel = std::iter::repeat(MigrateType::Unmovable).take(unsuitable);
        let mut offers = kernel
            .chain([MigrateType::Movable])
            .map(ListType::Usable)
            .enumerate();
        find_target(|| offers.next())
    };
    assert_eq!(
        [target(0), target(15), target(16)],
        [Some(0), Some(15), None]
    );
    assert_eq!(find_target(|| None::<((), ListType)>), None);
}

#[test]
fn evacuation_goes_on_to_the_end_unless_it_fails_or_stands_still() {
    let moved = |reached: fn(Pfn) -> Option<Pfn>| {
        evacuate(BASE.run_of(BLOCK), |rest| Step {
            moved: 3,
            reached: reached(rest.start),
        })
    };
    assert_eq!(moved(|start| Some(start + 32)), 3 * BLOCK / 32);
    assert_eq!(moved(|start| (start == BASE).then_some(start + 32)), 6);
    assert_eq!(moved(Some), 3);
}

#[test]
fn a_failed_scan_is_followed_only_by_one_that_can_find_more() {
    let after = |tries_hard, whole_zone, last_resort| {
        rescan(Scan {
            tries_hard,
            whole_zone,
            last_resort,
        })
    };
    // A fault gets the whole zone once, and hugetlb the highest priority once.
    assert_eq!(after(false, false, false), Some(Rescan::WholeZone));
    assert_eq!(after(false, true, false), None);
    assert_eq!(after(true, false, false), Some(Rescan::LastResort));
    assert_eq!(after(true, true, false), Some(Rescan::LastResort));
    assert_eq!(after(true, true, true), None);
}
