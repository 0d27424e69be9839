// SPDX-License-Identifier: GPL-2.0-only
//! What the sampler counts, and that taking a dirty bit loses no data.

use std::fs;
use std::os::unix::fs::FileExt;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use witness::{page_flags, Mapping, PAGE};

use crate::fixture::*;

#[test]
fn a_page_written_constantly_is_told_from_one_written_once() -> Result<()> {
    let (levelled, disk) = (Levelled::new(&[], |_| 0)?, Disk::new()?);
    let shared = |file| Mapping::new(3 * PAGE, libc::MAP_SHARED, Some(file));
    let files = [file("/tmp/mapped", 3)?, file(disk.0.join("mapped"), 3)?, file("/tmp/copied", 3)?];
    let mappings = [small_pages(3)?, shared(&files[0])?, shared(&files[1])?, shared(&files[2])?];
    mappings.iter().for_each(|mapping| mapping.fill(1));
    round()?;
    let before = counts()?;
    for turn in 0..10 {
        for page in 0..if turn == 4 { 2 } else { 1 } {
            for _ in 0..3 {
                mappings[..3].iter().for_each(|mapping| mapping.write(page, turn));
                files[2].write_all_at(b"text", (page * PAGE) as u64)?;
            }
        }
        mappings.iter().for_each(|mapping| _ = mapping.read(2));
        round()?;
    }
    let after = counts()?;
    for (mapping, kind) in mappings.iter().zip(["anonymous", "tmpfs", "ext4", "write(2)"]) {
        let rise = |frame: u64| after[frame as usize] - before[frame as usize];
        assert_eq!(
            mapping.frames()?.into_iter().map(rise).collect::<Vec<_>>(),
            [10, 1, 0],
            "{kind}"
        );
    }
    levelled.finish()
}

#[test]
fn no_dirty_state_is_lost() -> Result<()> {
    const DIRTY: u64 = 1 << 4;
    let (levelled, disk) = (Levelled::new(&[], |_| 0)?, Disk::new()?);

    // After MADV_FREE only the page table knows of a write, and reclaim discards what is clean.
    for mapping in [small_pages(64)?, Mapping::filled(512 * PAGE, 1)?] {
        mapping.advise(libc::MADV_FREE)?;
        mapping.fill(2);
        round()?;
        mapping.advise(libc::MADV_PAGEOUT)?;
        assert!(mapping.holds(2));
    }

    // Likewise for a tmpfs page that was read first.
    let tmpfs = Mapping::new(PAGE, libc::MAP_SHARED, Some(&file("/tmp/read_first", 1)?))?;
    tmpfs.write(0, tmpfs.read(0) + 1);
    round()?;
    assert_ne!(page_flags(tmpfs.frames()?[0], 1)?[0] & DIRTY, 0);

    let path = disk.0.join("data");
    {
        let file = file(&path, 16)?;
        let mapping = Mapping::new(16 * PAGE, libc::MAP_SHARED, Some(&file))?;
        for seed in 1..=4 {
            file.sync_all()?;
            mapping.fill(9);
            round()?;
            mapping.fill(seed);
            round()?;
        }
    }
    disk.remount()?;
    let bytes = fs::read(&path)?;
    assert!((0..16).all(|i| bytes[i * PAGE..][..8] == (4 << 32 | i as u64).to_ne_bytes()));
    levelled.finish()
}

#[test]
fn the_worker_keeps_to_its_share_of_a_cpu() -> Result<()> {
    let levelled = Levelled::new(&[], |_| 0)?;
    let stat = |key: &str| wear().counter("stat", key);
    let (rounds, spent) = (stat("rounds")?, stat("sample_ns")?);
    wear().set("sample_permille", "20")?;
    let start = std::time::Instant::now();
    wear().set("sample_ms", "1")?;
    // Each round is paid for by the sleep before the next, so the last one seen is left out.
    let mut paid = 0;
    loop {
        let so_far = stat("sample_ns")? - spent;
        match stat("rounds")? - rounds {
            0..=3 => paid = so_far,
            _ => break,
        }
        sleep(Duration::from_millis(2));
    }
    assert!(u128::from(paid) * 50 <= start.elapsed().as_nanos(), "{paid} ns of sampling");
    assert!(stat("sample_ns")? > spent);
    levelled.finish()
}
