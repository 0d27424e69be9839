// SPDX-License-Identifier: GPL-2.0-only
//! Threads, direct I/O and fork, while the worker samples and exchanges as fast as it can.

use std::fs::OpenOptions;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::slice;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{ensure, Result};
use witness::{frames_of, Mapping, PAGE};

use crate::fixture::*;

const PAGES: usize = 16;
/// The test goes on until every worker has had this many turns, and pagemap has shown this many
/// moves in each one's memory.
const TURNS: usize = 20;
const MOVES: usize = 6 * PAGES;

/// Only the one thread that works on a mapping may call this, and keep only one result.
#[allow(clippy::mut_from_ref)]
fn bytes(mapping: &Mapping) -> &mut [u8] {
    // SAFETY: the mapping is readable and writable, and the callers keep to the rule above.
    unsafe { slice::from_raw_parts_mut(mapping.address() as *mut u8, mapping.size()) }
}

fn word(turn: usize, index: usize) -> [u8; 8] {
    ((turn as u64) << 32 | index as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_ne_bytes()
}

fn fill(bytes: &mut [u8], turn: usize) {
    bytes.as_chunks_mut().0.iter_mut().enumerate().for_each(|(i, place)| *place = word(turn, i));
}

/// Every word is compared, which is stricter than a checksum.
fn holds(bytes: &[u8], turn: usize) -> bool {
    bytes.as_chunks().0.iter().enumerate().all(|(i, found)| *found == word(turn, i))
}

fn rewrite(bytes: &mut [u8], turn: usize) -> Result<()> {
    ensure!(holds(bytes, turn - 1), "a write of turn {} was lost", turn - 1);
    fill(bytes, turn);
    Ok(())
}

/// The child checks its copy while the parent overwrites its own.
fn with_fork(bytes: &mut [u8], turn: usize) -> Result<()> {
    // SAFETY: the child takes no lock and does not allocate, and the parent reaps it.
    unsafe {
        let (pid, mut status) = (libc::fork(), -1);
        if pid == 0 {
            let kept = holds(bytes, turn - 1);
            fill(bytes, 0);
            libc::_exit(i32::from(!kept || !holds(std::hint::black_box(bytes), 0)));
        }
        let outcome = rewrite(bytes, turn);
        ensure!(
            pid > 0 && libc::waitpid(pid, &mut status, 0) == pid && status == 0,
            "child: {status}"
        );
        outcome
    }
}

#[test]
fn data_survives_threads_direct_io_and_fork() -> Result<()> {
    let (levelled, disk) = (Levelled::new(&[], |_| 0)?, Disk::new()?);
    let shared = |file| Mapping::new(PAGES * PAGE, libc::MAP_SHARED, Some(&file));
    let mappings = [
        small_pages(PAGES)?,
        shared(file("/tmp/race", PAGES)?)?,
        shared(file(disk.0.join("mapped"), PAGES)?)?,
        small_pages(PAGES)?,
        small_pages(PAGES)?,
    ];
    drop(file(disk.0.join("direct"), PAGES)?);
    let mut options = OpenOptions::new();
    let direct =
        options.read(true).write(true).custom_flags(libc::O_DIRECT).open(disk.0.join("direct"))?;
    let with_io = |bytes: &mut [u8], turn: usize| {
        rewrite(bytes, turn)?;
        direct.write_all_at(bytes, 0)?;
        fill(bytes, 0);
        Ok(direct.read_exact_at(bytes, 0)?)
    };
    type Work<'a> = &'a (dyn Fn(&mut [u8], usize) -> Result<()> + Sync);
    let work: [Work<'_>; 5] = [&rewrite, &rewrite, &rewrite, &with_io, &with_fork];
    wear().set("threshold", "0")?;
    wear().set("sample_ms", "1")?;

    let (stop, turns) = (AtomicBool::new(false), [const { AtomicUsize::new(0) }; 5]);
    let mut moves = [0; 5];
    scope(|scope| -> Result<()> {
        let spawn = |i: usize| {
            let (stop, turns, mapping, work) = (&stop, &turns[i], &mappings[i], work[i]);
            scope.spawn(move || -> Result<()> {
                let bytes = bytes(mapping);
                fill(bytes, 0);
                while !stop.load(Relaxed) {
                    work(std::hint::black_box(bytes), turns.fetch_add(1, Relaxed) + 1)?;
                    std::thread::yield_now();
                }
                Ok(())
            })
        };
        let threads: Vec<_> = (0..5).map(spawn).collect();
        let (mut last, start) = ([[None; PAGES]; 5], Instant::now());
        while (0..5).any(|i| moves[i] < MOVES || turns[i].load(Relaxed) < TURNS)
            && !threads.iter().any(|thread| thread.is_finished())
            && start.elapsed() < Duration::from_secs(120)
        {
            for (i, mapping) in mappings.iter().enumerate() {
                let frames = frames_of(std::process::id(), mapping.address(), mapping.size());
                for (last, now) in last[i].iter_mut().zip(frames.unwrap_or_default()) {
                    moves[i] += usize::from(last.zip(now).is_some_and(|(last, now)| last != now));
                    *last = now.or(*last);
                }
            }
            sleep(Duration::from_millis(20));
        }
        stop.store(true, Relaxed);
        threads.into_iter().try_for_each(|thread| thread.join().expect("no worker panics"))
    })?;
    // Copy-on-write moves private pages too, but only the exchange moves the shared ones.
    assert!(moves.iter().all(|&moves| moves >= MOVES), "{moves:?}");
    for (mapping, turns) in mappings.iter().zip(&turns) {
        assert!(turns.load(Relaxed) >= TURNS && holds(bytes(mapping), turns.load(Relaxed)));
    }
    wear().set("sample_ms", "3600000")?;
    levelled.finish()
}
