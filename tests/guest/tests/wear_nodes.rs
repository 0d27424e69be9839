// SPDX-License-Identifier: GPL-2.0-only
//! Memory that wears as a movable node of its own, which comes online late, beside DRAM.
// boot: --memory 256M --dimm 256M --append palloc.wear_nodes=1

use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::filled_small;
use witness::wear::{counts, is_marked, wear, wear_out};
use witness::*;

/// The node's first frame, at 4 GiB, and the frames in each of its two blocks.
const FIRST: u64 = 1 << 20;
const BLOCK: u64 = 1 << 15;

fn set_online(blocks: [bool; 2]) -> Result<()> {
    for (number, online) in (32..).zip(blocks) {
        let block = Group::existing(format!("/sys/devices/system/memory/memory{number}"));
        if (block.get("state")? == "online") != online {
            block.set("state", if online { "online_movable" } else { "offline" })?;
        }
    }
    Ok(())
}

fn levelled() -> Result<Group> {
    set_online([true, true])?;
    wear().set("sample_ms", "3600000")?;
    Group::root().child("levelled", &[("palloc.wear", "on")])
}

#[test]
fn dram_gets_no_counts_trees_splits_or_moves_and_the_node_gets_all() -> Result<()> {
    let (group, _eager) = (levelled()?, Knob::set(&format!("{SYSFS}/wear/threshold"), "2")?);
    enable_thp()?;
    assert_eq!(wear().get("nodes")?, "1");
    assert_eq!(wear().get("frames")?, format!("{FIRST}-{}", FIRST + 2 * BLOCK - 1));
    recount(Kept::WearTrees, 1..=1)?;
    wear_out(|_| 0)?;
    for (nodes, moves) in [(0b01, false), (0b10, true)] {
        in_child(&group, || {
            set_policy(libc::MPOL_BIND, nodes)?;
            let mapping = Mapping::filled(4 * MIB, 1)?;
            let before = mapping.frames()?;
            for turn in 0..12 {
                mapping.write(600, turn);
                wear().set("run", "1")?;
            }
            let after = mapping.frames()?;
            ensure!((after[600] != before[600]) == moves && (after[600] >= FIRST) == moves);
            ensure!(has_flag(after[600], 22) != moves, "the huge page's fate is wrong");
            Ok(())
        })?;
    }
    assert!(counts()?[..FIRST as usize].iter().all(|&count| count == 0));
    Ok(())
}

/// A preference for young frames is no reason to leave DRAM, and what overflows it is levelled.
#[test]
fn the_young_frames_go_to_whoever_reaches_the_node() -> Result<()> {
    let group = levelled()?;
    wear_out(|frame| if is_marked(frame) { 0 } else { 1000 })?;
    in_child(&group, || {
        let mut first = true;
        loop {
            let mapping = filled_small(MIB)?;
            let frames: Vec<u64> =
                mapping.frames()?.into_iter().filter(|&it| it >= FIRST).collect();
            ensure!(!std::mem::take(&mut first) || frames.is_empty(), "DRAM was passed over");
            ensure!(frames.iter().all(|&frame| is_marked(frame)), "{frames:?}");
            if frames.len() == mapping.pages() {
                return Ok(());
            }
            std::mem::forget(mapping);
        }
    })
}

#[test]
fn the_nodes_can_change_while_a_group_is_on_and_a_bad_list_changes_nothing() -> Result<()> {
    let _group = levelled()?;
    for text in ["2", "1-0", "pmem"] {
        assert_eq!(errno(wear().try_set("nodes", text)), libc::EINVAL);
        assert!(
            last_error().contains("neither all nor a list of nodes from 0-1"),
            "{}",
            last_error()
        );
    }
    let all = Knob::set(&format!("{SYSFS}/wear/nodes"), "all")?;
    assert_eq!(wear().get("nodes")?, "0-1");
    recount(Kept::WearTrees, 3..=3)?;
    drop(all);
    recount(Kept::WearTrees, 1..=1)
}

#[test]
fn the_history_of_a_block_survives_its_absence() -> Result<()> {
    let _group = levelled()?;
    let saved = || -> Result<(u64, u64)> {
        let report = pagectl_json("wear show /tmp/wear")?;
        Ok((report["frames"].as_u64().unwrap_or(0), report["max"].as_u64().unwrap_or(0)))
    };
    wear().set("samples", &format!("{} 5000000\n", (FIRST + BLOCK + 5) * PAGE as u64))?;
    pagectl_json("wear save /tmp/wear")?;
    let (frames, most) = saved()?;
    assert!(frames == 2 * BLOCK && most >= 5_000_000);
    for (blocks, present) in [([true, false], BLOCK), ([false, false], 0)] {
        set_online(blocks)?;
        for action in ["load", "save"] {
            assert_eq!(pagectl_json(&format!("wear {action} /tmp/wear"))?["frames"], present);
            assert_eq!(saved()?, (frames, most));
        }
    }
    set_online([true, false])?;
    let before = fs::read("/tmp/wear")?;
    pagectl_json("wear save --force /tmp/wear")?;
    assert!(saved()?.0 == BLOCK && fs::read("/tmp/wear.old")? == before);
    Ok(())
}
