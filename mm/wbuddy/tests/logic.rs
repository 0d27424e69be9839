// SPDX-License-Identifier: GPL-2.0-only
//! The wear tree against a brute-force search of a model buddy allocator.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, AtomicU64};

use pagewright_core::pick::{Choice, Search, ZoneRequest};
use pagewright_core::{
    share, AddressMap, ClassTable, Filter, Found, Geometry, Layout, Map, MigrateType, Offset,
    Order, Pair, Pfn, Placement, PresentClasses, Set, Shared, Spread,
};
use proptest::collection::vec;
use proptest::prelude::*;
use wbuddy_logic::samples::{self, Error, Sample};
use wbuddy_logic::{choose, choose_run, most_worn, Counts, Flaw, FreeLists, Pace, Tree};

/// The model counts frames and orders in plain numbers.
type Frame = usize;

fn typed(order: usize) -> Order {
    Order(order as u32)
}

/// Free blocks, by first frame.
#[derive(Default)]
struct Lists(BTreeMap<Frame, (usize, MigrateType)>);

impl Lists {
    fn list(&self, migratetype: MigrateType, order: usize) -> impl Iterator<Item = Frame> + '_ {
        self.0
            .iter()
            .filter(move |(_, &block)| block == (order, migratetype))
            .map(|(&pfn, _)| pfn)
    }

    /// Every aligned part of this order in a free block of this migratetype.
    fn parts(&self, migratetype: MigrateType, want: usize) -> impl Iterator<Item = Frame> + '_ {
        let blocks = self
            .0
            .iter()
            .filter(move |(_, block)| block.1 == migratetype && block.0 >= want);
        blocks.flat_map(move |(&pfn, block)| (pfn..pfn + (1 << block.0)).step_by(1 << want))
    }
}

impl FreeLists for Lists {
    fn first(&self, migratetype: MigrateType, order: Order) -> Option<Pfn> {
        self.list(migratetype, order.index()).next().map(Pfn)
    }

    fn order_at(&self, pfn: Pfn) -> Option<Order> {
        self.0.get(&pfn.0).map(|block| typed(block.0))
    }
}

/// The counts of each window that has memory.
struct Ledger(usize, BTreeMap<Frame, (Vec<AtomicU32>, Vec<AtomicU64>)>);

impl Ledger {
    fn new(max_order: usize, windows: impl Iterator<Item = usize>) -> Ledger {
        let size = 1usize << max_order;
        let blank = || {
            let writes = (0..size).map(|_| AtomicU32::new(0));
            (
                writes.collect(),
                (0..size.div_ceil(64)).map(|_| AtomicU64::new(0)).collect(),
            )
        };
        Ledger(
            size,
            windows.map(|number| (number * size, blank())).collect(),
        )
    }

    fn window(&self, pfn: Frame) -> Option<Counts<'_>> {
        self.1
            .get(&(pfn / self.0 * self.0))
            .map(|(writes, risen)| Counts { writes, risen })
    }

    fn add(&self, pfn: Frame, writes: u32) {
        self.window(pfn).unwrap().add(pfn % self.0, writes);
    }

    fn wear(&self, pfn: Frame, order: usize) -> u32 {
        let frames = pfn..pfn + (1 << order);
        frames
            .map(|pfn| self.window(pfn).unwrap().get(pfn % self.0))
            .max()
            .unwrap()
    }
}

/// A buddy allocator that reports to a tree as Linux does. A pageblock is a window.
struct Zone<'a> {
    max_order: usize,
    ledger: &'a Ledger,
    tree: Tree<'a>,
    lists: Lists,
    migratetypes: BTreeMap<usize, MigrateType>,
}

