// SPDX-License-Identifier: GPL-2.0-only
//! The contiguous pool against a page-by-page model, and the boot line's parser.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;

use cma_global_logic::boot::{plan, Span, MAX_AREAS};
use cma_global_logic::{
    huge_part, names, obtain, Alignment, Bounds, Failure, Lender, Pool, Request, Sizes, Trouble,
};
use pagewright_core::{Order, Pfn, PfnRange};
use proptest::prelude::*;

const M: u64 = 1 << 20;
/// Pages in a mebibyte.
const MIB: usize = 256;

const HUGE: Order = Order(9);

fn frames(numbers: Range<usize>) -> PfnRange {
    Pfn(numbers.start).until(Pfn(numbers.end))
}

/// The paper's sixteen areas of 16 MiB, with pages of this size and Linux's default alignment.
fn pool_of_pages(page_shift: u32) -> Pool {
    let area = (16 << 20) >> page_shift;
    let sizes = Sizes {
        small: Order(21 - page_shift),
        huge: Order(page_shift - 3),
        most_aligned: Order(8),
    };
    Pool::new(
        (8..24).map(|i| (0, frames(i * area..(i + 1) * area))),
        sizes,
    )
    .unwrap()
}

fn paper_pool() -> Pool {
    pool_of_pages(12)
}

/// Each area is on the other of two nodes than the one before.
fn small_pool(areas: &[Range<usize>]) -> Pool {
    let sizes = Sizes {
        small: Order(3),
        huge: Order(3),
        most_aligned: Order(2),
    };
    Pool::new(
        areas
            .iter()
            .enumerate()
            .map(|(i, area)| (i % 2, frames(area.clone()))),
        sizes,
    )
    .unwrap()
}

/// Areas from (hole before, length), in blocks of 8 pages.
fn areas_of(shape: &[(usize, usize)]) -> Vec<Range<usize>> {
    let next = |at: &mut usize, &(hole, len): &(usize, usize)| {
        let start = *at + 8 * hole;
        *at = start + 8 * len;
        Some(start..*at)
    };
    shape.iter().scan(8, next).collect()
}

fn longest(free: &BTreeSet<usize>) -> usize {
    let starts = free.iter().filter(|&&pfn| !free.contains(&(pfn - 1)));
    starts
        .map(|&pfn| (pfn..).take_while(|pfn| free.contains(pfn)).count())
        .max()
        .unwrap_or(0)
}

/// Lends pages of which some are stuck. They come free after `stuck_for` pauses.
struct Model {
    pool: RefCell<Pool>,
    stuck: BTreeSet<usize>,
    stuck_for: Cell<u32>,
    steps_to_live: Cell<usize>,
    /// What happens after those steps.
    end: RefCell<Trouble>,
    detours: Cell<usize>,
}

impl Model {
    fn new(pool: Pool, stuck: impl IntoIterator<Item = usize>) -> Model {
        Model {
            pool: RefCell::new(pool),
            stuck: stuck.into_iter().collect(),
            stuck_for: Cell::new(u32::MAX),
            steps_to_live: Cell::new(usize::MAX),
            end: RefCell::new(Trouble::Killed),
            detours: Cell::new(0),
        }
    }

    fn is_empty(&self) -> bool {
        self.pool.borrow().free(Bounds::NONE) == self.pool.borrow().total()
    }
}

struct Lease<'a>(&'a Model, PfnRange, Pfn);

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.0.pool.borrow_mut().release(self.1);
    }
}

impl<'a> Lender for &'a Model {
    type Lease = Lease<'a>;

    fn reserve(&self, request: &Request, avoid: &[PfnRange]) -> Result<Lease<'a>, Failure> {
        let frames = self.pool.borrow_mut().reserve(request, avoid)?;
        Ok(Lease(self, frames, frames.start))
    }

    fn advance(&self, Lease(_, frames, taken): &mut Lease<'a>) -> Result<bool, Trouble> {
        self.steps_to_live.set(
            self.steps_to_live
                .get()
                .checked_sub(1)
                .ok_or(self.end.borrow().clone())?,
        );
        let end = frames.end.min(*taken + 16);
        match self
            .stuck
            .range(taken.0..end.0)
            .next()
            .filter(|_| self.stuck_for.get() > 0)
        {
            Some(&pfn) => return Err(Trouble::Busy(Pfn(pfn).run_of(1))),
            None => *taken = end,
        }
        Ok(end == frames.end)
    }

    fn detour(&self) {
        self.detours.set(self.detours.get() + 1);
    }

    fn pause(&self, _: u32) {
        self.stuck_for.set(self.stuck_for.get().saturating_sub(1));
    }
}

