// SPDX-License-Identifier: GPL-2.0-only
//! Labels a pattern by running it through a model of the cache, line by line.

use crate::{Memory, Pattern, Random, CACHE, LINE};

const WAYS: usize = 16;

/// A set-associative cache with true LRU.
struct Cache {
    sets: Vec<[usize; WAYS]>,
    misses: usize,
}

impl Cache {
    fn new(size: usize) -> Cache {
        Cache { sets: vec![[usize::MAX; WAYS]; size / LINE / WAYS], misses: 0 }
    }

    fn touch(&mut self, line: usize) {
        // Pages get their colours at random, as they do on a machine that has been up a while.
        let frame = (line / 64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
        let set = (frame * 64 + line % 64) % self.sets.len();
        let way = self.sets[set].iter().position(|&held| held == line);
        self.misses += usize::from(way.is_none());
        self.sets[set].copy_within(..way.unwrap_or(WAYS - 1), 1);
        self.sets[set][0] = line;
    }
}

/// The whole cache, and the eighth of it that restricted memory has.
struct Both([Cache; 2]);

impl Memory for Both {
    fn read(&mut self, offset: usize) {
        self.0.iter_mut().for_each(|cache| cache.touch(offset / LINE));
    }

    fn write(&mut self, offset: usize) {
        self.read(offset);
    }
}

impl Pattern {
    /// Of the references that miss in the restricted colours, the share that miss in the whole
    /// cache too.
    pub fn miss_rate(&self) -> f64 {
        let mut both = Both([CACHE, CACHE / 8].map(Cache::new));
        let mut random = Random::default();
        (self.pass)(&mut both, self.bytes(), &mut random);
        both.0.iter_mut().for_each(|cache| cache.misses = 0);
        (self.pass)(&mut both, self.bytes(), &mut random);
        both.0[0].misses as f64 / both.0[1].misses.max(1) as f64
    }

    /// The label, by the paper's threshold.
    pub fn is_polluter(&self) -> bool {
        self.miss_rate() >= 0.9
    }
}

#[cfg(test)]
mod tests {
    use crate::PATTERNS;

    #[test]
    fn the_model_gives_the_known_answers() {
        let rate = |name| PATTERNS.iter().find(|pattern| pattern.name == name).unwrap().miss_rate();
        assert_eq!(rate("read"), 1.0);
        assert_eq!(rate("loop"), 0.0);
        assert!((rate("tiles-half") - 1.0 / 8.0).abs() < 0.02);
        assert!((rate("random") - 15.0 / 16.0).abs() < 0.02);
    }
}
