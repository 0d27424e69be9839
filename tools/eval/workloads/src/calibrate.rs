// SPDX-License-Identifier: GPL-2.0-only
//! Accesses whose effect on a 1 MiB, 16-way cache and on the banks `12;13;19;20` is known. Pages
//! are picked by what pagemap says of them. tests/system/tests/rig.rs holds the answers.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::{ensure, Result};
use serde_json::{json, Value};
use witness::{pin_to_cpu, Map, Mapping, MIB, PAGE};

use crate::setup::{section, LINE};

const COLOURS: u64 = 16;
/// Pages on each side of a test of the banks: more than a bank's share of the cache.
const RUN: usize = 128;

/// Reads or writes the same line of each of `pages` in turn, line after line.
#[inline(always)]
fn touch<const N: usize>(pages: [usize; N], store: bool) {
    for offset in (0..PAGE).step_by(LINE) {
        for page in pages {
            let word = (page + offset) as *mut u64;
            // SAFETY: the pages belong to mappings that outlive every call and that no reference
            // points into. Only one thread runs while they are written.
            unsafe {
                if store {
                    word.write_volatile(1);
                } else {
                    word.read_volatile();
                }
            }
        }
    }
}

fn sweep(pages: &[usize], store: bool) {
    pages.iter().for_each(|&page| touch([page], store));
}

/// (frame, address) of each page, in the order of the frames.
fn pages(mapping: &Mapping) -> Result<Vec<(u64, usize)>> {
    let addresses = (mapping.address()..).step_by(PAGE);
    let mut pages: Vec<_> = mapping.frames()?.into_iter().zip(addresses).collect();
    pages.sort_unstable();
    Ok(pages)
}

fn pick(pages: &[(u64, usize)], count: usize, wanted: impl Fn(u64) -> bool) -> Result<Vec<usize>> {
    let chosen = pages.iter().filter(|page| wanted(page.0)).take(count);
    let addresses: Vec<usize> = chosen.map(|page| page.1).collect();
    ensure!(addresses.len() == count, "the pool has too few suitable pages");
    Ok(addresses)
}

/// CPU 0 reads `own` while CPU 1 reads `other`.
fn beside(own: &[usize], other: &[usize]) -> Result<()> {
    let (started, stop) = (AtomicBool::new(false), AtomicBool::new(false));
    thread::scope(|scope| {
        let co_runner = scope.spawn(|| {
            let pinned = pin_to_cpu(1);
            started.store(true, Relaxed);
            while !stop.load(Relaxed) {
                sweep(other, false);
            }
            pinned
        });
        while !started.load(Relaxed) {
            thread::yield_now();
        }
        section(true, || (0..16).for_each(|_| sweep(own, false)));
        stop.store(true, Relaxed);
        co_runner.join().expect("the co-runner does not panic")
    })
}

/// Makes eight sections, and returns the frames that the first two wrote.
pub fn run() -> Result<Value> {
    // The mappings stay, so that no later page has lines in the cache already.
    let (mut written, mut mappings) = (Vec::new(), Vec::new());
    // On a guest with two nodes, each CPU gets its memory from its own.
    for cpu in [1, 0] {
        pin_to_cpu(cpu)?;
        let mapping = Mapping::filled(2 * MIB, 0)?;
        let (frames, addresses): (Vec<u64>, Vec<usize>) = pages(&mapping)?.into_iter().unzip();
        section(true, || sweep(&addresses, true));
        written.push(frames);
        mappings.push(mapping);
    }

    let mapping = Mapping::filled(24 * MIB, 0)?;
    let mut pool = pages(&mapping)?;
    let colour = |colour| pick(&pool, 14, |frame| frame % COLOURS == colour);
    let fitting = (0..COLOURS).map(colour).collect::<Result<Vec<_>>>()?.concat();
    for _ in 0..2 {
        section(true, || sweep(&fitting, false));
    }

    pool.retain(|page| !fitting.contains(&page.1));
    let bank = |bank| pick(&pool, 2 * RUN, |frame| Map::PAPER.bin(frame) == bank);
    let (first, second) = (bank(5)?, bank(10)?);
    let (own, same_bank) = first.split_at(RUN);
    for other in [same_bank, &second] {
        section(true, || own.iter().zip(other).for_each(|(&a, &b)| touch([a, b], false)));
    }
    for other in [same_bank, &second] {
        beside(own, other)?;
    }
    Ok(json!(written))
}
