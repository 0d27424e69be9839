// SPDX-License-Identifier: GPL-2.0-only
//! What gets restricted and what does not, by pagemap and smaps.

use std::hint::black_box;

use anyhow::{ensure, Result};
use guest_tests::has_flag;
use nightwatch_workloads::{Restricted, CACHE, CACHE_MAP, PATTERNS};
use witness::{Child, Mapping, PAGE};

use crate::{
    frames_under, output, pages_outside, restricted, sweep, watched, work_until, Block,
    RESTRICTED_COLOURS,
};

const STREAM: usize = 3 * CACHE;
/// The bit of `/proc/kpageflags`.
const THP: u32 = 22;

/// How many of the frames lie in the restricted colours.
fn exposed(frames: &[u64]) -> usize {
    frames.len() - CACHE_MAP.outside(frames, &RESTRICTED_COLOURS)
}

/// Streams through `bytes` until the monitor has moved all of them.
fn stream_until_restricted(bytes: &[u8], mut meanwhile: impl FnMut()) -> Result<()> {
    let work = || {
        sweep(bytes);
        meanwhile();
    };
    ensure!(work_until(2000, work, |now| restricted(now, bytes) == bytes.len())?, "still open");
    // smaps changes before the last pages have moved.
    work_until(20, || sweep(bytes), |_| true)?;
    ensure!(pages_outside(bytes)? == 0);
    Ok(())
}

preloaded! {
    fn a_stream_is_restricted_and_its_victim_is_not() {
        let (stream, victim) = (Block::filled(STREAM, 1), Block::filled(CACHE / 2, 2));
        // Whether the victim gets a huge page depends on where the heap lands. This never does.
        let small = Mapping::anonymous(CACHE / 2)?;
        small.advise(libc::MADV_NOHUGEPAGE)?;
        small.fill(3);
        let mut was_huge = frames_under(&victim)?;
        was_huge.retain(|&frame| has_flag(frame, THP));
        stream_until_restricted(&stream, || sweep(&victim))?;
        assert!(stream.holds(1));
        assert_eq!(restricted(&Restricted::now()?, &victim), 0);
        // Not covered: a victim's huge pages. Shelter leaves them alone, so an eighth of each stays
        // in the restricted colours, even if the stream's move splits the page later.
        let is_sheltered = |_: &_| {
            let mut frames = frames_under(&victim).unwrap();
            frames.retain(|&frame| !was_huge.contains(&frame) && !has_flag(frame, THP));
            exposed(&frames) + exposed(&small.frames().unwrap()) == 0
        };
        assert!(work_until(500, || sweep(&stream), is_sheltered)?);

        let address = stream.as_ptr() as usize;
        drop(stream);
        assert_eq!(Restricted::now()?.bytes(address, STREAM), 0, "the open heap has it back");
    }
}

preloaded! {
    fn successors_are_born_restricted_also_in_reused_and_purged_memory() {
        for generation in 0..black_box(4) {
            let mut block = Block::filled(STREAM, 7);
            match black_box(generation) {
                0 => stream_until_restricted(&block, || ())?,
                _ => assert_eq!(pages_outside(&block)?, 0, "generation {generation}"),
            }
            if black_box(generation) == 3 {
                // SAFETY: the block is live, and its old address is forgotten.
                block.0 = unsafe { libc::realloc(block.0, 2 * STREAM) };
                assert!(block.holds(7));
                assert_eq!(restricted(&Restricted::now()?, &block), 0, "a new context is open");
            }
            drop(block);
            if black_box(generation) == 2 {
                // SAFETY: no memory is involved.
                assert_eq!(unsafe { libc::malloc_trim(0) }, 1);
            }
        }
    }
}

