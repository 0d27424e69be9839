// SPDX-License-Identifier: GPL-2.0-only
//! Tables while memory is full, while it comes and goes, and while they are replaced.

use anyhow::{ensure, Result};

use crate::*;

#[test]
fn room_is_made_in_full_colours_and_only_who_overfills_them_is_killed() -> Result<()> {
    let table = InForce::colours()?;
    let _disk = Cleanup::after(
        "mkfs.ext4 -qF /dev/vda; mkdir -p /tmp/disk; mount /dev/vda /tmp/disk",
        "umount /tmp/disk",
    )?;
    let (mut neighbour, group) =
        (bystander(&Group::root())?, Group::root().child("test", &[("palloc.colors", "5")])?);
    let cache = SparseFile::new("/tmp/disk", 384 * MIB)?;
    cache.map()?.advise(libc::MADV_POPULATE_READ)?;
    let capacity: usize = group.get("palloc.capacity")?.parse()?;
    table.check(&filled_in(&group, capacity / 2 / MIB * MIB)?, &[5])?;
    assert!(
        group.counter("palloc.stat", "reclaimed")? + group.counter("palloc.stat", "evicted")? > 0
    );
    assert!(is_killed_for(&group, capacity * 2 / MIB * MIB)? && neighbour.0.is_running());
    Ok(())
}

#[test]
fn new_memory_is_unknown_until_a_table_has_it() -> Result<()> {
    let (mut table, group) = (InForce::colours()?, four_colours()?);
    let is_new = |frame: &u64| frame * PAGE as u64 >= 1 << 32;
    let on_new_node = |group: &Group| {
        set_policy(libc::MPOL_PREFERRED, 0b10)?;
        let mapping = filled_in(group, SIZE);
        set_policy(libc::MPOL_DEFAULT, 0)?;
        mapping
    };
    group.set("palloc.exclusive", "1")?;
    let block = offline_blocks()?.remove(0);
    block.set("state", "online_movable")?;
    table.check(&on_new_node(&group)?, &FOUR)?;
    assert!(on_new_node(&Group::root())?.frames()?.iter().all(is_new));
    recount(Kept::Indexes, 3..)?;

    assert_eq!(errno(table.0.try_set("cache_map")), libc::EINVAL);
    table.0 = Table::random(1, 16, 5)?;
    table.0.set("cache_map")?;
    let mapping = on_new_node(&group)?;
    assert!(mapping.frames()?.iter().all(is_new));
    table.check(&mapping, &FOUR)?;
    block.set("state", "offline")?;
    assert!(!mapping.frames()?.iter().any(is_new));
    table.check(&mapping, &FOUR)
}

#[test]
fn tables_are_replaced_under_load() -> Result<()> {
    let (first, group) = (InForce::colours()?, four_colours()?);
    let second = Table::random(2, 16, 5)?;
    let functions = Map(&[&[12], &[14], &[16], &[18]]);
    let is_placed = |frame: &u64| {
        let outside = [
            first.0.outside(&[*frame], &FOUR),
            second.outside(&[*frame], &FOUR),
            functions.outside(&[*frame], &FOUR),
        ];
        outside.contains(&0)
    };
    let work = || loop {
        group.enter()?;
        let mapping = Mapping::filled(MIB / 2, 1)?;
        ensure!(mapping.holds(1) && mapping.present_frames()?.iter().all(is_placed));
    };
    let kept = filled_in(&group, SIZE)?;
    let mut workers = [Child::spawn(work)?, Child::spawn(work)?];
    for round in 0..9 {
        match round % 3 {
            0 => second.set("cache_map")?,
            1 => machine().set("cache_map", &functions.text())?,
            _ => first.0.set("cache_map")?,
        }
        group.set("palloc.exclusive", ["1", "0"][round % 2])?;
        recount(Kept::Indexes, 1..)?;
    }
    assert!(workers.iter_mut().all(Child::is_running), "a worker found a misplaced page");
    assert!(group.counter("palloc.stat", "placed")? > 2 * kept.pages() as u64);
    drop(workers);
    second.set("cache_map")?;
    group.set("palloc.migrate", "1")?;
    assert!(kept.holds(1) && second.outside(&kept.frames()?, &FOUR) == 0);
    Ok(())
}
