// SPDX-License-Identifier: GPL-2.0-only
//! From frames of known colour to XOR functions of their numbers.
//!
//! Every function is zero on the XOR of two frames of one colour. So those XORs span a subspace, and
//! the functions are the masks that are orthogonal to it.

use std::collections::HashMap;

/// The frames from which functions are derived. All the others test them.
const FITTED: usize = 256;
/// How many such groups are tried, as one wrong colour spoils its group.
const GROUPS: usize = 4;
/// A bit that the sample cannot vary is taken to be in no function, if so many below it are in none.
const CLEAR_BITS: u32 = 4;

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

    /// A basis of the masks of so many bits that have even parity with every vector.
    fn orthogonal(&self, bits: u32) -> Vec<u64> {
        let pivot = |row: &u64| 1 << row.ilog2();
        let pivots: u64 = self.0.iter().map(pivot).sum();
        let mask =
            |bit: u64| bit | self.0.iter().filter(|&row| row & bit != 0).map(pivot).sum::<u64>();
        (0..bits).map(|bit| 1 << bit).filter(|bit| pivots & bit == 0).map(mask).collect()
    }
}

/// Whether the functions give each colour a value of its own, for 99.5% of the frames.
fn explain(functions: &[u64], known: &[(u64, u8)]) -> bool {
    let value = |frame: u64| functions.iter().fold(0, |v, f| v << 1 | (f & frame).count_ones() & 1);
    let mut counts: HashMap<(u32, u8), usize> = HashMap::new();
    known
        .iter()
        .for_each(|&(frame, colour)| *counts.entry((value(frame), colour)).or_default() += 1);
    let mut counts: Vec<usize> = counts.into_values().collect();
    counts.sort_unstable();
    let explained: usize = counts.iter().rev().take(1 << functions.len()).sum();
    1000 * explained >= 995 * known.len()
}

/// Masks of frame numbers below `end` that give these frames, which are in a random order, their
/// colours. There are none if the masks might go on in bits that are the same throughout the sample.
pub fn fit(known: &[(u64, u8)], colours: usize, end: u64) -> Option<Vec<u64>> {
    let (&(origin, _), bits) = (known.first()?, end.next_power_of_two().ilog2());
    let mut varied = Basis::default();
    known.iter().for_each(|(frame, _)| _ = varied.insert(frame ^ origin));
    let unseen: Vec<u32> = (0..bits).rev().filter(|bit| varied.insert(1 << bit)).collect();
    let trusted = unseen.last().map_or(bits, |lowest| lowest.saturating_sub(CLEAR_BITS));

    let (fitted, held_out) = known.split_at_checked(GROUPS * FITTED)?;
    fitted.chunks(FITTED).find_map(|group| {
        let (mut same, mut first) = (Basis::default(), HashMap::new());
        unseen.iter().for_each(|bit| _ = same.insert(1 << bit));
        for &(frame, colour) in group {
            same.insert(frame ^ *first.entry(colour).or_insert(frame));
        }
        let functions = same.orthogonal(bits);
        let holds = 1 << functions.len() == colours
            && functions.iter().all(|function| function >> trusted == 0)
            && held_out.len() >= FITTED
            && explain(&functions, held_out);
        holds.then_some(functions)
    })
}
