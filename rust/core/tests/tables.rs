// SPDX-License-Identifier: GPL-2.0-only
//! Maps that are tables, and their index under a model buddy allocator, against a look at every frame.

mod common;

use std::alloc::{GlobalAlloc, System};
use std::cell::Cell;
use std::collections::BTreeMap;

use common::*;
use pagewright_core::hierarchy::{Conflict, GroupConfig, Hierarchy};
use pagewright_core::pick::compaction_target;
use pagewright_core::withheld::{Partition, Tally};
use pagewright_core::Dimension::{Bin, Color};
use pagewright_core::*;
use proptest::prelude::*;

const GEOMETRY: Geometry = Geometry {
    page_shift: 12,
    max_order: Order(8),
};
const PAGEBLOCK: Order = Order(7);
/// It has a hole, and goes on past the tables' end.
const SPAN: PfnRange = Pfn(256).until(Pfn(2048));
const HOLE: Pfn = Pfn(768);
const LISTED: usize = 1700;
const MOVABLE: MigrateType = MigrateType::Movable;

/// Frames come in stretches of one class, and one stretch in eight is unknown.
fn bytes(frames: usize, classes: u8, stretch: usize, seed: u64) -> Vec<u8> {
    let class = |pfn: usize| {
        let mixed = ((pfn / stretch) as u64 ^ seed).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mixed = (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32;
        match mixed % 8 {
            _ if pfn < classes.into() => pfn as u8,
            0 => ClassTable::UNKNOWN,
            _ => (mixed / 8 % u64::from(classes)) as u8,
        }
    };
    (0..frames).map(class).collect()
}

fn table(bytes: &[u8], geometry: Geometry) -> Map {
    Map::Table(share(ClassTable::new(bytes.iter().copied(), geometry).unwrap()).unwrap())
}

#[derive(Clone, Debug)]
enum Source {
    Functions(AddressMap),
    Table(Vec<u8>, u8),
}

impl Source {
    fn value(&self, pfn: Pfn) -> usize {
        match self {
            Source::Functions(map) => value(map, pfn),
            Source::Table(bytes, count) => {
                bytes.get(pfn.0).map_or(*count, |&it| it.min(*count)).into()
            }
        }
    }

    fn map(&self) -> Map {
        match self {
            Source::Functions(map) => (*map).into(),
            Source::Table(bytes, _) => table(bytes, GEOMETRY),
        }
    }
}

fn any_sources() -> impl Strategy<Value = [Source; 2]> {
    let table = || {
        (1..16u8, prop_oneof![Just(1), 1..300usize], any::<u64>()).prop_map(
            |(classes, stretch, seed)| {
                Source::Table(bytes(LISTED, classes, stretch, seed), classes)
            },
        )
    };
    let functions = any_map().prop_map(|map| {
        Source::Functions(
            AddressMap::reduce(map.functions().iter().copied(), Offset::default(), GEOMETRY)
                .unwrap(),
        )
    });
    (table(), prop_oneof![table(), functions], any::<bool>()).prop_map(|(a, b, swap)| {
        if swap {
            [b, a]
        } else {
            [a, b]
        }
    })
}

/// A buddy allocator that reports to an index and a tally as Linux does.
struct Zone {
    index: Index,
    tally: Tally,
    free: BTreeMap<Pfn, Order>,
}

fn migratetype(pfn: Pfn) -> MigrateType {
    [MOVABLE, MOVABLE, MigrateType::Unmovable, MigrateType::Cma]
        [pfn.block_number(GEOMETRY.max_order) % 4]
}

impl Zone {
    fn report<const FREE: bool>(&mut self, pfn: Pfn, order: Order) {
        self.index.update::<FREE>(migratetype(pfn), order, pfn);
        self.tally
            .update::<FREE>(&self.index, migratetype(pfn), order, pfn);
        assert_eq!(
            if FREE {
                self.free.insert(pfn, order)
            } else {
                self.free.remove(&pfn)
            },
            (!FREE).then_some(order)
        );
    }

    fn give(&mut self, mut pfn: Pfn, mut order: Order) {
        while order < GEOMETRY.max_order
            && self.free.get(&Pfn(pfn.0 ^ order.pages())) == Some(&order)
        {
            self.report::<false>(Pfn(pfn.0 ^ order.pages()), order);
            order = Order(order.0 + 1);
            pfn = pfn.align_down(order);
        }
        self.report::<true>(pfn, order);
    }

    fn take(
        &mut self,
        Found {
            block,
            order,
            frame,
        }: Found,
        want: Order,
    ) {
        self.report::<false>(block, order);
        for half in want.until(order).rev() {
            self.report::<true>(Pfn(frame.align_down(half).0 ^ half.pages()), half);
        }
    }

    fn frames(&self) -> impl Iterator<Item = Found> + '_ {
        (self.free.iter()).flat_map(|(&block, &order)| {
            block.block(order).iter().map(move |frame| Found {
                block,
                order,
                frame,
            })
        })
    }

    fn validate(&self) -> Result<(), Mismatch> {
        self.index.validate(|list, order| {
            (self.free.iter())
                .filter(move |&(&pfn, &it)| (migratetype(pfn), it) == (list, order))
                .map(|(&pfn, _)| pfn)
        })
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(150))]

    #[test]
    fn searches_and_counts_match_a_look_at_every_frame(
        sources in any_sources(),
        sets in [any::<u16>(), any::<u16>()],
        steps in prop::collection::vec((0..8u8, any::<usize>(), 0..9u32), 1..150),
    ) {
        let layout = share(Layout::new(Pair(sources.each_ref().map(Source::map)), GEOMETRY).unwrap()).unwrap();
        let windows = || layout.windows(SPAN).filter(|&pfn| pfn != HOLE);
        let all = || windows().flat_map(|pfn| pfn.block(GEOMETRY.max_order).iter());
        let values = |pfn: Pfn| Pair(sources.each_ref().map(|it| it.value(pfn)));
        let frames = Pair(sets.map(|bits| set_of(bits | 1)));
        let present = PresentClasses::new(&layout, windows()).unwrap();
        let placement = share(Placement::new(&layout, &present, frames, Spread::InTurn).unwrap()).unwrap();
        let (filter, allows) = (Filter::within(&placement), |pfn: Pfn| frames.allows(values(pfn)));
        for pfn in all() {
            prop_assert_eq!(layout.values(layout.class_of(pfn)), values(pfn));
            let pair = || pfn.align_down(Order(1)).run_of(2).iter();
            prop_assert_eq!(placement.contains(pfn, Order(1)), pair().all(allows));
            prop_assert_eq!(placement.touches(pfn, Order(1)), pair().any(allows));
        }
        let listed = windows().flat_map(|pfn| placement.frames_in(pfn.block(GEOMETRY.max_order)));
        prop_assert!(listed.eq(all().filter(|&pfn| allows(pfn))) && !placement.fits(Order(1)));

        let index = Index::new(&layout, SPAN, PAGEBLOCK, |pfn| pfn != HOLE).unwrap();
        prop_assert_eq!(index.capacity(&placement, all().count()), all().filter(|&pfn| allows(pfn)).count());
        let tally = Tally::new(&share(Partition::new(&placement).unwrap()).unwrap());
        let (mut zone, mut held) = (Zone { index, tally, free: BTreeMap::new() }, Vec::new());
        windows().for_each(|pfn| zone.give(pfn, GEOMETRY.max_order));
        zone.tally.count_more(&zone.index);
        prop_assert!(zone.tally.is_complete());

        for (kind, which, order) in steps {
            let movable: Vec<Found> = zone.frames().filter(|it| migratetype(it.block) == MOVABLE).collect();
            let allowed: Vec<Found> = movable.iter().copied().filter(|it| allows(it.frame)).collect();
            let is_best = |found: Option<Found>, among: &[Found]| {
                let is_partial = |it: &Found| it.order < PAGEBLOCK;
                found.map_or(among.is_empty(), |it| among.contains(&it) && is_partial(&it) == among.iter().any(is_partial))
            };
            let found = match kind {
                0 | 1 => {
                    let like = all().nth(which % all().count()).unwrap();
                    let found = zone.index.find_class(MOVABLE, Orders::ALL, Order::PAGE, layout.class_of(like));
                    let among = Vec::from_iter(movable.iter().copied().filter(|it| values(it.frame) == values(like)));
                    prop_assert!(is_best(found, &among), "{:?}", found);
                    found
                }
                2 => {
                    let found = zone.index.find_any(MOVABLE, Orders::ALL, Order::PAGE, filter);
                    prop_assert!(is_best(found, &allowed), "{:?}", found);
                    found
                }
                3 => {
                    let found = compaction_target(&zone.index, Pfn(0), Order::PAGE, PAGEBLOCK, None, filter);
                    let among = Vec::from_iter(allowed.iter().copied().filter(|it| it.order < PAGEBLOCK));
                    let keeps_turn = allows(Pfn(0));
                    prop_assert!(found.is_none() && keeps_turn || is_best(found, &among), "{:?}", found);
                    found
                }
                4 | 5 => {
                    let count = zone.frames().count().max(1);
                    let part = zone.frames().nth(which % count);
                    if let Some(found) = part {
                        let want = Order(order).min(found.order);
                        zone.take(found, want);
                        held.push((found.frame.align_down(want), want));
                    }
                    None
                }
                _ if held.is_empty() => None,
                _ => {
                    let (pfn, order) = held.swap_remove(which % held.len());
                    zone.give(pfn, order);
                    None
                }
            };
            if let Some(found) = found {
                zone.take(found, Order::PAGE);
                held.push((found.frame, Order::PAGE));
            }
        }
        let is_free = |it: &Found| migratetype(it.block) == MOVABLE && allows(it.frame);
        prop_assert_eq!(zone.index.free_in(&placement, &[MOVABLE], usize::MAX), zone.frames().filter(is_free).count());
        let withheld: usize = zone.tally.stocks().iter().map(|stock| stock.withheld_pages).sum();
        prop_assert_eq!(withheld, zone.frames().filter(|it| !allows(it.frame)).count());
        prop_assert!(zone.tally.validate(&zone.index));
        prop_assert_eq!(zone.validate(), Ok(()));
        prop_assume!(zone.free.pop_last().is_some());
        prop_assert!(zone.validate().is_err());
    }
}

