// SPDX-License-Identifier: GPL-2.0-only
//! The access patterns. Each can run on real memory or on the model that labels it.

use std::ops::Range;

use crate::{Random, CACHE, LINE};

const KIB: usize = 1 << 10;
const PAGE: usize = 4 * KIB;

/// A pattern's chunks, laid end to end. An access covers the cache line at `offset`.
pub trait Memory {
    /// Reads a line.
    fn read(&mut self, offset: usize);
    /// Writes a line.
    fn write(&mut self, offset: usize);
}

type Pass = fn(&mut dyn Memory, usize, &mut Random);

/// Chunks from one call site, and what is done with them over and over.
pub struct Pattern {
    /// Its name on the command line.
    pub name: &'static str,
    /// How many chunks there are.
    pub chunks: usize,
    /// The size of each, a power of two.
    pub size: usize,
    /// The chunks are freed and allocated again for every pass.
    pub short_lived: bool,
    /// One pass, given the total size.
    pub pass: Pass,
}

impl Pattern {
    /// The size of all chunks together.
    pub fn bytes(&self) -> usize {
        self.chunks * self.size
    }
}

const fn many(name: &'static str, chunks: usize, size: usize, pass: Pass) -> Pattern {
    Pattern { name, chunks, size, short_lived: false, pass }
}

const fn one(name: &'static str, size: usize, pass: Pass) -> Pattern {
    many(name, 1, size, pass)
}

const fn short_lived(name: &'static str, size: usize) -> Pattern {
    let fill_and_use: Pass = |memory, size, _| {
        lines(0..size).for_each(|at| memory.write(at));
        sweep(memory, 0..size);
    };
    Pattern { short_lived: true, ..one(name, size, fill_and_use) }
}

fn lines(bytes: Range<usize>) -> impl DoubleEndedIterator<Item = usize> {
    bytes.step_by(LINE)
}

fn sweep(memory: &mut dyn Memory, bytes: Range<usize>) {
    lines(bytes).for_each(|at| memory.read(at));
}

fn tiles(memory: &mut dyn Memory, size: usize, tile: usize, uses: usize) {
    for start in (0..size).step_by(tile) {
        (0..uses).for_each(|_| sweep(memory, start..start + tile));
    }
}

fn scatter(memory: &mut dyn Memory, mut place: impl FnMut() -> usize) {
    (0..100_000).for_each(|_| memory.read(place() / LINE * LINE));
}

/// Spreads line numbers over a chunk, as a hash function does.
fn hashed(line: usize, size: usize) -> usize {
    (line.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % (size / LINE) * LINE
}

/// Every pattern.
pub const PATTERNS: &[Pattern] = &[
    one("read", 8 * CACHE, |memory, size, _| sweep(memory, 0..size)),
    one("write", 8 * CACHE, |memory, size, _| lines(0..size).for_each(|at| memory.write(at))),
    one("backwards", 8 * CACHE, |memory, size, _| {
        lines(0..size).rev().for_each(|at| memory.read(at))
    }),
    one("twice-the-cache", 2 * CACHE, |memory, size, _| sweep(memory, 0..size)),
    one("stride", 8 * CACHE, |memory, size, _| {
        (0..size).step_by(256).for_each(|at| memory.read(at))
    }),
    many("copy", 2, 4 * CACHE, |memory, size, _| {
        for at in lines(0..size / 2) {
            memory.read(at);
            memory.write(size / 2 + at);
        }
    }),
    many("triad", 3, 4 * CACHE, |memory, size, _| {
        for at in lines(0..size / 3) {
            memory.read(at);
            memory.read(size / 3 + at);
            memory.write(size / 3 * 2 + at);
        }
    }),
    one("stencil", 8 * CACHE, |memory, size, _| {
        const ROW: usize = 8 * KIB;
        for at in lines(ROW..size - ROW) {
            memory.read(at - ROW);
            memory.read(at + ROW);
            memory.write(at);
        }
    }),
    one("tiles-tiny", 8 * CACHE, |memory, size, _| tiles(memory, size, 32 * KIB, 4)),
    one("random-blocks", 32 * CACHE, |memory, size, random| {
        for _ in 0..256 {
            let start = random.below(size / (32 * KIB)) * 32 * KIB;
            sweep(memory, start..start + 32 * KIB);
        }
    }),
    many("buffer-ring", 32, 256 * KIB, |memory, size, _| sweep(memory, 0..size)),
    many("long-list", 64 * KIB, LINE, |memory, size, _| sweep(memory, 0..size)),
    short_lived("frames", 4 * CACHE),
    one("random", 16 * CACHE, |memory, size, random| scatter(memory, || random.below(size))),
    one("loop", CACHE / 2, |memory, size, _| sweep(memory, 0..size)),
    one("loop-in-part", 8 * CACHE, |memory, _, _| sweep(memory, CACHE..CACHE + CACHE * 3 / 4)),
    one("random-fitting", CACHE / 2, |memory, size, random| scatter(memory, || random.below(size))),
    one("random-half-fitting", 2 * CACHE, |memory, size, random| {
        scatter(memory, || random.below(size))
    }),
    one("tiles-half", 8 * CACHE, |memory, size, _| tiles(memory, size, CACHE / 2, 8)),
    one("tiles-quarter", 8 * CACHE, |memory, size, _| tiles(memory, size, CACHE / 4, 3)),
    one("hot-and-stream", 8 * CACHE, |memory, size, _| {
        for at in lines(0..size) {
            memory.read(at);
            memory.read(at % (CACHE / 4));
        }
    }),
    one("sliding-window", 8 * CACHE, |memory, size, random| {
        for at in lines(CACHE / 2..size) {
            memory.write(at);
            memory.read(at - random.below(CACHE / 2 / LINE) * LINE);
        }
    }),
    one("zipf-hash", 16 * CACHE, |memory, size, random| {
        scatter(memory, || {
            let ranks = 1 << random.below(19);
            hashed(random.below(ranks), size)
        });
    }),
    one("hot-lines", 16 * CACHE, |memory, size, random| {
        scatter(memory, || hashed(random.below(CACHE / 2 / LINE), size));
    }),
    one("binary-search", 8 * CACHE, |memory, size, random| {
        // Not a power of two, which would put the first probes of all searches in one set.
        let count = size / LINE - 1237;
        for _ in 0..10_000 {
            let (key, mut range) = (random.below(count), 0..count);
            while range.len() > 1 {
                let middle = range.start.midpoint(range.end);
                memory.read(middle * LINE);
                range = if key < middle { range.start..middle } else { middle..range.end };
            }
        }
    }),
    one("column-walk", 16 * CACHE, |memory, size, _| {
        const ROW: usize = PAGE + LINE;
        for column in (0..ROW).step_by(8) {
            (0..size / ROW).for_each(|row| memory.read((row * ROW + column) / LINE * LINE));
        }
    }),
    many("buffers-reused", 16, CACHE / 2, |memory, size, _| tiles(memory, size, CACHE / 2, 4)),
    many("short-list", 8 * KIB, LINE, |memory, size, _| sweep(memory, 0..size)),
    short_lived("scratch", CACHE / 2),
];
