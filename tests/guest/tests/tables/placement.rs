// SPDX-License-Identifier: GPL-2.0-only
//! Where pages go under a table, and where they stay.

use anyhow::Result;
use witness::wear::{is_marked, wear, wear_out};

use crate::*;

#[test]
fn nested_groups_get_both_maps_classes_and_unknown_frames_only_without_a_setting() -> Result<()> {
    let (colours, banks) = (InForce::colours()?, InForce::new("bank_map", 2)?);
    let outer = Group::root().child("outer", &[("palloc.bins", "0-3")])?;
    let inner = outer.child("inner", &[("palloc.bins", "2-5"), ("palloc.colors", "8-15")])?;
    let wide = outer.child("wide", &[])?;
    let mapping = filled_in(&inner, SIZE)?;
    banks.check(&mapping, &[2, 3])?;
    colours.check(&mapping, &Vec::from_iter(8..16))?;
    let in_bin_2 = mapping.pages() - banks.0.outside(&mapping.frames()?, &[2]);
    assert!(in_bin_2.abs_diff(mapping.pages() / 2) < 32, "{in_bin_2} pages are in bin 2");

    // One bin has no room for this without its frames of unknown colour.
    let narrow = Table::random(3, 16, 80)?;
    narrow.set("cache_map")?;
    wide.set("palloc.bins", "0")?;
    let mapping = filled_in(&wide, 8 * MIB)?;
    banks.check(&mapping, &[0])?;
    assert!(mapping.frames()?.iter().any(|&frame| narrow.class(frame).is_none()));
    Ok(())
}

#[test]
fn everyone_else_keeps_out_of_exclusive_colours_and_has_the_unknown_frames() -> Result<()> {
    let (table, earlier) = (InForce::colours()?, Mapping::filled(SIZE, 1)?);
    let group = four_colours()?;
    group.set("palloc.exclusive", "1")?;
    group.set("palloc.migrate", "1")?;
    table.check(&filled_in(&group, SIZE)?, &FOUR)?;
    let frames = [earlier.frames()?, Mapping::filled(4 * SIZE, 1)?.frames()?].concat();
    assert_eq!(table.0.outside(&frames, &FOUR), frames.len());
    assert!(earlier.holds(1) && frames.iter().any(|&frame| table.0.class(frame).is_none()));
    assert_eq!(Group::root().get("palloc.colors.effective")?, "4-15");
    assert_eq!(errno(group.try_set("palloc.colors", "0-15")), libc::ENOSPC);

    let capacity = |group: &Group| -> Result<f64> { Ok(group.get("palloc.capacity")?.parse()?) };
    let share = capacity(&group)? / (capacity(&group)? + capacity(&Group::root())?);
    assert!((share - 0.95 / 4.0).abs() < 0.01, "{share}");
    Ok(())
}

#[test]
fn restricted_spread_and_open_mappings_go_round_their_colours() -> Result<()> {
    let table = InForce::colours()?;
    let open = Group::root().child("test", &[("palloc.colors.open", "3-9")])?;
    for (group, flags, colours) in [
        (&Group::root(), MAP_COLOR_RESTRICT, 14..16),
        (&Group::root(), MAP_COLOR_SPREAD, 0..14),
        (&open, 0, 3..10),
    ] {
        let mapping = Mapping::new(SIZE, libc::MAP_PRIVATE | flags, None)?;
        touched_in(group, || {
            mapping.fill(1);
            Ok(())
        })?;
        let found: Vec<_> = mapping.frames()?.iter().map(|&frame| table.0.class(frame)).collect();
        let expected = colours.clone().map(Some).cycle().skip_while(|&it| it != found[0]);
        assert!(found[0].is_some_and(|first| colours.contains(&first)), "{found:?}");
        assert!(expected.take(found.len()).eq(found.iter().copied()), "{found:?}");
    }
    let switched = Mapping::filled(SIZE, 1)?;
    switched.advise(MADV_COLOR_RESTRICT)?;
    table.check(&switched, &[14, 15])
}

#[test]
fn pages_keep_their_colours_through_compaction_swap_and_copying() -> Result<()> {
    let (table, group) = (InForce::colours()?, four_colours()?);
    let _swap = Cleanup::after("mkswap /dev/vda; swapon /dev/vda", "swapoff /dev/vda")?;
    let (mapping, holes) = touched_in(&group, || {
        let (mapping, holes) = (Mapping::anonymous(SIZE)?, Mapping::anonymous(8 * SIZE)?);
        mapping.fill(1);
        holes.fill(1);
        Ok((mapping, holes))
    })?;
    (0..holes.pages())
        .step_by(2)
        .try_for_each(|page| holes.advise_pages(page, 1, libc::MADV_DONTNEED))?;
    let before = mapping.frames()?;
    sh("echo 1 >/proc/sys/vm/compact_memory")?;
    assert_ne!(mapping.frames()?, before, "compaction moved nothing");
    table.check(&mapping, &FOUR)?;

    eventually("the pages are swapped out", || {
        mapping.advise(libc::MADV_PAGEOUT)?;
        Ok(mapping.present_frames()?.is_empty())
    })?;
    table.check(&mapping, &FOUR)?;
    in_child(&group, || {
        mapping.fill(1);
        table.check(&mapping, &FOUR)
    })
}

#[test]
fn levelled_pages_get_the_youngest_frames_of_their_colours() -> Result<()> {
    let (table, group) = (InForce::colours()?, four_colours()?);
    wear().set("slack", "0")?;
    group.set("palloc.wear", "on")?;
    wear_out(|frame| if is_marked(frame) { 0 } else { 1000 })?;
    let mapping = filled_in(&group, MIB)?;
    table.check(&mapping, &FOUR)?;
    assert!(mapping.frames()?.into_iter().all(is_marked));
    recount(Kept::WearTrees, 1..)
}
