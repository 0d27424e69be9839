// SPDX-License-Identifier: GPL-2.0-only
//! One round of sampling: polls of the accessed bits, paced to the program.

use std::time::Duration;

use super::reuse::{self, History, Tally, POLLS};
use super::survey::Survey;
use crate::os::{PAGE_ACCESSED, PAGE_HUGE};
use crate::settings::Cache;

const SHORTEST_WAIT: Duration = Duration::from_micros(2);
const FIRST_WAIT: Duration = Duration::from_micros(30);
const LONGEST_WAIT: Duration = Duration::from_millis(16);
/// The misses that a round tries to see.
const WANTED: usize = 14;
/// How often a round starts again because a cacheful went by between two polls.
const RESTARTS: usize = 5;

/// More than one CPU streams. A faster sweep touches only part of each page.
const FASTEST_BYTES_PER_NS: u128 = 25;

/// The program, as the monitor sees it.
pub trait Probe {
    fn test(&mut self, pages: &[u64], states: &mut Vec<u8>);
    fn wait(&mut self, time: Duration);
    fn split_huge_page(&mut self, page: u64);
    /// The CPU time of the program's own threads. It may lag by a tick.
    fn program_time(&self) -> Duration;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Round {
    Idle,
    /// More happens between two polls than can be told apart.
    TooFast,
    Tallied(Tally),
}

fn is_touched(state: &u8) -> bool {
    state & PAGE_ACCESSED != 0
}

/// Watches the survey's pages. `pace` is a wait between polls that suited them before.
pub fn observe(
    probe: &mut impl Probe,
    survey: &Survey,
    cache: Cache,
    pace: &mut Option<Duration>,
) -> Round {
    let mut states = Vec::new();
    probe.test(&survey.pages, &mut states);
    let in_use = [2, 40].into_iter().any(|milliseconds| {
        probe.wait(Duration::from_millis(milliseconds));
        probe.test(&survey.pages, &mut states);
        states.iter().any(is_touched)
    });
    if !in_use {
        return Round::Idle;
    }
    if !split_huge_pages(probe, survey, cache, &mut states) {
        return Round::TooFast;
    }
    let mut wait = pace.unwrap_or(FIRST_WAIT);
    for _ in 0..=RESTARTS {
        let mut polls = Polls::new(survey, cache, wait);
        let began = probe.program_time();
        let finished = polls.run(probe, pace);
        let time = probe.program_time().saturating_sub(began).max(polls.waited);
        let mut tally = polls.tally();
        if polls.traffic as u128 > time.as_nanos() * FASTEST_BYTES_PER_NS {
            tally.doubts += std::mem::take(&mut tally.misses);
        }
        if finished || tally.hits + tally.misses >= WANTED / 2 {
            return Round::Tallied(tally);
        }
        // The program has resumed after a pause, or has become faster than its pace.
        wait = (polls.wait / 4).min(pace.unwrap_or(FIRST_WAIT)).max(SHORTEST_WAIT);
        *pace = pace.map(|_| wait);
    }
    *pace = None;
    Round::TooFast
}

/// A huge page has one accessed bit, which is too coarse. But memory that is touched all over at
/// once is no sweep and has the most to lose with its huge pages: it keeps them, and this is false.
fn split_huge_pages(
    probe: &mut impl Probe,
    survey: &Survey,
    cache: Cache,
    states: &mut Vec<u8>,
) -> bool {
    let huge_page = (cache.page * (cache.page / size_of::<u64>())) as u64;
    let pages = survey.pages.iter().zip(&*states);
    let mut huge: Vec<u64> =
        pages.filter(|page| page.1 & PAGE_HUGE != 0).map(|page| *page.0).collect();
    huge.dedup_by_key(|page| *page / huge_page);
    let is_calm = |_| {
        probe.test(&huge, states);
        probe.wait(FIRST_WAIT);
        probe.test(&huge, states);
        states.iter().filter(|state| is_touched(state)).count() <= (huge.len() / 2).max(4)
    };
    let calm = huge.len() <= 4 || (0..3).any(is_calm);
    huge.iter().filter(|_| calm).for_each(|&page| probe.split_huge_page(page));
    calm
}

/// An unbroken series of polls.
struct Polls<'a> {
    survey: &'a Survey,
    cache: Cache,
    wait: Duration,
    pages: Vec<History>,
    count: usize,
    /// The memory that was newly touched, and the waits in which it was.
    traffic: usize,
    waited: Duration,
    /// Polls in a row, and their time, that found nothing new.
    quiet: usize,
    quiet_time: Duration,
}

