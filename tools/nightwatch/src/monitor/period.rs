// SPDX-License-Identifier: GPL-2.0-only
//! One period of monitoring: rounds, until the miss rate converges.

use super::reuse::Tally;
use super::round::Round;
use crate::context::Verdict;

const POLLUTING: f64 = 0.9;
/// A round within this of the earlier ones' mean ends the period.
const MARGIN: f64 = 0.1;
const FEWEST_MISSES: usize = 16;
const MOST_ROUNDS: usize = 8;
/// Rounds that measured nothing.
const MOST_FAILURES: usize = 4;

#[derive(Debug, PartialEq)]
pub enum Outcome {
    GoOn,
    Idle,
    Judged(Verdict, Option<f64>),
}

#[derive(Debug, Default)]
pub struct Period {
    total: Tally,
    rates: Vec<f64>,
    failures: usize,
    too_fast: bool,
}

impl Period {
    pub fn has_begun(&self) -> bool {
        !self.rates.is_empty() || self.failures > 0
    }

    pub fn suggests_polluter(&self) -> bool {
        self.total.miss_rate().is_some_and(|rate| rate >= POLLUTING)
    }

    pub fn add(&mut self, round: Round) -> Outcome {
        if round == Round::Idle && !self.has_begun() {
            return Outcome::Idle;
        }
        self.too_fast |= round == Round::TooFast;
        let tally = if let Round::Tallied(tally) = round { tally } else { Tally::default() };
        let mut converged = false;
        if let Some(rate) = tally.miss_rate() {
            let mean = self.rates.iter().sum::<f64>() / self.rates.len() as f64;
            converged = (rate - mean).abs() <= MARGIN;
            self.rates.push(rate);
            self.total.hits += tally.hits;
            self.total.misses += tally.misses;
            self.total.doubts += tally.doubts;
        } else {
            self.failures += 1;
        }

        let Tally { hits, misses, .. } = self.total;
        let over = self.rates.len() >= MOST_ROUNDS || self.failures >= MOST_FAILURES;
        let verdict = if converged && self.suggests_polluter() && misses >= FEWEST_MISSES {
            Verdict::Polluter
        } else if (converged || over) && hits as f64 > (1.0 - POLLUTING) * (hits + misses) as f64 {
            Verdict::Normal
        } else if !over {
            return Outcome::GoOn;
        } else if self.rates.is_empty() && !self.too_fast {
            return Outcome::Idle;
        } else {
            Verdict::Unclear
        };
        Outcome::Judged(verdict, self.total.miss_rate())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on rounds of (hits, misses, doubts), and how many rounds it took.
    fn verdict(rounds: &[(usize, usize, usize)]) -> Option<(Verdict, usize)> {
        let mut period = Period::default();
        rounds.iter().zip(1..).find_map(|(&(hits, misses, doubts), count)| {
            match period.add(Round::Tallied(Tally { hits, misses, doubts })) {
                Outcome::Judged(verdict, _) => Some((verdict, count)),
                _ => None,
            }
        })
    }

    #[test]
    fn rounds_go_on_until_the_rate_converges() {
        assert_eq!(verdict(&[(0, 50, 0); 8]), Some((Verdict::Polluter, 2)));
        assert_eq!(verdict(&[(9, 1, 0), (1, 9, 0), (5, 5, 0)]), Some((Verdict::Normal, 3)));
    }

    #[test]
    fn thin_or_doubtful_evidence_makes_no_polluter() {
        assert_eq!(verdict(&[(0, 1, 0); 8]), Some((Verdict::Unclear, 8)));
        assert_eq!(verdict(&[(0, 20, 5); 8]), Some((Verdict::Unclear, 8)));
    }
}
