// SPDX-License-Identifier: GPL-2.0-only
//! `cache_timer`.
//!
//! Not covered: whether the ticks tell a hit from a miss, since an emulator has no cache.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use anyhow::{ensure, Result};

use crate::*;

fn open() -> io::Result<File> {
    File::options().read(true).write(true).open(machine().path().join("cache_timer"))
}

fn time(file: &File, passes: u64, targets: &[u64], evictors: &[u64]) -> io::Result<Vec<u32>> {
    let words = [&[passes, targets.len() as u64], targets, evictors].concat();
    file.write_all_at(&Vec::from_iter(words.into_iter().flat_map(u64::to_ne_bytes)), 0)?;
    let mut reply = [0; 2048];
    let len = file.read_at(&mut reply, 0)?;
    Ok(reply[..len].as_chunks().0.iter().map(|&ticks| u32::from_ne_bytes(ticks)).collect())
}

#[test]
fn every_frame_of_ram_is_timed_and_none_is_changed() -> Result<()> {
    let (file, mapping) = (open()?, Mapping::filled(SIZE, 1)?);
    let (own, all) = (mapping.frames()?, Vec::from_iter(0..Table::frames_here()? as u64));
    let mut timed = 0;
    for targets in all.chunks(256) {
        let ticks = time(&file, 1, targets, &own[..4])?;
        assert_eq!(ticks.len(), targets.len());
        for (frame, ticks) in targets.iter().zip(ticks) {
            assert!(ticks != u32::MAX || !own.contains(frame));
            timed += u64::from((1..u32::MAX).contains(&ticks));
        }
    }
    let managed = number_in("/proc/meminfo", "MemTotal:")? / 4;
    assert!(mapping.holds(1) && timed.abs_diff(managed) < managed / 100, "{timed} of {managed}");
    let nowhere = [0, 0xa0, 1 << 30, u64::MAX];
    assert_eq!(time(&file, 8, &nowhere, &nowhere)?, [u32::MAX; 4]);
    Ok(())
}

#[test]
fn bad_requests_and_other_users_are_refused() -> Result<()> {
    let file = open()?;
    for (passes, targets, evictors) in [(9, 1, 1), (1, 257, 1), (1, 1, 2049)] {
        assert_eq!(errno(time(&file, passes, &vec![0; targets], &vec![0; evictors])), libc::E2BIG);
    }
    for request in [&[1; 8][..], &[0; 17], &[1; 16]] {
        assert_eq!(errno(file.write_at(request, 0)), libc::EINVAL);
        assert!(last_error().starts_with("cache_timer: expected"), "{}", last_error());
    }
    assert_eq!(file.read_at(&mut [0; 4], 0)?, 0);
    Child::spawn(|| {
        become_user(1000)?;
        ensure!(errno(open()) == libc::EACCES);
        Ok(())
    })?
    .join()
}