impl<'a> Polls<'a> {
    fn new(survey: &'a Survey, cache: Cache, wait: Duration) -> Self {
        let pages = vec![History::default(); survey.pages.len()];
        let (waited, quiet_time) = (Duration::ZERO, Duration::ZERO);
        Polls { survey, cache, wait, pages, count: 0, traffic: 0, waited, quiet: 0, quiet_time }
    }

    /// Polls until there is enough to tally, or gives false where the series breaks.
    fn run(&mut self, probe: &mut impl Probe, pace: &mut Option<Duration>) -> bool {
        let Survey { pages, neighbours, weight } = self.survey;
        let (mut batch, mut states, mut newcomers) = (pages.clone(), Vec::new(), Vec::new());
        probe.test(neighbours, &mut states);
        probe.test(pages, &mut states);
        while self.count < POLLS && self.traffic < self.cache.overflow() + (WANTED + 2) * weight {
            probe.wait(self.wait);
            probe.test(&batch, &mut states);
            let (states, beside) = states.split_at(pages.len());
            for (&i, state) in newcomers.iter().zip(beside) {
                let page: &mut History = &mut self.pages[i];
                page.isolated = !is_touched(state);
            }
            let touched: Vec<usize> =
                (0..pages.len()).filter(|&i| is_touched(&states[i])).collect();
            if touched.len() * weight >= self.cache.size {
                return false;
            }
            let huge = touched.iter().find(|&&i| states[i] & PAGE_HUGE != 0);
            if let Some(&i) = huge {
                probe.split_huge_page(pages[i]);
                return false;
            }

            let recent = u64::MAX << self.count.saturating_sub(8);
            let fresh = touched.iter().filter(|&&i| self.pages[i].touches & recent == 0).count();
            newcomers.clear();
            batch.truncate(pages.len());
            for i in touched {
                if let (0, Some(&neighbour)) = (self.pages[i].touches, neighbours.get(i)) {
                    newcomers.push(i);
                    batch.push(neighbour);
                }
                self.pages[i].touches |= 1 << self.count;
            }
            self.count += 1;
            self.traffic += fresh * weight;
            self.waited += self.wait;
            self.adapt(fresh * weight, pace);
            if self.quiet_time >= 4 * LONGEST_WAIT {
                break;
            }
        }
        true
    }

    /// Aims at a tenth of the cache in newly touched memory for each poll.
    fn adapt(&mut self, fresh: usize, pace: &mut Option<Duration>) {
        let aim = (self.cache.size / 10).max(self.survey.weight);
        if fresh == 0 {
            self.quiet += 1;
            self.quiet_time += self.wait;
            // What once had a pace may only be pausing, and must not be overslept.
            let growth = if pace.is_some() { 1.3 } else { 2.0 };
            if self.quiet > 1 {
                self.wait = self.wait.mul_f64(growth).min(LONGEST_WAIT);
            }
            return;
        }
        (self.quiet, self.quiet_time) = (0, Duration::ZERO);
        if fresh > 2 * aim {
            let slower = self.wait.mul_f64(aim as f64 / fresh as f64);
            self.wait = pace.map_or(slower, |pace| slower.min(2 * pace)).max(SHORTEST_WAIT);
        } else {
            self.wait = self
                .wait
                .mul_f64((aim as f64 / fresh as f64).sqrt().sqrt())
                .clamp(SHORTEST_WAIT, LONGEST_WAIT);
            if self.count > 1 {
                *pace = Some(self.wait);
            }
        }
    }

    fn tally(&self) -> Tally {
        let mut tally = reuse::tally(&self.pages, self.count, self.survey.weight, self.cache);
        // Pages that stay in use while nothing new is touched are no burst, however few they are.
        if self.quiet >= 16 || self.quiet_time >= 4 * LONGEST_WAIT {
            let lately = |page: &&History| page.touches >> (self.count - self.quiet / 2 - 1) != 0;
            tally.hits += self.pages.iter().filter(lately).count();
        }
        tally
    }
}
