// SPDX-License-Identifier: GPL-2.0-only
//! Physical frames, and the bins that they fall into.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};

use crate::page_size;

fn read_entries(path: &str, first: u64, count: usize) -> Result<Vec<u64>> {
    let mut bytes = vec![0; count * 8];
    File::open(path)
        .and_then(|file| file.read_exact_at(&mut bytes, first * 8))
        .with_context(|| format!("reading {path}"))?;
    Ok(bytes.as_chunks().0.iter().map(|&entry| u64::from_ne_bytes(entry)).collect())
}

/// Whether a pagemap entry is that of a page which is being migrated. It looks swapped out, with one
/// of the types that follow those of real swap areas. The last type is for markers, which stay.
fn is_migrating(entry: &u64) -> bool {
    entry >> 62 == 1 && (16..31).contains(&(entry & 31))
}

/// The frame behind each page of a range of process `pid`; `None` where no page is present. A page
/// that is being migrated is waited for.
pub fn frames_of(pid: u32, address: usize, len: usize) -> Result<Vec<Option<u64>>> {
    let (path, first) = (format!("/proc/{pid}/pagemap"), (address / page_size()) as u64);
    let mut entries = read_entries(&path, first, len / page_size())?;
    let limit = Instant::now() + Duration::from_secs(60);
    for (entry, page) in entries.iter_mut().zip(first..) {
        while is_migrating(entry) {
            ensure!(Instant::now() < limit, "a migration in {path} does not end");
            sleep(Duration::from_millis(1));
            *entry = read_entries(&path, page, 1)?[0];
        }
    }
    let frame = |entry: &u64| (entry >> 63 == 1).then_some(entry & ((1 << 55) - 1));
    let frames: Vec<Option<u64>> = entries.iter().map(frame).collect();
    ensure!(!frames.contains(&Some(0)), "{path} hides frames without CAP_SYS_ADMIN");
    Ok(frames)
}

/// The first page of a range of this process that is being migrated just now.
pub fn migrating_page(address: usize, len: usize) -> Result<Option<usize>> {
    let first = (address / page_size()) as u64;
    Ok(read_entries("/proc/self/pagemap", first, len / page_size())?.iter().position(is_migrating))
}

/// The `/proc/kpageflags` words of `count` frames from `first`.
pub fn page_flags(first: u64, count: usize) -> Result<Vec<u64>> {
    read_entries("/proc/kpageflags", first, count)
}

/// An address map: for each bit of the bin, lowest first, the address bits whose XOR gives it.
#[derive(Clone, Copy, Debug)]
pub struct Map(pub &'static [&'static [u32]]);

impl Map {
    /// The Xeon W3530 of the PALLOC paper.
    pub const PAPER: Map = Map(&[&[12], &[13], &[19], &[20]]);
    /// A Haswell Xeon, whose functions are XORs.
    pub const HASWELL: Map = Map(&[&[13, 17], &[14, 18], &[15, 19], &[16, 20]]);

    /// The map as `bank_map` and `cache_map` take it.
    pub fn text(self) -> String {
        let function = |bits: &[u32]| bits.iter().map(u32::to_string).collect::<Vec<_>>().join(" ");
        self.0.iter().map(|bits| function(bits)).collect::<Vec<_>>().join(";")
    }

    /// The bin of a frame.
    pub fn bin(self, frame: u64) -> usize {
        let address = frame * page_size() as u64;
        let parity = |bits: &[u32]| bits.iter().fold(0, |sum, bit| sum ^ (address >> bit) & 1);
        self.0.iter().enumerate().map(|(i, bits)| (parity(bits) as usize) << i).sum()
    }

    /// How many of `frames` lie in each bin.
    pub fn histogram(self, frames: &[u64]) -> Vec<usize> {
        let mut counts = vec![0; 1 << self.0.len()];
        for &frame in frames {
            counts[self.bin(frame)] += 1;
        }
        counts
    }

    /// How many of `frames` lie in none of `bins`.
    pub fn outside(self, frames: &[u64], bins: &[usize]) -> usize {
        frames.iter().filter(|&&frame| !bins.contains(&self.bin(frame))).count()
    }
}
