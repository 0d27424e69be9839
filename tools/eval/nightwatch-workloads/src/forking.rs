// SPDX-License-Identifier: GPL-2.0-only
//! A threaded program that forks, protects its own heap pages and handles the faults.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io::Read;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::{mem, ptr, thread};

use anyhow::{ensure, Result};
use nightwatch_workloads::Random;
use witness::{Child, MIB, PAGE};

const WORDS: usize = 2 * MIB / 8;

static FAULTS: AtomicUsize = AtomicUsize::new(0);

fn protect(page: usize, access: c_int) {
    // SAFETY: the page lies in a worker's buffer, and the handler makes it accessible again.
    unsafe { libc::mprotect(page as *mut c_void, PAGE, access) };
}

extern "C" fn on_fault(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t` for a fault.
    let address = unsafe { (*info).si_addr() } as usize;
    if FAULTS.fetch_add(1, Relaxed) > 100_000 {
        std::process::abort();
    }
    protect(address / PAGE * PAGE, libc::PROT_READ | libc::PROT_WRITE);
}

fn digest(words: &[u64]) -> u64 {
    words.iter().fold(0, |sum, word| sum.rotate_left(7) ^ word)
}

/// Streams through a buffer, and hands blocks of all sizes to another thread to check and free.
fn work(seed: u64, passes: usize, blocks: mpsc::SyncSender<Vec<u8>>) -> Result<u64> {
    let (mut random, mut buffer, mut sum) = (Random::default(), Vec::new(), seed);
    let mut zeroes = File::open("/dev/zero")?;
    for pass in 0..passes {
        if pass % (passes / 2).max(1) == 0 {
            buffer = vec![sum; WORDS];
        }
        let page = &raw const buffer[PAGE + random.below(WORDS - 2 * PAGE)] as usize / PAGE * PAGE;
        protect(page, libc::PROT_NONE);
        for word in &mut buffer {
            sum = sum.wrapping_mul(31).wrapping_add(*word);
            *word = sum;
        }
        let first = random.below(WORDS - PAGE);
        // SAFETY: any bytes are valid words, and the other way round.
        zeroes.read_exact(unsafe { buffer[first..first + PAGE].align_to_mut().1 })?;
        for _ in 0..4 {
            let most = 1 << random.below(18);
            let mut block = vec![pass as u8; 1 + random.below(most)];
            block.extend_from_within(..);
            blocks.send(block)?;
        }
        if pass % 16 == 15 {
            let expected = digest(&buffer);
            let child = Child::spawn(|| {
                let copy = buffer.clone();
                buffer.fill(0);
                drop(mem::take(&mut buffer));
                ensure!(digest(&copy) == expected, "the child's memory differs");
                Ok(())
            });
            child?.join()?;
        }
    }
    Ok(digest(&buffer))
}

/// Prints results that depend on `passes` alone.
pub fn run(passes: usize) -> Result<()> {
    // SAFETY: zeroes are a valid `sigaction`, and the handler has the type that the flag calls for.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = on_fault as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGSEGV, &action, ptr::null_mut());
    }
    let (sender, blocks) = mpsc::sync_channel(16);
    let workers = [(1, sender.clone()), (2, sender)];
    let workers = workers.map(|(seed, sender)| thread::spawn(move || work(seed, passes, sender)));
    let bytes: u64 = blocks.iter().flatten().map(u64::from).sum();
    for worker in workers {
        println!("{:x}", worker.join().expect("a worker does not panic")?);
    }
    println!("{bytes} in blocks, {} faults", FAULTS.load(Relaxed));
    Ok(())
}
