// SPDX-License-Identifier: GPL-2.0-only
//! What users of Linux's CMA have reported, scaled to this heap, and other busy pages.

use std::fs::{self, File};
use std::io::{self, PipeReader, Write};
use std::os::fd::AsRawFd;

use anyhow::{ensure, Context, Result};
use guest_tests::*;
use witness::*;

use crate::*;

/// raspberrypi/picamera2 869. The two sets fill the rest of the heap, and each new set is made before
/// the old one goes.
#[test]
fn hundreds_of_switches_between_two_buffer_sets() -> Result<()> {
    let _ballast = DmaBuf::new(ALL - 6 * MIB)?;
    let sets: [&[usize]; 2] = [&[75, 75, 75, 75, 19], &[700, 60, 3]];
    let mut live = Vec::new();
    for switch in 0..300 {
        let set = sets[switch % 2].iter().map(|pages| DmaBuf::new(pages * PAGE));
        live = set
            .collect::<io::Result<_>>()
            .with_context(|| format!("{switch}: {}", last_error()))?;
    }
    drop(live);
    ensure!(stat("largest_run")? == 6 << 20);
    Ok(())
}

/// anholt/linux 135. First fit would leave a small buffer after every 12 MiB.
#[test]
fn sixteen_mib_among_small_long_lived_buffers() -> Result<()> {
    let pairs = (0..10).map(|_| Ok((DmaBuf::new(12 * MIB)?, DmaBuf::new(16 * PAGE)?)));
    let (large, _small): (Vec<_>, Vec<_>) = pairs.collect::<io::Result<_>>()?;
    drop(large);
    (0..7).map(|_| DmaBuf::new(16 * MIB)).collect::<io::Result<Vec<_>>>()?;
    Ok(())
}

/// raspberrypi/linux 2680.
#[test]
fn allocation_during_file_io() -> Result<()> {
    let _mounted = Cleanup::after(
        "mkfs.ext4 -qF -b 4096 -E nodiscard /dev/vda; mkdir /tmp/disk; mount /dev/vda /tmp/disk",
        "umount /tmp/disk",
    )?;
    // With the rest of memory in use, the page cache lies in the areas.
    let _others = Mapping::filled(160 * MIB, 1)?;
    let mut writer = Child::spawn(|| loop {
        let mut file = File::create("/tmp/disk/next")?;
        (0..8).try_for_each(|_| file.write_all(&vec![0x5a; MIB]))?;
        file.sync_all()?;
        fs::rename("/tmp/disk/next", "/tmp/disk/done")?;
    })?;
    let mut allocations = 0;
    eventually("a file is written", || {
        DmaBuf::new(32 * MIB).with_context(last_error)?;
        allocations += 1;
        Ok(allocations >= 8 && fs::exists("/tmp/disk/done")?)
    })?;
    ensure!(writer.is_running());
    drop(writer);
    ensure!(fs::read("/tmp/disk/done")? == vec![0x5a; 8 * MIB]);
    Ok(())
}

/// ikwzm/udmabuf 98.
#[test]
fn a_whole_free_area_and_all_of_them() -> Result<()> {
    let each: Vec<_> = (0..8).map(|_| DmaBuf::new(16 * MIB)).collect::<io::Result<_>>()?;
    drop(each);
    ensure!(DmaBuf::new(ALL)?.physical_address()? == AREAS.start);
    Ok(())
}

/// Holds a reference on a page, as I/O in flight does, for as long as the pipe is open.
fn pin(address: usize) -> Result<PipeReader> {
    let (reader, writer) = io::pipe()?;
    let page = libc::iovec { iov_base: address as _, iov_len: PAGE };
    // SAFETY: the page is only read.
    ensure!(unsafe { libc::vmsplice(writer.as_raw_fd(), &page, 1, 0) } == PAGE as isize);
    Ok(reader)
}

#[test]
fn a_pinned_page_is_gone_round_or_else_rolled_back_from() -> Result<()> {
    let borrower = borrower()?;
    // The page nearest to 40 MiB into the areas, which is past the first step of an allocation.
    let addresses = borrower.frames()?.into_iter().map(|pfn| pfn * PAGE as u64).enumerate();
    let nearest = addresses.min_by_key(|(_, at)| at.abs_diff(AREAS.start + (40 << 20)));
    let (page, pinned) = nearest.context("no pages")?;
    let pipe = pin(borrower.address() + page * PAGE)?;
    ensure!(borrower.frames()?[page] * PAGE as u64 == pinned && pinned < AREAS.start + (64 << 20));
    drop(borrower);

    ensure!(DmaBuf::new(64 * MIB)?.physical_address()? > pinned);
    let before = stat("failed_busy")?;
    ensure!(errno(DmaBuf::new(ALL)) == libc::EBUSY && stat("failed_busy")? == before + 1);
    drop(pipe);
    check_nothing_leaked()
}

#[test]
fn a_placed_page_with_nowhere_to_go_is_gone_round() -> Result<()> {
    // The group's one bin is the first area.
    let scene = Scene::new(Map(&[&[24], &[25], &[26], &[27], &[28]]), &[8])?;
    let mapping = touched_in(&scene, || Mapping::filled(MIB, 2))?;
    let buffer = DmaBuf::new(32 * MIB)?;
    let frames = mapping.frames()?;
    ensure!(mapping.holds(2) && scene.outside(&frames) == 0);
    let start = buffer.physical_address()? / PAGE as u64;
    ensure!(frames.iter().all(|&pfn| pfn < start));
    Ok(())
}

/// The journal holds the buffers of metadata that it has not checkpointed.
#[test]
fn a_file_systems_metadata_does_not_keep_the_areas_busy() -> Result<()> {
    let _mounted = Cleanup::after(
        "mkfs.ext4 -qF -b 4096 -E nodiscard /dev/vda; mkdir /tmp/meta; mount /dev/vda /tmp/meta",
        "umount /tmp/meta",
    )?;
    let _others = Mapping::filled(160 * MIB, 1)?;
    for round in 0..4 {
        for name in 0..50 {
            fs::create_dir(format!("/tmp/meta/{round}-{name}"))?;
            fs::write(format!("/tmp/meta/{round}-{name}/file"), [7; PAGE])?;
        }
        File::open("/tmp/meta")?.sync_all()?;
    }
    drop(_others);
    DmaBuf::new(ALL).with_context(last_error).map(drop)
}

#[test]
fn a_full_machine_is_enomem_at_once_and_not_a_busy_page() -> Result<()> {
    // The attempt leaves free pages only in the areas, and the kernel cannot use those. So it must
    // not have to read this program back, or open a file, until the mapping is gone.
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::mlockall(libc::MCL_CURRENT) }.into())?;
    let available = number_in("/proc/meminfo", "MemAvailable:")? as usize / 1024;
    let (before, busy) = (stat("failed_memory")?, stat("failed_busy")?);
    let full = Mapping::filled((available - 48) * MIB, 1)?;
    let detours = stat("detours")?;
    let (refusal, is_intact) = (errno(DmaBuf::new(ALL)), full.holds(1));
    drop(full);
    // SAFETY: as above.
    checked(unsafe { libc::munlockall() }.into())?;
    assert_eq!(refusal, libc::ENOMEM);
    assert!(last_error().contains("no memory to move the lent pages to"), "{}", last_error());
    assert_eq!((stat("failed_memory")?, stat("failed_busy")?), (before + 1, busy));
    assert!(stat("detours")? < detours + 4 && is_intact);
    check_nothing_leaked()
}
