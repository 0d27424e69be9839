// SPDX-License-Identifier: GPL-2.0-only
//! Which frames new pages get, and what the files refuse.

use std::collections::HashSet;
use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use witness::{machine, page_flags, Group, Map, Mapping, MIB, PAGE};

use crate::fixture::*;

fn marked_are_young(frame: u64) -> u32 {
    if is_marked(frame) {
        0
    } else {
        100
    }
}

fn marked_of(pages: usize) -> Result<usize> {
    Ok(small_pages(pages)?.frames()?.into_iter().filter(|&frame| is_marked(frame)).count())
}

#[test]
fn only_levelled_groups_get_the_young_frames() -> Result<()> {
    let levelled = Levelled::new(&[], marked_are_young)?;
    assert_eq!(marked_of(500)?, 500);
    Group::root().enter()?;
    let child = levelled.0.child("child", &[])?;
    child.enter()?;
    assert_eq!((child.get("palloc.wear")?.as_str(), marked_of(500)?), ("inherit", 500));
    child.set("palloc.wear", "off")?;
    assert!(marked_of(4000)? < 2000);
    drop(child);
    levelled.finish()
}

#[test]
fn wear_ranks_what_bins_leave_and_follows_a_new_map() -> Result<()> {
    machine().set("bank_map", &Map::PAPER.text())?;
    let levelled = Levelled::new(&[("palloc.bins", "1,6,11,12")], marked_are_young)?;
    for map in [Map::PAPER, Map::HASWELL] {
        machine().set("bank_map", &map.text())?;
        let frames = small_pages(120)?.frames()?;
        assert_eq!(map.outside(&frames, &[1, 6, 11, 12]), 0);
        assert!(frames.iter().all(|&frame| is_marked(frame)), "{frames:?}");
    }
    wear().set("slack", "50")?;
    let spread = Map::HASWELL.histogram(&small_pages(80)?.frames()?);
    assert!([1, 6, 11, 12].iter().all(|&bin| spread[bin] >= 10), "{spread:?}");
    levelled.finish()
}

#[test]
fn churn_goes_round_the_memory() -> Result<()> {
    let distinct = || -> Result<usize> {
        let mut seen = HashSet::new();
        (0..30).try_for_each(|_| small_pages(50)?.frames().map(|frames| seen.extend(frames)))?;
        Ok(seen.len())
    };
    assert!(distinct()? < 750);
    let levelled = Levelled::new(&[], |_| 0)?;
    assert_eq!(distinct()?, 1500);
    levelled.finish()
}

#[test]
fn at_the_root_page_tables_are_levelled_too() -> Result<()> {
    const PAGE_TABLE: u64 = 1 << 26;
    let tables = || -> Result<HashSet<u64>> {
        let flags = (0..).zip(page_flags(0, frame_end()?)?);
        Ok(flags.filter(|(_, flags)| flags & PAGE_TABLE != 0).map(|(frame, _)| frame).collect())
    };
    // Linux would use the pageblocks that the kernel has already, and never a wholly free one.
    const FREE: u64 = 1 << 10;
    let flags = page_flags(0, frame_end()?)?;
    let unused: Vec<bool> =
        flags.chunks(512).map(|all| all.iter().all(|f| f & FREE != 0)).collect();
    let is_young = |frame: u64| unused[frame as usize / 512];
    let levelled = Levelled::new(&[], |frame| if is_young(frame) { 0 } else { 100 })?;
    Group::root().set("palloc.wear", "on")?;
    let (before, sparse) = (tables()?, Mapping::anonymous(40 * MIB)?);
    sparse.advise(libc::MADV_NOHUGEPAGE)?;
    (0..20).for_each(|table| sparse.write(table * 512, 1));
    let new = &tables()? - &before;
    Group::root().set("palloc.wear", "off")?;
    assert!(new.len() >= 20 && new.iter().all(|&frame| is_young(frame)), "{new:?}");
    levelled.finish()
}

#[test]
fn a_line_of_samples_may_cross_two_writes_or_end_with_the_file() -> Result<()> {
    let page = small_pages(1)?;
    let frame = page.frames()?[0];
    let (line, count) =
        (format!("{:#x}\n", frame * PAGE as u64), || counts().map(|all| all[frame as usize]));
    let open = || OpenOptions::new().write(true).open(wear().path().join("samples"));
    for (lines, buffer) in [(100, 23), (30_000, 4096), (30_000, 256 << 10)] {
        let (before, mut file) = (count()?, open()?);
        line.repeat(lines)
            .trim_end()
            .as_bytes()
            .chunks(buffer)
            .try_for_each(|part| file.write_all(part))?;
        drop(file);
        assert_eq!(count()? - before, lines as u32, "in buffers of {buffer}");
    }
    // What follows a refused part starts in the middle of a line.
    let mut file = open()?;
    assert!(file.write_all(b"hot\n0x1").is_err() && file.write_all(b"000\n").is_err());
    Ok(())
}

#[test]
fn samples_add_up_and_bad_input_changes_nothing() -> Result<()> {
    let page = small_pages(1)?;
    let frame = page.frames()?[0];
    let (address, count) = (frame * PAGE as u64, || counts().map(|all| all[frame as usize]));
    let before = count()?;
    wear().set("samples", &format!("{address:#x}\n{} 4 # the same frame\r\n", address + 100))?;
    assert_eq!(count()?, before + 5);

    let threshold = wear().get("threshold")?;
    for (file, text, errno, cause) in [
        ("samples", format!("{address}\nhot\n"), libc::EINVAL, "line 2: \"hot\""),
        (
            "samples",
            format!("{address}\n0x7000000000\n"),
            libc::ERANGE,
            "no memory at 0x7000000000",
        ),
        ("samples", format!("{address}\n{:05000}", 1), libc::E2BIG, "over 4096 bytes"),
        ("threshold", "-1".into(), libc::EINVAL, "\"-1\""),
        ("threshold", "4294967296".into(), libc::ERANGE, "from 0 to 4294967295"),
        ("sample_permille", "0".into(), libc::ERANGE, "from 1 to 1000"),
        ("run", "now".into(), libc::EINVAL, "\"now\""),
        ("counts", "abc".into(), libc::EINVAL, "multiples of 4"),
    ] {
        assert_eq!(wear().try_set(file, &text).unwrap_err().raw_os_error(), Some(errno), "{text}");
        let error = last_error();
        assert!(error.starts_with(&format!("wear/{file}")) && error.contains(cause), "{error}");
    }
    let file = OpenOptions::new().write(true).open(wear().path().join("counts"))?;
    let past = file.write_at(&[1; 4], frame_end()? as u64 * 4);
    assert_eq!(past.unwrap_err().raw_os_error(), Some(libc::ERANGE));
    file.write_all_at(&1u32.to_le_bytes(), frame * 4)?;
    assert_eq!((count()?, wear().get("threshold")?), (before + 5, threshold));
    Ok(())
}
