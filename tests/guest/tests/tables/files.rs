// SPDX-License-Identifier: GPL-2.0-only
//! Writing and reading tables, and what a machine without colours does.

use std::io::Write;

use anyhow::Result;

use crate::*;

#[test]
fn without_a_map_there_are_no_colours_and_the_flags_give_plain_mappings() -> Result<()> {
    enable_thp()?;
    assert_eq!((machine().get("cache_map")?, machine().get("nr_colors")?), ("".into(), "1".into()));
    let group = Group::root().child("test", &[("palloc.colors", "inherit")])?;
    for file in ["palloc.colors", "palloc.colors.open", "palloc.colors.restricted"] {
        for list in ["0", "0-3"] {
            assert_eq!(errno(group.try_set(file, list)), libc::ERANGE);
            assert!(last_error().contains("pagectl map measure"), "{}", last_error());
        }
    }
    for (flags, advice) in [
        (MAP_COLOR_RESTRICT, libc::MADV_NORMAL),
        (MAP_COLOR_SPREAD, libc::MADV_NORMAL),
        (0, MADV_COLOR_RESTRICT),
    ] {
        let mapping = Mapping::new(SIZE, libc::MAP_PRIVATE | flags, None)?;
        mapping.advise(advice)?;
        mapping.fill(1);
        let frames = mapping.frames()?;
        assert!(frames.iter().zip(frames[0]..).all(|(&frame, next)| frame == next), "no huge page");
    }
    recount(Kept::Indexes, ..=0)
}

#[test]
fn a_table_reads_back_and_a_bad_one_changes_nothing() -> Result<()> {
    let good = InForce::colours()?;
    let (frames, group) =
        (good.0 .0.len(), Group::root().child("test", &[("palloc.colors", "15")])?);
    let with = |byte: u8| {
        let mut table = good.0.clone();
        table.0[frames - 1] = byte;
        table
    };
    let unchanged = || -> Result<()> {
        assert_eq!(machine().get("cache_map")?, format!("table {frames}"));
        assert!(machine().get("cache_table")? == good.0.text().trim_end());
        assert_eq!(machine().get("nr_colors")?, "16");
        Ok(())
    };
    for (table, error, cause) in [
        (with(40), libc::EINVAL, "no frame has class 16"),
        (with(64), libc::E2BIG, "the limit is 64 classes"),
        (Table(vec![Table::UNKNOWN; frames]), libc::EINVAL, "gives no frame a class"),
        (Table(good.0 .0[1..].to_vec()), libc::EINVAL, "another size of memory"),
        (Table(good.0 .0.repeat(2)), libc::EINVAL, "another size of memory"),
        (Table::random(2, 15, 5)?, libc::EBUSY, "cgroup /test uses colour 15"),
    ] {
        assert_eq!(errno(table.try_set("cache_map")), error, "{cause}");
        assert!(last_error().contains(cause), "{}", last_error());
        unchanged()?;
    }
    let other = Table::random(3, 16, 5)?.text();
    machine().set("cache_map", &other[..1000])?;
    assert!(last_error().contains("its first line announces"), "{}", last_error());
    unchanged()?;
    for first in [&other, "12;13;14;15\n"] {
        let mut file = std::fs::File::create(machine().path().join("cache_map"))?;
        file.write_all(first.as_bytes())?;
        assert_eq!(errno(file.write_all(b"oops")), libc::EINVAL);
        unchanged()?;
    }
    assert_eq!(errno(Table::random(4, 33, 0)?.try_set("bank_map")), libc::E2BIG);
    assert!(last_error().contains("528 pairs"), "{}", last_error());
    assert_eq!(errno(group.try_set("palloc.colors", "16")), libc::ERANGE);
    assert_eq!(Group::root().get("palloc.colors.effective")?, "0-15");
    Ok(())
}
