// SPDX-License-Identifier: GPL-2.0-only
//! Writes that leave no dirty bit for the sampler.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use guest_tests::{Cleanup, Parked};
use witness::{Group, Mapping, PAGE};

use crate::fixture::*;

/// Maps a file's first page for reading, and gives its frame.
fn first_frame(file: &File) -> Result<u64> {
    // SAFETY: the kernel chooses the address, and nothing else refers to the mapping.
    let frames = unsafe {
        let fd = std::os::fd::AsRawFd::as_raw_fd(file);
        let at = libc::mmap(
            std::ptr::null_mut(),
            PAGE,
            libc::PROT_READ,
            libc::MAP_SHARED | libc::MAP_POPULATE,
            fd,
            0,
        );
        let frames = witness::frames_of(std::process::id(), at as usize, PAGE);
        libc::munmap(at, PAGE);
        frames?
    };
    frames[0].ok_or_else(|| anyhow::anyhow!("the page is not there"))
}

#[test]
fn writes_to_xfs_and_to_a_block_device_are_counted() -> Result<()> {
    let levelled = Levelled::new(&[], |_| 0)?;
    let _mounted = Cleanup::after(
        "mkfs.xfs -qf /dev/vda; mkdir -p /tmp/xfs; mount /dev/vda /tmp/xfs",
        "umount /tmp/xfs",
    )?;
    for file in
        [file("/tmp/xfs/file", 1)?, File::options().read(true).write(true).open("/dev/ram1")?]
    {
        file.write_all_at(b"first", 0)?;
        round()?;
        let frame = first_frame(&file)? as usize;
        let before = counts()?[frame];
        for _ in 0..10 {
            file.write_all_at(b"text", 0)?;
            round()?;
        }
        assert_eq!(counts()?[frame] - before, 10, "{file:?}");
    }
    levelled.finish()
}

/// Each page is on a young frame, and none is written while the rounds go by.
#[test]
fn only_a_page_whose_writes_would_show_is_ever_cold() -> Result<()> {
    let (levelled, disk) = (Levelled::new(&[], |_| 0)?, Disk::new()?);
    let device = File::options().read(true).write(true).open("/dev/ram1")?;
    let (dirty, shared, quiet) =
        (file(disk.0.join("dirty"), 1)?, file("/tmp/shared", 1)?, file("/tmp/quiet", 1)?);
    let _patient = guest_tests::Knob::set("/proc/sys/vm/dirty_writeback_centisecs", "0")?;
    let files = [&device, &dirty, &shared, &quiet];
    files.iter().try_for_each(|file| file.write_all_at(b"text", 0))?;
    device.sync_all()?;
    let _stranger = Parked::new(&Group::root(), || {
        let mapping = Mapping::new(PAGE, libc::MAP_SHARED, Some(&shared))?;
        mapping.fill(1);
        Ok(mapping)
    })?;
    let frames = || files.map(first_frame).into_iter().collect::<Result<Vec<_>>>();
    let before = frames()?;
    // The one that may go is the least young, so that the frame which it frees stops no other.
    wear_out(|frame| match before.iter().position(|&it| it == frame) {
        Some(3) => 50,
        Some(_) => 0,
        None if is_marked(frame) => 1000,
        None => 100,
    })?;
    wear().set("threshold", "500")?;
    (0..60).try_for_each(|_| round())?;
    let moved: Vec<bool> = frames()?.iter().zip(&before).map(|(now, then)| now != then).collect();
    assert_eq!(moved, [false, false, false, true]);
    levelled.finish()
}
