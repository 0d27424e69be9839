// SPDX-License-Identifier: GPL-2.0-only
//! Numbers that a seed repeats.

/// A generator, with its seed.
#[derive(Clone, Debug, Default)]
pub struct Random(pub u64);

impl Random {
    /// The next number under `limit`.
    pub fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 31).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        ((u128::from(mixed ^ mixed >> 29) * limit as u128) >> 64) as usize
    }

    /// One of `items`.
    pub fn pick<'a, T>(&mut self, items: &'a [T]) -> &'a T {
        &items[self.below(items.len())]
    }
}
