// SPDX-License-Identifier: GPL-2.0-only
//! A polluter and a victim, apart or as two threads of one process.

use std::hint::black_box;
use std::{io, slice, thread};

use anyhow::{bail, ensure, Result};
use nightwatch_workloads::{Random, CACHE, LINE, STREAM};
use witness::{pin_to_cpu, Mapping, MAP_COLOR_RESTRICT};

/// Reads or rewrites a buffer for ever, and says when it starts.
/// It is from `malloc`, unless it is restricted `by-hand`.
pub fn stream(access: &str, source: &str) -> Result<()> {
    let (mut allocated, mapped);
    let words: &mut [u64] = match source {
        "malloc" => {
            allocated = vec![0; STREAM / 8];
            &mut allocated
        }
        "by-hand" => {
            mapped = Mapping::new(STREAM, libc::MAP_PRIVATE | MAP_COLOR_RESTRICT, None)?;
            // SAFETY: the mapping is that long, outlives the slice and has no other user.
            unsafe { slice::from_raw_parts_mut(mapped.address() as *mut u64, STREAM / 8) }
        }
        _ => bail!("{source:?} is neither malloc nor by-hand"),
    };
    ensure!(["read", "write"].contains(&access), "{access:?} is neither read nor write");
    words.fill(1);
    println!("streaming");
    loop {
        for line in words.chunks_exact_mut(LINE / 8) {
            let sum = black_box(&*line).iter().fold(0, |sum, word| sum ^ word);
            if access == "write" {
                line[0] = sum;
            }
            black_box(sum);
        }
    }
}

/// Chases pointers through half the cache for each line of input, and answers with a line.
pub fn chase() -> Result<()> {
    const LINES: usize = CACHE / 2 / LINE;
    let mut next: Vec<[usize; LINE / 8]> = (0..LINES).map(|line| [line; LINE / 8]).collect();
    let mut random = Random::default();
    // Sattolo's shuffle leaves a single cycle.
    (1..LINES).rev().for_each(|line| next.swap(line, random.below(line)));
    for request in io::stdin().lines() {
        request?;
        let (mut at, mut work) = (0, 0usize);
        for _ in 0..24 * LINES {
            at = next[at][0];
            // Something is done with each node, as in any program, while the polluter goes on.
            work = (0..100).fold(work ^ at, |work, _| work.wrapping_mul(31) ^ work >> 7);
        }
        println!("{work}");
    }
    Ok(())
}

/// Streams on CPU 1 and chases on CPU 0.
pub fn both(access: &str, source: &str) -> Result<()> {
    thread::scope(|scope| {
        scope.spawn(|| finish(pin_to_cpu(1).and_then(|()| stream(access, source))));
        finish(pin_to_cpu(0).and_then(|()| chase()))
    })
}

fn finish(result: Result<()>) -> ! {
    std::process::exit(i32::from(result.inspect_err(|error| eprintln!("{error:#}")).is_err()))
}
