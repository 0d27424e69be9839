// SPDX-License-Identifier: GPL-2.0-only
//! Which pages the exchange moves, and where to.

use std::collections::HashSet;

use anyhow::Result;
use guest_tests::Pin;
use witness::{machine, page_flags, Map, Mapping, PAGE};

use crate::fixture::*;

fn changed(before: &[u64], mapping: &Mapping) -> Result<usize> {
    Ok(mapping.frames()?.iter().zip(before).filter(|(now, then)| now != then).count())
}

/// Writes the mappings in each of some rounds.
fn heat(mappings: &[&Mapping], rounds: usize) -> Result<()> {
    (0..rounds).try_for_each(|_| {
        mappings.iter().for_each(|mapping| mapping.fill(1));
        round()
    })
}

#[test]
fn hot_pages_move_past_the_threshold_and_stay_in_their_bins() -> Result<()> {
    machine().set("bank_map", &Map::HASWELL.text())?;
    let levelled = Levelled::new(&[("palloc.bins", "2-5")], |_| 0)?;
    wear().set("threshold", "6")?;
    let (hot, idle) = (small_pages(8)?, small_pages(8)?);
    let (first, idle_frames) = (hot.frames()?, idle.frames()?);
    heat(&[&hot], 5)?;
    assert_eq!(changed(&first, &hot)?, 0);
    let mut seen = HashSet::new();
    for _ in 0..24 {
        heat(&[&hot], 1)?;
        seen.extend(hot.frames()?);
    }
    let seen: Vec<u64> = seen.into_iter().collect();
    assert!((3 * 8..=5 * 8).contains(&seen.len()), "{} frames", seen.len());
    assert_eq!(Map::HASWELL.outside(&seen, &[2, 3, 4, 5]), 0);
    assert!(changed(&idle_frames, &idle)? == 0 && hot.holds(1));
    levelled.finish()
}

#[test]
fn the_rate_is_limited() -> Result<()> {
    let levelled = Levelled::new(&[], |_| 0)?;
    let hot = small_pages(200)?;
    heat(&[&hot], 4)?;
    let before = hot.frames()?;
    wear().set("threshold", "2")?;
    wear().set("exchange_pages", "0")?;
    heat(&[&hot], 1)?;
    assert_eq!(changed(&before, &hot)?, 0);
    wear().set("exchange_pages", "40")?;
    heat(&[&hot], 2)?;
    assert!((1..=80).contains(&changed(&before, &hot)?));
    levelled.finish()
}

#[test]
fn pinned_and_locked_pages_stay() -> Result<()> {
    let levelled = Levelled::new(&[], |_| 0)?;
    wear().set("threshold", "2")?;
    let (free, locked, pinned) = (small_pages(8)?, small_pages(8)?, small_pages(8)?);
    locked.lock()?;
    let _pin = Pin::new(&pinned)?;
    let before = [free.frames()?, locked.frames()?, pinned.frames()?];
    heat(&[&free, &locked, &pinned], 8)?;
    let moved =
        [changed(&before[0], &free)?, changed(&before[1], &locked)?, changed(&before[2], &pinned)?];
    assert_eq!(moved, [8, 0, 0]);
    levelled.finish()
}

#[test]
fn a_hot_huge_page_is_split_and_only_its_hot_part_moves() -> Result<()> {
    const THP: u64 = 1 << 22;
    let levelled = Levelled::new(&[], |_| 0)?;
    wear().set("threshold", "4")?;
    let huge = Mapping::anonymous(512 * PAGE)?;
    huge.advise(libc::MADV_HUGEPAGE)?;
    huge.fill(1);
    let before = huge.frames()?;
    assert_ne!(page_flags(before[0], 1)?[0] & THP, 0, "there was no huge page to test with");
    for _ in 0..12 {
        huge.write(77, huge.read(77));
        round()?;
    }
    assert!(changed(&before, &huge)? == 1 && huge.frames()?[77] != before[77] && huge.holds(1));
    levelled.finish()
}

#[test]
fn cold_data_goes_onto_the_most_worn_frames() -> Result<()> {
    let levelled = Levelled::new(&[], |_| 0)?;
    let cold = small_pages(100)?;
    let before = cold.frames()?;
    let young: HashSet<u64> = before.iter().copied().collect();
    wear_out(|frame| match frame {
        _ if young.contains(&frame) => 0,
        _ if is_marked(frame) => 1000,
        _ => 100,
    })?;
    wear().set("threshold", "2000")?;
    (0..30).try_for_each(|_| round())?;
    assert_eq!(changed(&before, &cold)?, 0);
    wear().set("threshold", "500")?;
    (0..30).try_for_each(|_| round())?;
    // The first to go leave young frames free, so the rest need not follow.
    let moved: Vec<u64> =
        cold.frames()?.into_iter().filter(|frame| !young.contains(frame)).collect();
    assert!(!moved.is_empty() && moved.into_iter().all(is_marked) && cold.holds(1));
    levelled.finish()
}

#[test]
fn a_controllers_samples_drive_the_exchange_without_the_sampler() -> Result<()> {
    let levelled = Levelled::new(&[], |_| 0)?;
    wear().set("sample_ms", "0")?;
    wear().set("threshold", "50")?;
    let pages = small_pages(4)?;
    round()?;
    let before = pages.frames()?;
    wear().set("samples", &format!("{} 100\n", before[2] * PAGE as u64))?;
    round()?;
    assert!(changed(&before, &pages)? == 1 && pages.frames()?[2] != before[2] && pages.holds(1));
    levelled.finish()
}

#[test]
fn a_rate_above_a_thousand_pages_holds_for_hot_ones() -> Result<()> {
    let levelled = Levelled::new(&[], |_| 0)?;
    let hot = small_pages(3000)?;
    wear().set("exchange_pages", "4096")?;
    heat(&[&hot], 5)?;
    let before = hot.frames()?;
    wear().set("threshold", "2")?;
    heat(&[&hot], 1)?;
    assert!(changed(&before, &hot)? > 2000, "{} moved", changed(&before, &hot)?);
    levelled.finish()
}