preloaded! {
    fn a_stream_that_turns_friendly_is_opened_for_good() {
        let block = Block::filled(STREAM, 3);
        stream_until_restricted(&block, || ())?;
        let hot = &block[CACHE..][..CACHE / 2];
        assert!(work_until(3000, || sweep(hot), |now| restricted(now, &block) == 0)?);
        assert!(!work_until(300, || sweep(&block), |now| restricted(now, &block) > 0)?);
        assert!(pages_outside(hot)? > hot.len() / PAGE / 2, "its pages have moved out");
        assert!(block.holds(3));
    }
}

preloaded! {
    fn small_chunks_are_predicted_by_size_and_opened_if_that_was_wrong() {
        let walk = |nodes: &[Block]| nodes.iter().for_each(|node| sweep(node));
        let count = |now: &Restricted, nodes: &[Block]| {
            nodes.iter().filter(|node| restricted(now, node) > 0).count()
        };
        let mut list = Vec::with_capacity(STREAM / 64);
        for generation in 0..black_box(2) {
            list.clear();
            (0..list.capacity()).for_each(|_| list.push(Block::zeroed(64)));
            if black_box(generation) == 0 {
                work_until(500, || walk(&list), |_| false)?;
            }
        }
        // A thread hears of a change in the size table within 64 KiB of requests.
        list.drain(..1024);
        assert_eq!(count(&Restricted::now()?, &list), list.len());
        for node in list.iter().step_by(1000) {
            assert_eq!(pages_outside(node)?, 0);
        }

        // These have another entry in the size table, but jemalloc's size class is the same.
        list.truncate(list.len() - 100);
        // SAFETY: the size is a multiple of the alignment.
        let aligned = |_| Block(black_box(unsafe { libc::aligned_alloc(64, 16) }), 0);
        let others: Vec<Block> = (0..100).map(aligned).collect();
        let now = Restricted::now()?;
        assert!(others.iter().all(|other| now.bytes(other.0 as usize, 16) == 0));

        let hot = &list[..CACHE / 2 / 64];
        assert!(work_until(3000, || walk(hot), |now| count(now, &list) == 0)?);
    }
}

preloaded! {
    fn a_forked_child_gets_a_monitor_of_its_own() {
        let inherited = Block::filled(STREAM, 1);
        stream_until_restricted(&inherited, || ())?;
        let child = Child::spawn(|| stream_until_restricted(&Block::filled(STREAM, 2), || ()));
        child?.join()?;
    }
}

preloaded! {
    fn an_unprivileged_process_gets_its_stream_restricted() {
        // SAFETY: no memory is involved, and the monitor has not started yet.
        ensure!(unsafe { libc::setuid(1000) == 0 && libc::prctl(libc::PR_SET_DUMPABLE, 1) == 0 });
        let block = Block::filled(STREAM, 4);
        let is_restricted = |now: &_| restricted(now, &block) == block.len();
        // Not covered: that a stream is restricted at full speed. This monitor cannot lower its nice
        // value, so it needs pauses that are longer than its polls, which lockdep makes slow.
        work_until(500, || sweep(&block), is_restricted)?;
        // But what outruns it must not be taken for a normal chunk, which would be open for life.
        let slower = || block.chunks(PAGE).for_each(|page| (0..4).for_each(|_| sweep(page)));
        assert!(work_until(5000, slower, is_restricted)?);
    }
}

preloaded! {
    fn the_global_allocator_restricts_a_vector() {
        let vector = vec![5u8; STREAM];
        stream_until_restricted(&vector, || ())?;
        assert!(vector.iter().all(|&byte| byte == 5));
    }
}

/// A sample of the patterns. `make bench ONLY=nightwatch-accuracy` runs them all.
#[test]
fn predictions_follow_the_labels() -> Result<()> {
    for name in ["frames", "tiles-half"] {
        let pattern = PATTERNS.iter().find(|pattern| pattern.name == name).unwrap();
        let share = if pattern.is_polluter() { "1.0000" } else { "0.0000" };
        let found = output(watched("nightwatch-workload")?.args(["pattern", name, "30"]))?;
        assert_eq!(found, format!("{name} {share} {share}\n"));
    }
    Ok(())
}
