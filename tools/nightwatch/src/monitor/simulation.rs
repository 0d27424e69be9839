// SPDX-License-Identifier: GPL-2.0-only
//! The monitor against programs that are simulated page by page, in simulated time.

use std::time::Duration;

use super::period::{Outcome, Period};
use super::round::{observe, Probe};
use super::survey::Survey;
use crate::context::{Chunk, Context, Verdict};
use crate::os::{PAGE_ACCESSED, PAGE_HUGE};
use crate::settings::Cache;
use crate::sizes::Class;
use crate::{Mapping, Random};

const PAGE: usize = 4096;
/// The cache, and the chunk that is watched, in pages.
const C: usize = 256;
const S: usize = 16 * C;
const CACHE: Cache = Cache { size: C * PAGE, page: PAGE };

/// The page that a program touches at each step, if any.
type Pattern = fn(usize, &mut Random) -> Option<usize>;

struct Program {
    pattern: Pattern,
    step: Duration,
    steps: usize,
    random: Random,
    accessed: Vec<bool>,
    huge: Vec<bool>,
}

impl Program {
    fn bit(&mut self, page: usize) -> &mut bool {
        &mut self.accessed[if self.huge[page / 512] { page / 512 * 512 } else { page }]
    }
}

impl Probe for Program {
    fn test(&mut self, pages: &[u64], states: &mut Vec<u8>) {
        states.clear();
        for page in pages.iter().map(|&address| address as usize / PAGE) {
            let accessed = u8::from(std::mem::take(self.bit(page))) * PAGE_ACCESSED;
            states.push(accessed | (u8::from(self.huge[page / 512]) * PAGE_HUGE));
        }
    }

    fn wait(&mut self, time: Duration) {
        for _ in 0..time.as_nanos().div_ceil(self.step.as_nanos()) {
            if let Some(page) = (self.pattern)(self.steps, &mut self.random) {
                *self.bit(page) = true;
            }
            self.steps += 1;
        }
    }

    fn split_huge_page(&mut self, page: u64) {
        self.huge[page as usize / PAGE / 512] = false;
    }

    fn program_time(&self) -> Duration {
        self.step * self.steps as u32
    }
}

fn survey(random: &mut Random) -> Survey {
    let chunk = Chunk::new(0, S * PAGE, S * PAGE, Mapping::Open);
    let mut context = Context::new(Class::of(S * PAGE), None);
    context.add(&chunk);
    Survey::new(&context, [(0, &chunk)].into_iter(), CACHE, 1, random)
}

fn program(pattern: Pattern, nanoseconds: u64) -> Program {
    let (step, random) = (Duration::from_nanos(nanoseconds), Random::SEED);
    Program { pattern, step, steps: 0, random, accessed: vec![false; S], huge: vec![true; S / 512] }
}

/// The verdicts of ten periods.
fn verdicts(program: &mut Program) -> Vec<Option<Verdict>> {
    let (mut random, mut pace) = (Random(7), None);
    let mut judge = || {
        let mut period = Period::default();
        loop {
            program.steps += random.below(100 * S);
            match period.add(observe(program, &survey(&mut random), CACHE, &mut pace)) {
                Outcome::GoOn => {}
                Outcome::Idle => return None,
                Outcome::Judged(verdict, _) => return Some(verdict),
            }
        }
    };
    (0..10).map(|_| judge()).collect()
}

/// Checks how many periods of ten find a polluter, at three speeds.
fn check(patterns: &[(&str, Pattern)], expected: std::ops::RangeInclusive<usize>) {
    let mut wrong = Vec::new();
    for (name, pattern) in patterns {
        for nanoseconds in [300, 3000, 30_000] {
            let verdicts = verdicts(&mut program(*pattern, nanoseconds));
            let polluters = verdicts.iter().filter(|&&verdict| verdict == Some(Verdict::Polluter));
            if !expected.contains(&polluters.count()) {
                wrong.push(format!("{name} at {nanoseconds} ns a page: {verdicts:?}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn about_s_to_the_065_pages_are_sampled_evenly() {
    let survey = survey(&mut Random(1));
    assert!((218..=223).contains(&survey.pages.len()), "{}", survey.pages.len());
    assert!(survey.pages.windows(2).all(|pair| (1..=40).contains(&((pair[1] - pair[0]) / 4096))));
    assert!(survey.neighbours.iter().all(|page| !survey.pages.contains(page)));
}

#[test]
fn sweeps_are_polluters() {
    let patterns: [(&str, Pattern); 6] = [
        ("forwards", |i, _| Some(i % S)),
        ("backwards", |i, _| Some(S - 1 - i % S)),
        ("twice the cache", |i, _| Some(i % (2 * C))),
        ("two streams", |i, _| Some((i / 2 + i % 2 * S / 2) % S)),
        ("bursts that fit the restricted colours", |i, _| Some((i / 64 * 8 + i % 8) % S)),
        ("with pauses", |i, _| (i / 1000 % 2 == 0).then_some((i / 2000 * 1000 + i % 1000) % S)),
    ];
    check(&patterns, 9..=10);
}

#[test]
fn nothing_that_gains_from_the_cache_is_a_polluter() {
    let patterns: [(&str, Pattern); 8] = [
        ("a loop that just fits", |i, _| Some(i % (C - C / 10))),
        ("a few pages", |i, _| Some(i % 30)),
        ("tiles of half the cache", |i, _| Some((i / (4 * C) * (C / 2) + i % (C / 2)) % S)),
        ("tiles that are used twice", |i, _| Some((i / C * (C / 2) + i % (C / 2)) % S)),
        ("a hot part and a stream", |i, _| Some(if i % 2 == 0 { i / 2 % 100 } else { i / 2 % S })),
        ("a sliding window", |i, random| Some((i / 8 + random.below(C / 2)) % S)),
        ("random in twice the cache", |_, random| Some(random.below(2 * C))),
        ("lines scattered over all pages", |_, random| Some(random.below(S))),
    ];
    check(&patterns, 0..=0);
}

#[test]
fn a_sweep_too_quick_to_read_whole_pages_is_no_polluter() {
    let mut column_walk = program(|i, _| Some(i % S), 100);
    column_walk.huge.fill(false);
    assert_eq!(verdicts(&mut column_walk), [Some(Verdict::Unclear); 10]);
}

#[test]
fn a_small_hot_set_is_normal_and_an_unused_chunk_gets_no_verdict() {
    assert_eq!(verdicts(&mut program(|i, _| Some(i % 30), 1000)), [Some(Verdict::Normal); 10]);
    assert_eq!(verdicts(&mut program(|_, _| None, 1000)), [None; 10]);
}

#[test]
fn a_table_that_is_used_at_random_keeps_its_huge_pages() {
    let mut table = program(|_, random| Some(random.below(S)), 200);
    assert_eq!(verdicts(&mut table), [Some(Verdict::Unclear); 10]);
    assert!(table.huge.iter().all(|&huge| huge));
}
