// SPDX-License-Identifier: GPL-2.0-only
//! The pool's bookkeeping, on files in memory instead of the heap's buffers.

use std::ffi::CStr;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::{mpsc, Mutex};
use std::thread;

use crate::ffi::{cmt_dmabuf, cmt_error};
use crate::{trim, Block, Place};

fn buffers_open() -> usize {
    let links = fs::read_dir("/proc/self/fd").unwrap().flat_map(|fd| fs::read_link(fd?.path()));
    links.filter(|target| target.to_string_lossy().starts_with("/memfd:cmt")).count()
}

/// Runs `body` alone with the pool, and checks that every buffer goes back afterwards.
fn leaving_nothing(body: impl FnOnce()) {
    static ALONE: Mutex<()> = Mutex::new(());
    let _alone = ALONE.lock();
    body();
    trim();
    assert_eq!(buffers_open(), 0);
}

fn painted(len: usize, colour: u8) -> (Block, u8) {
    let mut block = Block::zeroed(len).unwrap();
    assert!(block.iter().all(|&byte| byte == 0));
    block.fill(colour);
    (block, colour)
}

fn check((block, colour): (Block, u8)) {
    assert!(block.iter().all(|&byte| byte == colour), "{} bytes were overwritten", block.len());
}

/// Sizes of every magnitude below `1 << bits`.
fn sizes(mut seed: u64, bits: u64) -> impl Iterator<Item = usize> {
    std::iter::repeat_with(move || {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        ((seed >> 20) % (2 << ((seed >> 56) % bits))) as usize
    })
}

#[test]
fn objects_of_every_size_stay_apart_and_in_one_buffer() {
    leaving_nothing(|| {
        let mut live = Vec::new();
        for (i, len) in sizes(1, 22).take(3000).enumerate() {
            let (block, colour) = painted(len, i as u8 | 1);
            let (fd, offset) = block.shared_dma_buf().unwrap();
            let mut copy = vec![0; len];
            File::from(fd.try_clone_to_owned().unwrap()).read_exact_at(&mut copy, offset).unwrap();
            assert!(copy == *block);
            live.push((block, colour));
            if live.len() > 300 {
                check(live.swap_remove(len % 300));
            }
        }
        live.into_iter().for_each(check);
    });
}

#[test]
fn only_a_dma_buf_that_holds_one_object_is_handed_out() {
    leaving_nothing(|| {
        for len in [1, 40_000, 1 << 20] {
            let block = Block::zeroed(len).unwrap();
            assert_eq!(cmt_dmabuf(block.as_ptr().cast(), None), -1, "{len}");
            // SAFETY: the reason is a C string.
            let reason = unsafe { CStr::from_ptr(cmt_error()) }.to_string_lossy();
            assert!(reason.contains("cmt_buffer()") && reason.ends_with("offset"), "{reason}");
            assert_eq!(block.dma_buf().unwrap_err().errno(), libc::EINVAL);
        }
        for block in [Block::buffer(1, Place::default()), Block::zeroed((1 << 20) + 1)] {
            assert_eq!(block.unwrap().dma_buf().unwrap().1, 0);
        }
    });
}

#[test]
fn a_dma_buf_that_was_handed_out_does_not_reach_a_later_object() {
    leaving_nothing(|| {
        let first = Block::zeroed(2 << 20).unwrap();
        let device = File::from(first.dma_buf().unwrap().0.try_clone_to_owned().unwrap());
        drop(first);
        let later = painted(2 << 20, 1);
        device.write_all_at(b"a late frame", 0).unwrap();
        check(later);
    });
}

#[test]
fn every_alignment_holds() {
    leaving_nothing(|| {
        for alignment in (0..=21).map(|shift| 1 << shift) {
            let aligned = |len| Block::aligned(len, alignment).unwrap();
            for block in sizes(2, 17).take(40).map(aligned).collect::<Vec<_>>() {
                assert!((block.as_ptr() as usize).is_multiple_of(alignment.max(64)));
            }
        }
    });
}

#[test]
fn empty_superblocks_go_back_without_a_trim() {
    leaving_nothing(|| {
        let blocks: Vec<_> = (0..20_000).map(|_| Block::zeroed(1000).unwrap()).collect();
        assert_eq!(buffers_open(), 10);
        drop(blocks);
        // The one with the current superblock, and one in reserve.
        assert_eq!(buffers_open(), 2);
    });
}

#[test]
fn what_other_threads_free_is_reused_before_and_after_the_owner_exits() {
    leaving_nothing(|| {
        let (sender, receiver) = mpsc::sync_channel(64);
        let producers = [1, 2, 3].map(|colour: u8| {
            let sender = sender.clone();
            let blocks = sizes(colour.into(), 13).take(30_000).map(move |len| painted(len, colour));
            thread::spawn(move || blocks.for_each(|block| sender.send(block).unwrap()))
        });
        drop(sender);
        let mut kept = Vec::new();
        for (i, block) in receiver.into_iter().enumerate() {
            if i % 1000 == 0 {
                assert!(buffers_open() < 12);
                kept.push(block);
            } else {
                check(block);
            }
        }
        producers.into_iter().for_each(|producer| producer.join().unwrap());
        kept.into_iter().for_each(check);
    });
}