#[test]
fn a_damaged_table_is_refused_with_its_cause() {
    let error = |text: &str| ClassTable::parse(text.as_bytes(), X86).err();
    assert_eq!(error("table 3\n0.1\n"), None);
    assert_eq!(error("table 3\n0.2"), Some(TableError::Gap(1, 2)));
    assert_eq!(error("table 3\n..."), Some(TableError::NothingKnown));
    assert_eq!(error("table 3\n01"), Some(TableError::WrongLength(2, 3)));
    assert_eq!(
        error("table 3\n01p"),
        Some(TableError::TooManyClasses(Pfn(2), 64))
    );
    assert_eq!(
        error("table 3\n01/"),
        Some(TableError::TooManyClasses(Pfn(2), 254))
    );
    assert_eq!(error("table three\n011"), Some(TableError::BadHeading));
    let fits = |frames: usize| ClassTable::check_size(frames, Pfn(2000), X86).is_ok();
    assert_eq!(
        [1999, 2000, 2048, 2049].map(fits),
        [false, true, true, false]
    );

    let widest = bytes(1000, 64, 1, 0);
    let text = table(&widest, X86).to_string();
    assert!(ClassTable::parse(text.as_bytes(), X86)
        .unwrap()
        .bytes()
        .eq(widest.iter().copied()));
    let joined = Layout::new(
        Pair([map("12;13;14;15", X86).into(), table(&widest, X86)]),
        X86,
    );
    assert_eq!(joined.err(), Some(LayoutError::TooManyPairs(1024)));
}