fn shapes() -> impl Strategy<Value = Vec<(usize, usize)>> {
    prop::collection::vec((0..2usize, 1..12usize), 1..6)
}

proptest! {
    #[test]
    fn a_request_fails_only_if_no_run_would_do(
        shape in shapes(),
        steps in prop::collection::vec((any::<bool>(), 1..100usize), 0..60),
    ) {
        let areas = areas_of(&shape);
        let mut pool = small_pool(&areas);
        let mut free: BTreeSet<usize> = areas.iter().cloned().flatten().collect();
        let (stretch, mut live) = (longest(&free), Vec::<PfnRange>::new());
        for (release, n) in steps {
            if release && !live.is_empty() {
                let frames = live.swap_remove(n % live.len());
                free.extend(frames.iter().map(|pfn| pfn.0));
                pool.release(frames);
            } else {
                match pool.reserve(&Request::of(n), &[]) {
                    Ok(frames) => {
                        prop_assert!(frames.len() == n && frames.iter().all(|pfn| free.remove(&pfn.0)));
                        live.push(frames);
                    }
                    Err(Failure::Size) => prop_assert!(n > stretch),
                    Err(Failure::Full) => prop_assert!(n > free.len()),
                    Err(Failure::Fragmented) => prop_assert!(n <= free.len() && n > longest(&free)),
                    Err(other) => prop_assert!(false, "{other:?}"),
                }
            }
            prop_assert_eq!((pool.free(Bounds::NONE), pool.largest_run(Bounds::NONE)), (free.len(), longest(&free)));
            for area in &areas {
                let used = area.len() - free.range(area.clone()).count();
                prop_assert_eq!(pool.used_in(frames(area.clone())), used);
            }
        }
    }

    #[test]
    fn a_drivers_buffer_is_aligned_and_within_its_bounds_whenever_it_can_be(
        shape in shapes(),
        requests in prop::collection::vec((1..40usize, 0..500usize, prop::option::of(0..3usize)), 1..30),
    ) {
        let areas = areas_of(&shape);
        let (mut pool, mut used) = (small_pool(&areas), BTreeSet::new());
        for (pages, limit, node) in requests {
            let node_of = |pfn: usize| areas.iter().position(|area| area.contains(&pfn)).map(|i| i % 2);
            let usable = |pfn: usize| pfn < limit && !used.contains(&pfn) && node_of(pfn).is_some_and(|it| node.unwrap_or(it) == it);
            let will_do = |start: usize| start % pages.next_power_of_two().min(4) == 0 && (start..start + pages).all(usable);
            let bounds = Bounds { limit: Pfn(limit), node };
            match pool.reserve(&Request { pages, bounds, alignment: Alignment::Required }, &[]) {
                Ok(frames) => {
                    prop_assert!(will_do(frames.start.0) && frames.len() == pages);
                    used.extend(frames.iter().map(|pfn| pfn.0));
                }
                Err(failure) => prop_assert!(failure != Failure::Busy && !(0..limit).any(will_do)),
            }
        }
    }

    #[test]
    fn a_way_round_stuck_pages_is_found_if_there_is_one(
        shape in shapes(),
        stuck in prop::collection::btree_set(8..400usize, 0..30),
        pages in 1..80usize,
    ) {
        let areas = areas_of(&shape);
        let clear: BTreeSet<_> = areas.iter().cloned().flatten().filter(|pfn| !stuck.contains(pfn)).collect();
        let model = Model::new(small_pool(&areas), stuck);
        match obtain(&&model, &Request::of(pages), Order(3)) {
            Ok(lease) => prop_assert!(lease.1.len() == pages && lease.1.iter().all(|pfn| clear.contains(&pfn.0))),
            Err(_) => prop_assert!(pages > longest(&clear)),
        }
        prop_assert!(model.is_empty());
    }

    #[test]
    fn whatever_is_planned_is_free_aligned_and_apart(
        text in "([0-9]{1,2}x)?[0-9]{1,3}[MG]?(@[0-9]{1,4}M)?(,([1-4]x)?[0-9]?[2468]M(@[0-9]{0,2}[02468]M)?){0,3}|[-0-9xXMEG@, ]{0,30}",
    ) {
        let mut areas = [Span::default(); MAX_AREAS];
        if let Ok(areas) = plan(text.as_bytes(), &FREE, None, 2 * M, &mut areas) {
            prop_assert!(areas.windows(2).all(|pair| pair[0].end <= pair[1].start));
            for area in areas {
                prop_assert!(area.start < area.end && (area.start | area.end) % (2 * M) == 0);
                prop_assert!(FREE.iter().any(|free| free.start <= area.start && area.end <= free.end));
            }
        }
    }
}

