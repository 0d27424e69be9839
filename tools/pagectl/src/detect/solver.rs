// SPDX-License-Identifier: GPL-2.0-only
//! From the times of pairs of addresses to XOR functions.
//!
//! Every bank function is zero on the XOR of two addresses in one bank. So the slow pairs' XORs span
//! a subspace, and the functions are the masks that are orthogonal to it.

use anyhow::{ensure, Result};

/// The bytes in a cache line.
pub const LINE: u64 = 64;
const PAIRS: usize = 40_000;
/// Slow pairs that are kept out of the solution, to test it with.
const HELD_OUT: usize = 32;
const MOST_FUNCTIONS: usize = 9;

/// Memory that can be timed.
pub trait Probe {
    /// How many cache lines there are.
    fn lines(&self) -> usize;
    /// The physical address of one.
    fn address(&self, line: usize) -> u64;
    /// How long it takes to read two in turn, in any unit.
    fn time(&mut self, a: usize, b: usize) -> f64;
}

/// SplitMix64.
pub fn random(state: &mut u64) -> u64 {
    *state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (*state ^ *state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}

/// Independent vectors, each with a highest bit that no other has set.
#[derive(Default)]
struct Basis(Vec<u64>);

impl Basis {
    fn insert(&mut self, vector: u64) -> bool {
        let rest = self.0.iter().fold(vector, |rest, row| rest.min(rest ^ row));
        if rest != 0 {
            self.0.iter_mut().for_each(|row| *row = (*row).min(*row ^ rest));
            self.0.push(rest);
        }
        rest != 0
    }

    /// A basis of the masks within `bits` that have even parity with every vector.
    fn orthogonal(&self, bits: u64) -> Vec<u64> {
        let pivot = |row: &u64| 1 << row.ilog2();
        let free = bits & !self.0.iter().map(pivot).sum::<u64>();
        let mask =
            |bit: u64| bit | self.0.iter().filter(|&row| row & bit != 0).map(pivot).sum::<u64>();
        (0..64).map(|bit| 1 << bit).filter(|bit| free & bit != 0).map(mask).collect()
    }
}

/// The basis of the same space that has the fewest bits, which is how hardware is wired.
fn simplest(functions: &[u64]) -> Vec<u64> {
    let combine =
        |all: Vec<u64>, function: &u64| all.iter().flat_map(|sum| [*sum, sum ^ function]).collect();
    let mut all = functions.iter().fold(vec![0], combine);
    all.sort_by_key(|function| (function.count_ones(), *function));
    let mut basis = Basis::default();
    all.retain(|&function| basis.insert(function));
    all.sort_by_key(|function| function.trailing_zeros());
    all
}

/// The bank functions, or an error if the times do not clearly show any.
pub fn solve(probe: &mut impl Probe) -> Result<Vec<u64>> {
    let (mut seed, lines) = (0, probe.lines() as u64);
    let pairs: Vec<[usize; 2]> =
        (0..PAIRS).map(|_| [0; 2].map(|_| (random(&mut seed) % lines) as usize)).collect();
    let times: Vec<f64> = pairs.iter().map(|&[a, b]| probe.time(a, b)).collect();

    // Conflicts and interruptions only ever add time, so the lower half shows the spread of the rest.
    let mut sorted = times.clone();
    sorted.sort_by(f64::total_cmp);
    let (median, spread) = (sorted[PAIRS / 2], sorted[PAIRS / 2] - sorted[PAIRS / 6]);
    let threshold = median + 3.0 * spread;

    let (mut slow, mut fast) = (Vec::new(), Vec::new());
    for (&[a, b], time) in pairs.iter().zip(times) {
        let conflicts = time > threshold && (0..5).all(|_| probe.time(a, b) > threshold);
        (if conflicts { &mut slow } else { &mut fast }).push(probe.address(a) ^ probe.address(b));
    }
    ensure!(
        slow.len() >= 3 * HELD_OUT,
        "no map: there is no clear signal, as only {} of {PAIRS} pairs are slow",
        slow.len()
    );

    let (held_out, used) = slow.split_at(HELD_OUT);
    let mut same_bank = Basis::default();
    used.iter().for_each(|&difference| _ = same_bank.insert(difference));
    let functions = same_bank
        .orthogonal(slow.iter().chain(&fast).fold(0, |bits, difference| bits | difference));
    let predicts_conflict =
        |difference: &u64| functions.iter().all(|f| (f & difference).count_ones() & 1 == 0);
    // One false conflict would merge banks, and half the predicted conflicts would be fast.
    let missed = fast.iter().filter(|difference| predicts_conflict(difference)).count();
    ensure!(
        (1..=MOST_FUNCTIONS).contains(&functions.len())
            && held_out.iter().all(predicts_conflict)
            && missed < slow.len() / 2,
        "no map: there is no clear signal, as no XOR functions explain which pairs are slow"
    );
    Ok(simplest(&functions))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::maps::geometry;
    use crate::presets::PRESETS;

    /// 16 GiB whose reads take 300 units, with noise of 10 and an interruption in one of fifty.
    struct Simulated<F> {
        conflict: F,
        penalty: f64,
        seed: u64,
    }

    impl<F: Fn(u64, u64) -> bool> Probe for Simulated<F> {
        fn lines(&self) -> usize {
            1 << 28
        }

        fn address(&self, line: usize) -> u64 {
            line as u64 * LINE
        }

        fn time(&mut self, a: usize, b: usize) -> f64 {
            let noise: f64 =
                (0..12).map(|_| (random(&mut self.seed) % 1000) as f64 / 100.0 - 5.0).sum();
            let interruption = if random(&mut self.seed).is_multiple_of(50) { 900.0 } else { 0.0 };
            let conflict = (self.conflict)(self.address(a), self.address(b));
            300.0 + noise + interruption + if conflict { self.penalty } else { 0.0 }
        }
    }

    fn same_bank(functions: &[u64]) -> impl Fn(u64, u64) -> bool + '_ {
        |a, b| functions.iter().all(|f| (f & (a ^ b)).count_ones() % 2 == 0)
    }

    #[test]
    fn finds_every_preset_through_noise() {
        for preset in &PRESETS {
            let text = preset.functions.text(Some(8 << 30));
            let parsed = pagewright_core::map_text::statements(text.as_bytes(), geometry(4096));
            let truth: Vec<u64> = parsed.unwrap().0.collect();
            let found =
                solve(&mut Simulated { conflict: same_bank(&truth), penalty: 70.0, seed: 7 })
                    .unwrap();
            let mut span = Basis::default();
            assert!(found.iter().all(|&f| span.insert(f)), "{}", preset.name);
            assert!(
                found.len() == truth.len() && truth.iter().all(|&f| !span.insert(f)),
                "{}",
                preset.name
            );
        }
    }

    #[test]
    fn gives_no_map_when_conflicts_drown_in_noise() {
        let mut probe =
            Simulated { conflict: same_bank(&[1 << 13, 1 << 14]), penalty: 5.0, seed: 7 };
        assert!(solve(&mut probe).unwrap_err().to_string().contains("no clear signal"));
    }

    #[test]
    fn gives_no_map_for_banks_that_are_not_xor_functions() {
        let mut probe = Simulated {
            conflict: |a: u64, b: u64| (a >> 13) % 12 == (b >> 13) % 12,
            penalty: 70.0,
            seed: 7,
        };
        assert!(solve(&mut probe).unwrap_err().to_string().contains("no XOR functions"));
    }
}
