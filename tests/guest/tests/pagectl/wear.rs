// SPDX-License-Identifier: GPL-2.0-only
//! `wear load` and `wear save`. No group is levelled, so only samples are counted.

use std::fs;

use anyhow::Result;
use guest_tests::*;
use witness::wear::{counts, wear};
use witness::*;

const FRAMES: usize = 100;
/// The size of a file's header, if it has one run of frames.
const HEADER: usize = 36;

/// Starts as a boot does, with 1,000 writes to each of some frames in a file, and 7 in the kernel.
fn boot(first: usize) -> Result<()> {
    sh(&format!(
        r#"rm -rf /run/pagewright; python3 -ISc '
import struct, sys, zlib
body = b"PWWEAR\r\n" + struct.pack("<IIIQQ{FRAMES}I", 1, 4096, 1, {first}, {FRAMES}, *[1000] * {FRAMES})
sys.stdout.buffer.write(body + struct.pack("<I", zlib.crc32(body)))' >/tmp/wear"#
    ))?;
    write_to(first, 7)
}

fn write_to(frame: usize, writes: u32) -> Result<()> {
    wear().set("samples", &format!("{} {writes}\n", frame * PAGE))
}

/// The kernel's counts of a frame and the next, after this command.
fn after(command: &str, frame: usize) -> Result<[u32; 2]> {
    pagectl(&format!("wear {command} /tmp/wear"))?.is(0, &[]);
    Ok(counts()?[frame..frame + 2].try_into()?)
}

#[test]
fn what_was_counted_before_a_load_is_added_once() -> Result<()> {
    const FIRST: usize = 0x4000;
    boot(FIRST)?;
    pagectl("wear save /nowhere/wear")?.is(2, &["cannot write"]);
    sh("for n in 1 2 3; do pagectl wear load /tmp/wear & done; wait")?;
    assert_eq!(counts()?[FIRST..FIRST + 2], [1007, 1000]);
    write_to(FIRST, 20)?;
    for command in ["load", "save", "load"] {
        assert_eq!(after(command, FIRST)?, [1027, 1000], "{command}");
    }
    sh("rm -r /run/pagewright")?;
    assert_eq!(after("load", FIRST)?, [1027, 1000], "the counts show that they have the history");
    Ok(())
}

#[test]
fn a_save_before_the_load_adds_once_too() -> Result<()> {
    const FIRST: usize = 0x5000;
    let saved = || -> Result<u32> {
        let (file, first_frame) = (fs::read("/tmp/wear")?, wear().get("frames")?);
        assert_eq!(first_frame.lines().count(), 1);
        let first_frame: usize = first_frame.split('-').next().unwrap().parse()?;
        Ok(u32::from_le_bytes(file[HEADER + 4 * (FIRST - first_frame)..][..4].try_into()?))
    };
    boot(FIRST)?;
    assert_eq!((after("save", FIRST)?, saved()?), ([7, 0], 1007));
    write_to(FIRST, 20)?;
    assert_eq!((after("save", FIRST)?, saved()?), ([27, 0], 1027));
    write_to(FIRST, 300)?;
    assert_eq!(after("load", FIRST)?, [1327, 1000]);
    assert_eq!((after("save", FIRST)?, saved()?), ([1327, 1000], 1327));
    Ok(())
}