#[test]
fn twelve_buffers_of_20_mib_fit_and_are_aligned() {
    let mut pool = paper_pool();
    pool.reserve(&Request::of(3), &[]).unwrap();
    assert!((0..12).all(|_| pool.reserve(&Request::of(20 * MIB), &[]).unwrap().start.0 % 512 == 0));
    assert_eq!(
        pool.reserve(&Request::of(20 * MIB), &[]),
        Err(Failure::Full)
    );
    assert_eq!(pool.reserve(&Request::of(0), &[]), Err(Failure::Size));
    assert_eq!(
        pool.reserve(&Request::of(usize::MAX), &[]),
        Err(Failure::Size)
    );
}

/// `cma_alloc()`'s first fit in one area.
fn by_linux(total: usize, sizes: impl Iterator<Item = usize>) -> usize {
    let mut end = 0usize;
    let fits = |pages: &usize| {
        end = end.next_multiple_of(pages.next_power_of_two().min(256)) + pages;
        end <= total
    };
    sizes.take_while(fits).count()
}

#[test]
fn at_no_page_size_does_the_pool_hold_fewer_buffers_than_linux() {
    const RAW: usize = 4056 * 3040 * 3 / 2;
    for shift in [12, 14, 16] {
        let count = |bytes: &[usize]| {
            let sizes = bytes.iter().map(|bytes| bytes.div_ceil(1 << shift)).cycle();
            let mut pool = pool_of_pages(shift);
            let ours = sizes
                .clone()
                .take_while(|&pages| pool.reserve(&Request::of(pages), &[]).is_ok())
                .count();
            assert!(
                ours >= by_linux(pool.total(), sizes),
                "{bytes:?} with pages of {shift} bits"
            );
            ours
        };
        for bytes in (300 << 10..130 << 20).step_by(250 << 10) {
            count(&[bytes]);
        }
        for pair in [
            [3 << 20, 4 << 20],
            [20 << 20, 32 << 20],
            [1920 * 1080 * 3 / 2, RAW],
        ] {
            count(&pair);
        }
        assert!(shift == 16 || count(&[RAW]) >= 12 && count(&[20 << 20]) == 12);
    }
}

#[test]
fn a_machine_without_memory_is_not_asked_twice() {
    let model = Model::new(paper_pool(), []);
    model.steps_to_live.set(3);
    model.end.replace(Trouble::Memory);
    assert_eq!(
        obtain(&&model, &Request::of(8 * MIB), HUGE).err(),
        Some(Failure::Memory)
    );
    assert!(model.is_empty() && model.detours.get() == 0);
}

#[test]
fn heap_names_are_read_whole_or_refused_with_their_fault() {
    let parsed = |text: &'static str| {
        names::parse(text.as_bytes(), 12)
            .map(Vec::from_iter)
            .map_err(|it| it.to_string())
    };
    assert_eq!(parsed("").unwrap(), []);
    let bounds = Bounds {
        limit: Pfn(0x3c000),
        node: Some(1),
    };
    assert_eq!(
        parsed("a,b/c:node=1:limit=0x3c000000").unwrap()[1],
        names::Name { name: b"c", bounds }
    );
    for (text, cause) in [
        ("a//b", "\"\" is not"),
        ("..", "start with a letter"),
        ("a b", "letters, digits"),
        ("a:limit=", "is not limit=ADDRESS"),
        ("a:node=1:node=2", "at most once"),
        ("a/b/a:node=0", "given twice"),
        ("a/b/c/d/e/f/g/h/i/j/k/l/m/n/o/p/q", "more than 16"),
    ] {
        assert!(parsed(text).unwrap_err().contains(cause), "{text}");
    }
}

#[test]
fn small_buffers_that_outlive_large_ones_leave_one_run() {
    let mut pool = paper_pool();
    let mut large = Vec::new();
    for _ in 0..20 {
        large.push(pool.reserve(&Request::of(12 * MIB), &[]).unwrap());
        pool.reserve(&Request::of(16), &[]).unwrap();
    }
    large.into_iter().for_each(|frames| pool.release(frames));
    assert_eq!(pool.largest_run(Bounds::NONE), pool.free(Bounds::NONE));
}

#[test]
fn a_page_that_is_busy_for_a_while_is_waited_for() {
    let model = Model::new(paper_pool(), [200 * MIB]);
    model.stuck_for.set(3);
    assert_eq!(
        obtain(&&model, &Request::of(256 * MIB), HUGE).map(|lease| lease.1.len()),
        Ok(256 * MIB)
    );
}