#[test]
fn unknown_frames_are_only_for_groups_without_a_setting_and_are_not_enough_for_a_parent() {
    let layout = Layout::new(
        Pair([map("12", X86).into(), table(&bytes(1024, 4, 1, 0), X86)]),
        X86,
    )
    .unwrap();
    let present = PresentClasses::new(&layout, [Pfn(0)].into_iter()).unwrap();
    let (mut groups, [bins, colours, below]) = (Hierarchy::new().unwrap(), [2, 3, 4].map(GroupId));
    for (id, parent) in [
        (bins, GroupId::ROOT),
        (colours, GroupId::ROOT),
        (below, colours),
    ] {
        groups.add(id, parent).unwrap();
    }
    let mut set = |id: GroupId, dimension: Dimension, text: &str, exclusive: bool| {
        let mut config = GroupConfig {
            exclusive,
            ..GroupConfig::default()
        };
        config.frames[dimension] = list(text);
        groups.swap_config(id, &mut config);
        groups.resolve(&layout, &present)
    };
    set(bins, Bin, "1", false).unwrap();
    let grants = set(colours, Color, "0-3", false).unwrap();
    let got = [GroupId::ROOT, bins, colours, below]
        .map(|id| grants[id].unwrap().effective[Color].to_string());
    assert_eq!(got, ["0-4", "0-4", "0-3", "0-3"]);
    assert_eq!(grants[bins].unwrap().restricted, list("3"));
    assert_eq!(
        set(colours, Color, "0-3", true).err(),
        Some(Conflict::NothingLeft(GroupId::ROOT))
    );
}

/// Counts the bytes that each thread holds.
struct Counting;

thread_local!(static HELD: Cell<isize> = const { Cell::new(0) });

// SAFETY: all memory comes from the system's allocator, and goes back to it.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: std::alloc::Layout) -> *mut u8 {
        HELD.set(HELD.get() + layout.size() as isize);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: std::alloc::Layout) {
        HELD.set(HELD.get() - layout.size() as isize);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static COUNTING: Counting = Counting;

#[test]
fn a_table_and_its_index_take_at_most_four_bytes_a_frame() {
    const FRAMES: usize = 1 << 20;
    for (banks, classes) in [("", 16), ("", 64), ("12;13;14", 64), ("12;13;14;15;16", 16)] {
        let (bytes, span) = (bytes(FRAMES, classes, 1, 0), Pfn(0).run_of(FRAMES));
        let before = HELD.get();
        let layout =
            share(Layout::new(Pair([map(banks, X86).into(), table(&bytes, X86)]), X86).unwrap())
                .unwrap();
        let _index = Index::new(&layout, span, Order(9), |_| true).unwrap();
        let present = PresentClasses::new(&layout, layout.windows(span)).unwrap();
        let common =
            Placement::new(&layout, &present, Frames::all(&layout), Spread::Packed).unwrap();
        let _partition = Partition::new(&share(common).unwrap()).unwrap();
        let each = (HELD.get() - before) as f64 / FRAMES as f64;
        println!("{classes} classes beside {banks:?}: {each:.2} bytes");
        assert!((1.0..=4.0).contains(&each));
    }
}