impl<'a> Zone<'a> {
    fn new(
        layout: &Shared<Layout>,
        ledger: &'a Ledger,
        migratetype: impl Fn(usize) -> MigrateType,
    ) -> Zone<'a> {
        let max_order = layout.geometry().max_order.index();
        let windows = || ledger.1.keys().copied();
        let span = Pfn(windows().min().unwrap()).until(Pfn(windows().max().unwrap() + ledger.0));
        let tree = Tree::new(layout, span, |pfn| ledger.window(pfn.0)).unwrap();
        let migratetypes = windows()
            .enumerate()
            .map(|(i, pfn)| (pfn >> max_order, migratetype(i)))
            .collect();
        let mut zone = Zone {
            max_order,
            ledger,
            tree,
            lists: Lists::default(),
            migratetypes,
        };
        windows().for_each(|pfn| zone.add(pfn, max_order));
        zone
    }

    fn add(&mut self, pfn: Frame, order: usize) {
        let migratetype = self.migratetypes[&(pfn >> self.max_order)];
        self.lists.0.insert(pfn, (order, migratetype));
        self.tree.insert(migratetype, typed(order), Pfn(pfn));
    }

    fn remove(&mut self, pfn: Frame) {
        let (order, migratetype) = self.lists.0.remove(&pfn).unwrap();
        self.tree.remove(migratetype, typed(order), Pfn(pfn));
    }

    fn carve(&mut self, Choice { found, claim }: Choice, want: usize, migratetype: MigrateType) {
        assert_eq!(self.lists.order_at(found.block), Some(found.order));
        let (block, order, frame) = (found.block.0, found.order.index(), found.frame.0);
        assert!(!claim || order == self.max_order);
        self.remove(block);
        if claim {
            self.migratetypes
                .insert(block >> self.max_order, migratetype);
        }
        for order in (want..order).rev() {
            self.add((frame >> order ^ 1) << order, order);
        }
        (frame..frame + (1 << want)).for_each(|pfn| self.ledger.add(pfn, 1));
    }

    fn take(&mut self, frame: Frame, want: usize) {
        let (&block, &(order, migratetype)) = self.lists.0.range(..=frame).next_back().unwrap();
        self.carve(
            Choice {
                found: Found {
                    block: Pfn(block),
                    order: typed(order),
                    frame: Pfn(frame),
                },
                claim: false,
            },
            want,
            migratetype,
        );
    }

    fn free(&mut self, mut pfn: Frame, mut order: usize) {
        while order < self.max_order
            && self.lists.order_at(Pfn(pfn ^ 1 << order)) == Some(typed(order))
        {
            self.remove(pfn ^ 1 << order);
            (pfn, order) = (pfn & !(1 << order), order + 1);
        }
        self.add(pfn, order);
    }

    fn search<'b>(&self, migratetype: MigrateType, order: usize, may_claim: bool) -> Search<'b> {
        let request = ZoneRequest {
            order: typed(order),
            migratetype,
            may_claim,
            may_steal: false,
            pageblock_order: typed(self.max_order),
            managed: 100,
            free: 100,
            free_cma: 0,
        };
        Search {
            request,
            filter: Filter::default(),
            wanted: None,
        }
    }

    fn allocate(&mut self, search: &Search<'_>, slack: u32) -> Option<Frame> {
        let (choice, _) = choose(&mut self.tree, &self.lists, search, slack)?;
        self.carve(
            choice,
            search.request.order.index(),
            search.request.migratetype,
        );
        Some(choice.found.frame.0)
    }

    fn record(&mut self, pfn: Frame, writes: u32) {
        self.ledger.add(pfn, writes);
        self.tree.refresh(Pfn(pfn));
    }

    fn validate(&mut self) -> Result<(), Flaw> {
        self.tree
            .validate(|migratetype, order| self.lists.list(migratetype, order.index()).map(Pfn))
    }
}

fn layout(max_order: usize, masks: [&[u64]; 2]) -> Shared<Layout> {
    let geometry = Geometry {
        page_shift: 12,
        max_order: typed(max_order),
    };
    let map = |masks: &[u64]| {
        AddressMap::reduce(
            masks.iter().map(|mask| mask << 12),
            Offset::default(),
            geometry,
        )
        .unwrap()
    };
    share(Layout::new(Pair(masks.map(map)), geometry).unwrap()).unwrap()
}