#[test]
fn a_pool_full_of_stuck_pages_is_given_up_after_a_bounded_search() {
    let model = Model::new(paper_pool(), (128 * MIB..384 * MIB).step_by(2));
    assert_eq!(
        obtain(&&model, &Request::of(2), HUGE).err(),
        Some(Failure::Busy)
    );
    assert!(model.is_empty() && model.detours.get() <= 5 * (64 + 128));
}

#[test]
fn a_kill_part_way_leaves_nothing_reserved() {
    let model = Model::new(paper_pool(), []);
    model.steps_to_live.set(100);
    assert_eq!(
        obtain(&&model, &Request::of(100 * MIB), HUGE).err(),
        Some(Failure::Killed)
    );
    assert!(model.is_empty());
}

const FREE: [Span; 2] = [
    Span {
        start: 64 * M,
        end: 1000 * M,
    },
    Span {
        start: 4096 * M,
        end: 4296 * M,
    },
];

/// The areas in mebibytes, or the message.
fn planned(text: &str) -> Result<Vec<(u64, u64)>, String> {
    let mut areas = [Span::default(); MAX_AREAS];
    let areas =
        plan(text.as_bytes(), &FREE, None, 2 * M, &mut areas).map_err(|fault| fault.to_string())?;
    Ok(areas
        .iter()
        .map(|area| (area.start / M, area.end / M))
        .collect())
}

#[test]
fn areas_are_adjacent_unless_placed() {
    assert_eq!(planned("2x16M"), Ok(vec![(4264, 4280), (4280, 4296)]));
    assert_eq!(planned("200m,0x1000000"), Ok(vec![(784, 984), (984, 1000)]));
    assert_eq!(
        planned("2X4M@0x8000000,2048K"),
        Ok(vec![(128, 132), (132, 136), (136, 138)])
    );
    assert_eq!(
        planned("8M,4M@4290M,4M@128M"),
        Ok(vec![(128, 132), (4282, 4290), (4290, 4294)])
    );
    assert_eq!(planned("256x2M").map(|areas| areas.len()), Ok(256));
}

#[test]
fn a_bad_boot_line_names_its_fault() {
    for (text, cause) in [
        ("", "is not [COUNTx]SIZE"),
        ("16M,", "is not [COUNTx]SIZE"),
        ("0", "above 0"),
        ("4x", "\"4x\" is not"),
        ("16M@", "is not"),
        ("99999999999E", "is not"),
        ("16x16", "multiples of 2M"),
        ("4M@129M", "multiples of 2M"),
        ("99999999999x2M", "more than 256"),
        ("8M@128M,8M@132M", "\"8M@132M\" overlaps"),
        ("8M@996M", "0x3e400000-0x3ec00000, which is not all free"),
        ("15E@15E", "not all free"),
        ("1000M", "longest free range has 936M"),
        ("2x15E", "can spare 1040M"),
        ("936M@64M,200M@4G", "can spare 1040M"),
    ] {
        let message = planned(text).unwrap_err();
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn wherever_kaslr_puts_the_kernel_the_outcome_is_the_same() {
    let span = |start: u64, end: u64| Span {
        start: start * M,
        end: end * M,
    };
    for base in (16..960).step_by(2) {
        let pieces = [span(16, base), span(base + 40, 1000), span(4096, 4296)];
        let free = Vec::from_iter(pieces.into_iter().filter(|it| it.start < it.end));
        let outcome = |text: &str| {
            let (image, mut areas) = (span(base, base + 39), [Span::default(); MAX_AREAS]);
            let areas = plan(text.as_bytes(), &free, Some(image), 2 * M, &mut areas);
            areas.map(<[Span]>::len).map_err(|fault| fault.to_string())
        };
        assert_eq!(outcome("4x116M"), Ok(4), "with the kernel at {base}M");
        for text in ["8M@128M", "8M@4G", "4x120M"] {
            assert!(
                outcome(text).unwrap_err().contains("add nokaslr"),
                "{text} at {base}M"
            );
        }
    }
}

#[test]
fn huge_pages_cover_only_what_lines_up() {
    assert_eq!(huge_part(1024, frames(512..1600), HUGE), 0..1024);
    assert_eq!(huge_part(256, frames(768..1600), HUGE), 256..768);
    assert_eq!(huge_part(257, frames(768..1600), HUGE), 0..0);
    assert_eq!(huge_part(256, frames(768..1500), HUGE), 0..0);
}
