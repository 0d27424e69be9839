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
    /// The rounds that measured something.
    rounds: Vec<Tally>,
    failures: usize,
    too_fast: bool,
}

fn pollutes(tally: &Tally) -> bool {
    tally.miss_rate().is_some_and(|rate| rate >= POLLUTING)
}

impl Period {
    pub fn has_begun(&self) -> bool {
        !self.rounds.is_empty() || self.failures > 0
    }

    pub fn suggests_polluter(&self) -> bool {
        pollutes(&self.total())
    }

    fn total(&self) -> Tally {
        self.rounds.iter().fold(Tally::default(), |sum, round| Tally {
            hits: sum.hits + round.hits,
            misses: sum.misses + round.misses,
            doubts: sum.doubts + round.doubts,
        })
    }

    /// The first round may have seen a chunk being filled, which says nothing of its use. It is
    /// dropped if the next three contradict it, or it would leave a stream open for life.
    fn forget_filling(&mut self) {
        if let [first, later @ ..] = &self.rounds[..] {
            if later.len() == 3 && !pollutes(first) && later.iter().all(pollutes) {
                self.rounds.remove(0);
            }
        }
    }

    fn has_converged(&self) -> bool {
        let rates: Vec<f64> = self.rounds.iter().filter_map(|round| round.miss_rate()).collect();
        rates.split_last().is_some_and(|(last, earlier)| {
            (last - earlier.iter().sum::<f64>() / earlier.len() as f64).abs() <= MARGIN
        })
    }

    pub fn add(&mut self, round: Round) -> Outcome {
        if round == Round::Idle && !self.has_begun() {
            return Outcome::Idle;
        }
        self.too_fast |= round == Round::TooFast;
        let tally = if let Round::Tallied(tally) = round { tally } else { Tally::default() };
        let measured = tally.miss_rate().is_some();
        if measured {
            self.rounds.push(tally);
            self.forget_filling();
        } else {
            self.failures += 1;
        }

        let total @ Tally { hits, misses, .. } = self.total();
        let converged = measured && self.has_converged();
        let over = self.rounds.len() >= MOST_ROUNDS || self.failures >= MOST_FAILURES;
        let verdict = if converged && self.suggests_polluter() && misses >= FEWEST_MISSES {
            Verdict::Polluter
        } else if (converged || over) && hits as f64 > (1.0 - POLLUTING) * (hits + misses) as f64 {
            Verdict::Normal
        } else if !over {
            return Outcome::GoOn;
        } else if self.rounds.is_empty() && !self.too_fast {
            return Outcome::Idle;
        } else {
            Verdict::Unclear
        };
        Outcome::Judged(verdict, total.miss_rate())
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
    fn a_stream_is_not_judged_by_how_it_was_filled() {
        let (reuse, stream) = ((12, 0, 0), (0, 14, 0));
        let mut rounds = [stream; 8];
        rounds[0] = reuse;
        assert_eq!(verdict(&rounds), Some((Verdict::Polluter, 4)));
        rounds[3] = reuse;
        assert_eq!(verdict(&rounds), Some((Verdict::Normal, 8)));
    }

    #[test]
    fn thin_or_doubtful_evidence_makes_no_polluter() {
        assert_eq!(verdict(&[(0, 1, 0); 8]), Some((Verdict::Unclear, 8)));
        assert_eq!(verdict(&[(0, 20, 5); 8]), Some((Verdict::Unclear, 8)));
    }
}