/// The same bins, and colours from a random table that ends in the 30th window.
fn with_table(layout: &Layout, classes: u8, seed: u64) -> Shared<Layout> {
    let class = |pfn: u64| match ((pfn ^ seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40)
        % (u64::from(classes) + 1)
    {
        _ if pfn < classes.into() => pfn as u8,
        0 => ClassTable::UNKNOWN,
        class => class as u8 - 1,
    };
    let frames = 0..30 * layout.geometry().max_order.pages() as u64;
    let table = ClassTable::new(frames.map(class), layout.geometry()).unwrap();
    let maps = Pair([
        layout.maps().0[0].clone(),
        Map::Table(share(table).unwrap()),
    ]);
    share(Layout::new(maps, layout.geometry()).unwrap()).unwrap()
}

/// The frames that requests get, one after another, until none is left.
fn picks(wear: &[u32], in_use: &[Frame], slack: u32) -> Vec<Frame> {
    let max_order = wear.len().ilog2() as usize;
    let ledger = Ledger::new(max_order, 0..1);
    let mut zone = Zone::new(&layout(max_order, [&[], &[]]), &ledger, |_| {
        MigrateType::Movable
    });
    wear.iter()
        .enumerate()
        .for_each(|(pfn, &writes)| zone.record(pfn, writes));
    in_use.iter().for_each(|&pfn| zone.take(pfn, 0));
    let search = zone.search(MigrateType::Movable, 0, false);
    std::iter::from_fn(|| zone.allocate(&search, slack)).collect()
}

const FIGURE_1: [u32; 8] = [1, 2, 4, 3, 8, 2, 5, 10];

#[test]
fn figure_1_of_the_paper() {
    assert_eq!(picks(&FIGURE_1, &[0, 1, 5], 0), [3, 2, 6, 4, 7]);
}

#[test]
fn a_young_frame_beside_a_worn_one_is_found() {
    assert_eq!(picks(&[0, 100, 40, 40], &[], 0)[0], 0);
}

#[test]
fn slack_buys_the_lone_frame_before_a_split() {
    assert_eq!(picks(&FIGURE_1, &[0, 1, 5], 4)[0], 2);
    assert_eq!(picks(&FIGURE_1, &[0, 1, 5], 5)[0], 4);
}

#[test]
fn slack_keeps_large_blocks_whole() {
    let whole_blocks_left = |slack: u32| {
        let ledger = Ledger::new(7, 0..16);
        let mut zone = Zone::new(&layout(7, [&[], &[1, 2, 4]]), &ledger, |_| {
            MigrateType::Movable
        });
        (0..2048).for_each(|pfn| zone.record(pfn, (pfn as u32).wrapping_mul(0x9e37_79b9) >> 29));
        let search = zone.search(MigrateType::Movable, 0, false);
        (0..256).for_each(|_| _ = zone.allocate(&search, slack).unwrap());
        zone.lists.list(MigrateType::Movable, 7).count()
    };
    assert_eq!((whole_blocks_left(0), whole_blocks_left(7)), (0, 14));
}

#[test]
fn a_younger_pageblock_is_claimed_and_cma_is_borrowed() {
    let ledger = Ledger::new(3, 0..3);
    let migratetypes = [
        MigrateType::Unmovable,
        MigrateType::Movable,
        MigrateType::Cma,
    ];
    let mut zone = Zone::new(&layout(3, [&[], &[]]), &ledger, |window| {
        migratetypes[window]
    });
    (0..16).for_each(|pfn| zone.record(pfn, if pfn < 8 { 20 } else { 10 }));
    let mut window = |migratetype: MigrateType, may_claim: bool, free_cma: usize, slack: u32| {
        let mut search = zone.search(migratetype, 0, may_claim);
        search.request.free_cma = free_cma;
        let (choice, _) = choose(&mut zone.tree, &zone.lists, &search, slack).unwrap();
        (choice.found.frame.0 / 8, choice.claim)
    };
    // CMA is borrowed from first once it has more than half of the 100 free pages.
    assert_eq!(window(MigrateType::Unmovable, true, 0, 9), (1, true));
    assert_eq!(window(MigrateType::Unmovable, true, 0, 10), (0, false));
    assert_eq!(window(MigrateType::Unmovable, false, 0, 0), (0, false));
    assert_eq!(window(MigrateType::Movable, true, 50, 9), (2, false));
    assert_eq!(window(MigrateType::Movable, true, 50, 10), (1, false));
    assert_eq!(window(MigrateType::Movable, true, 51, 99), (2, false));
}

#[test]
fn counts_saturate_and_a_spent_frame_can_still_be_had() {
    let ledger = Ledger::new(1, 0..1);
    ledger.add(0, u32::MAX - 1);
    ledger.add(0, 5);
    ledger.window(0).unwrap().raise(0, 7);
    assert_eq!(ledger.wear(0, 0), u32::MAX);
    assert_eq!(picks(&[u32::MAX, 3], &[], u32::MAX).len(), 2);
}

#[test]
fn validation_sees_what_the_tree_was_not_told() {
    let ledger = Ledger::new(3, 0..1);
    let mut zone = Zone::new(&layout(3, [&[], &[]]), &ledger, |_| MigrateType::Movable);
    assert_eq!(zone.validate(), Ok(()));
    ledger.add(5, 1);
    assert!(matches!(
        zone.validate(),
        Err(Flaw::Minimum(MigrateType::Movable, _))
    ));
    zone.tree.remove(MigrateType::Movable, Order(0), Pfn(2));
    assert_eq!(
        zone.validate(),
        Err(Flaw::Missing(MigrateType::Movable, Order(3), Pfn(0)))
    );
    zone.lists.0.clear();
    assert_eq!(zone.validate(), Err(Flaw::Pages(MigrateType::Movable)));
}

#[derive(Clone, Debug)]
enum Step {
    Levelled {
        migratetype: usize,
        order: usize,
        slack: u32,
        placed: bool,
        turn: Option<usize>,
    },
    Claiming {
        migratetype: usize,
        order: usize,
    },
    Unlevelled {
        which: usize,
        order: usize,
    },
    Free {
        which: usize,
        writes: u32,
    },
    Record {
        which: usize,
        writes: u32,
    },
    MostWorn {
        placed: bool,
    },
}

fn step() -> impl Strategy<Value = Step> {
    let order = || prop_oneof![3 => Just(0), 2 => 0..9usize];
    let (slack, which) = (prop_oneof![Just(0), 0..6u32], || 0..1usize << 20);
    prop_oneof![
        4 => (0..2usize, order(), slack, any::<bool>(), proptest::option::of(which())).prop_map(
            |(migratetype, order, slack, placed, turn)| Step::Levelled { migratetype, order, slack, placed, turn }
        ),
        1 => (0..3usize, order()).prop_map(|(migratetype, order)| Step::Claiming { migratetype, order }),
        2 => (which(), order()).prop_map(|(which, order)| Step::Unlevelled { which, order }),
        4 => (which(), 0..9u32).prop_map(|(which, writes)| Step::Free { which, writes }),
        2 => (which(), 1..9u32).prop_map(|(which, writes)| Step::Record { which, writes }),
        1 => any::<bool>().prop_map(|placed| Step::MostWorn { placed }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, failure_persistence: None, ..Default::default() })]

    #[test]
    fn picks_match_brute_force(
        max_order in prop_oneof![2..9usize, 8..10usize],
        windows in proptest::collection::btree_set(3..40usize, 1..20),
        masks in prop_oneof![2 => [vec(1..1u64 << 13, 0..4), vec(1..1u64 << 13, 0..5)], 1 => Just([vec![], vec![]])],
        table in proptest::option::weighted(0.4, (1..17u8, any::<u64>())),
        allowed in any::<[u16; 2]>(),
        spread_of_wear in prop_oneof![Just(1u32), Just(4), Just(1000)],
        steps in vec(step(), 1..120),
    ) {
        let mut layout = layout(max_order, [&masks[0], &masks[1]]);
        if let Some((classes, seed)) = table.filter(|_| max_order >= 6) {
            layout = with_table(&layout, classes, seed);
        }
        // Under a table, a placement gets only single pages.
        let largest = |placed: bool| if placed && layout.has_table() { 0 } else { max_order };
        let ledger = Ledger::new(max_order, windows.iter().copied());
        let frames: Vec<Frame> = ledger.1.keys().flat_map(|&first| first..first + ledger.0).collect();
        for &pfn in &frames {
            ledger.add(pfn, ((pfn as u32).wrapping_mul(0x9e37_79b9) >> 12) % spread_of_wear);
        }
        let sets: [Set; 2] = allowed.map(|bits| (0..16).filter(|i| (bits | 1) >> i & 1 != 0).collect());
        let present = PresentClasses::new(&layout, ledger.1.keys().copied().map(Pfn)).unwrap();
        let placement = Placement::new(&layout, &present, Pair(sets), Spread::InTurn).unwrap();
        let filter = |placed: bool| Filter { within: placed.then_some(&placement), avoid: None };
        let inside = |placed: bool, pfn: Frame, order: usize| {
            !placed || (pfn..pfn + (1 << order)).all(|pfn| Pair(sets).allows(layout.values_of(Pfn(pfn))))
        };
        let mut zone = Zone::new(&layout, &ledger, |window| MigrateType::ALL[usize::from(window % 4 != 3)]);
        let mut held: Vec<(Frame, usize)> = Vec::new();

        for step in steps {
            match step {
                Step::Levelled { migratetype, order, slack, placed, turn } => {
                    let (migratetype, order) = (MigrateType::ALL[migratetype], order.min(largest(placed)));
                    let wanted = turn.filter(|_| placed).and_then(|turn| placement.class_at(turn));
                    let wanted = wanted.filter(|&class| placement.allows(class, typed(order)));
                    let parts = zone.lists.parts(migratetype, order).filter(|&pfn| inside(placed, pfn, order));
                    let parts: BTreeMap<Frame, u32> = parts.map(|p| (p, ledger.wear(p, order))).collect();
                    let search = Search { filter: filter(placed), wanted, ..zone.search(migratetype, order, false) };
                    let run = (order == 0).then(|| choose_run(&mut zone.tree, &zone.lists, &search, slack, Order(3)));
                    if let Some((choice, longest)) = run.flatten() {
                        let limit = parts.values().min().unwrap() + slack;
                        let will_do = |order: Order| {
                            let block = choice.found.frame.align_down(order).block(order);
                            order <= choice.found.order.min(Order(3))
                                && block.iter().all(|pfn| parts.get(&pfn.0).is_some_and(|&wear| wear <= limit))
                        };
                        prop_assert!(will_do(longest) && !will_do(Order(longest.0 + 1)));
                    }
                    let got = zone.allocate(&search, slack);
                    prop_assert_eq!(got.is_some(), !parts.is_empty());
                    let Some(got) = got else { continue };
                    let limit = parts.values().min().unwrap() + slack;
                    prop_assert!(parts.get(&got).is_some_and(|&wear| wear <= limit));
                    let has_turn = |pfn: Frame| {
                        (pfn..pfn + (1 << order)).any(|pfn| Some(layout.class_of(Pfn(pfn))) == wanted)
                    };
                    let could = parts.iter().any(|(&pfn, &wear)| wear <= limit && has_turn(pfn));
                    prop_assert_eq!(has_turn(got), could);
                    held.push((got, order));
                }
                Step::Claiming { migratetype, order } => {
                    let (migratetype, order) = (MigrateType::ALL[migratetype], order.min(largest(true)));
                    let own = zone.lists.parts(migratetype, order).filter(|&pfn| inside(true, pfn, order));
                    let least = own.map(|pfn| ledger.wear(pfn, order)).min();
                    let search = Search { filter: filter(true), ..zone.search(migratetype, order, true) };
                    let got = zone.allocate(&search, 0);
                    prop_assert!(got.is_some() || least.is_none());
                    let Some(got) = got else { continue };
                    prop_assert!(inside(true, got, order) && zone.migratetypes[&(got >> max_order)] == migratetype);
                    prop_assert!(least.map_or(true, |least| ledger.wear(got, order) <= least + 1));
                    held.push((got, order));
                }
                Step::Unlevelled { which, order } => {
                    let parts: Vec<Frame> = zone.lists.parts(MigrateType::Movable, order).collect();
                    if let Some(&pfn) = parts.get(which % parts.len().max(1)) {
                        zone.take(pfn, order);
                        held.push((pfn, order));
                    }
                }
                Step::Free { .. } if held.is_empty() => {}
                Step::Free { which, writes } => {
                    // Half the time the newest, whose departure the tree may not have ranked yet.
                    let which = if which % 2 == 0 { held.len() - 1 } else { which / 2 % held.len() };
                    let (pfn, order) = held.remove(which);
                    ledger.add(pfn, writes);
                    zone.free(pfn, order);
                }
                Step::Record { which, writes } => zone.record(frames[which % frames.len()], writes),
                Step::MostWorn { placed } => {
                    let parts = zone.lists.parts(MigrateType::Movable, 0).filter(|&p| inside(placed, p, 0));
                    let most = parts.map(|pfn| ledger.wear(pfn, 0)).max();
                    let got = most_worn(&mut zone.tree, &zone.lists, filter(placed));
                    let frame = got.map(|(choice, _)| choice.found.frame.0);
                    prop_assert_eq!(frame.map(|pfn| ledger.wear(pfn, 0)), most);
                    prop_assert!(frame.map_or(true, |pfn| inside(placed, pfn, 0)));
                    prop_assert_eq!(zone.validate(), Ok(()));
                }
            }
        }
        prop_assert_eq!(zone.validate(), Ok(()));
    }
}

const PERIOD: u64 = 100_000_000;

/// 50 pages are written all the time, and 5,000 about four times a period.
fn seen(window: u64) -> u64 {
    50 + (5000.0 * (1.0 - (-4.0 * window as f64 / 1e8).exp())) as u64
}

fn settled_pace() -> Pace {
    let mut pace = Pace::default();
    (0..5).for_each(|_| pace.adapt(PERIOD, 0, seen(pace.window().unwrap_or(PERIOD)), 200));
    pace
}

#[test]
fn waking_late_does_not_close_the_window() {
    for late in [1_000_000, 4_000_000, 30_000_000] {
        let mut pace = settled_pace();
        let before = pace.window().unwrap();
        (0..5).for_each(|_| pace.adapt(PERIOD, late, seen(pace.window().unwrap() + late), 200));
        assert!(
            (before / 2..=before).contains(&pace.window().unwrap()),
            "{before}, {pace:?}"
        );
    }
}

#[test]
fn the_window_narrows_until_only_hot_pages_show_and_widens_again() {
    let mut pace = settled_pace();
    assert!(
        (100..=200).contains(&seen(pace.window().unwrap())),
        "{pace:?}"
    );
    (0..20).for_each(|_| pace.adapt(PERIOD, 0, 50, 200));
    assert_eq!(pace.window(), None);
}

#[test]
fn a_costly_round_stretches_the_period() {
    assert_eq!(Pace::interval(100, 1, 15), 100);
    assert_eq!(Pace::interval(100, 30, 15), 2000);
}

#[test]
fn samples_are_read_as_people_write_them() {
    let parse = |text: &'static str| samples::parse(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    let sample = |line, address, writes| Sample {
        line,
        address,
        writes,
    };
    assert_eq!(parse("0x1000"), Ok(vec![sample(1, 0x1000, 1)]));
    assert_eq!(
        parse("\u{feff}# address writes\r\n\r\n  8192\t3 # hot\r\n0X3000 99999999999\n"),
        Ok(vec![sample(3, 8192, 3), sample(4, 0x3000, u32::MAX)])
    );
    assert_eq!(parse("1\n2 -3\n"), Err(Error(2, b"2 -3")));
    assert_eq!(parse("1 2 3\n"), Err(Error(1, b"1 2 3")));
}
