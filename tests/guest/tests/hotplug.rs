// SPDX-License-Identifier: GPL-2.0-only
//! Memory that goes away and comes back. KASLR could put the kernel into the block that has to go.
// boot: --memory 768M --append movablecore=400M --append nokaslr --dimm 512M

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

/// The 128 MiB at 512 MiB, which are all movable.
const BLOCK: usize = 4;
/// The bin is the block, and above it the paper's first bit.
const BY_BLOCK: Map = Map(&[&[27], &[28], &[29], &[12]]);

fn unplug() -> Result<Cleanup> {
    Cleanup::after(
        "echo offline >/sys/devices/system/memory/memory4/state",
        "echo online_movable >/sys/devices/system/memory/memory4/state",
    )
}

#[test]
fn evacuation_keeps_to_the_bins() -> Result<()> {
    guarded_by("move", || {
        let scene = Scene::new(BY_BLOCK, &[BLOCK, BLOCK + 1])?;
        let mapping = touched_in(&scene, || Mapping::filled(2 * MIB, 1))?;
        ensure!(BY_BLOCK.histogram(&mapping.frames()?)[BLOCK] > 0);
        let _gone = unplug()?;
        ensure!(mapping.holds(1) && BY_BLOCK.histogram(&mapping.frames()?)[BLOCK] == 0);
        Ok(scene.outside(&mapping.frames()?))
    })
}

#[test]
fn pages_whose_bins_go_away_are_counted_and_can_come_back() -> Result<()> {
    let scene = Scene::new(BY_BLOCK, &[BLOCK])?;
    let mapping = touched_in(&scene, || Mapping::filled(MIB, 1))?;
    let gone = unplug()?;
    assert!(mapping.holds(1) && scene.outside(&mapping.frames()?) == mapping.pages());
    assert!(scene.counter("palloc.events", "outside")? >= mapping.pages() as u64);
    assert_eq!(scene.get("palloc.bins.effective")?, "0-15");
    drop(gone);
    assert_eq!(scene.outside(&touched_in(&scene, || Mapping::filled(MIB, 1))?.frames()?), 0);
    scene.set("palloc.migrate", "1")?;
    assert!(mapping.holds(1) && scene.outside(&mapping.frames()?) == 0);
    Ok(())
}

/// The first block needs new mirrors. The others, and a block that returns, fit into those.
#[test]
fn every_mirror_follows_a_new_node_block_by_block() -> Result<()> {
    let scene = Scene::new(Map::HASWELL, &[0, 1, 2, 3])?;
    scene.set("palloc.exclusive", "1")?;
    scene.set("palloc.wear", "on")?;
    scene.set("palloc.fallback", "apbs")?;
    let capacity = |group: &Group| -> Result<usize> { Ok(group.get("palloc.capacity")?.parse()?) };
    let (blocks, own, others) = (offline_blocks()?, capacity(&scene)?, capacity(&Group::root())?);
    assert_eq!(blocks.len(), 4);
    let check = |online: usize| -> Result<()> {
        recount_all(3..)?;
        assert!(capacity(&scene)?.abs_diff(own + online * 32 * MIB) < MIB / 4, "{online} online");
        assert!(capacity(&Group::root())?.abs_diff(others + online * 96 * MIB) < MIB / 4);
        // More than the other blocks could hold, so the newest has to serve.
        let on_new_node = |group: &Group, mebibytes: usize, wanted: bool| {
            in_child(group, || {
                set_policy(libc::MPOL_PREFERRED, 0b10)?;
                let frames = Mapping::filled(mebibytes * MIB, 1)?.frames()?;
                ensure!(scene.outside(&frames) == if wanted { 0 } else { frames.len() });
                let new = frames.iter().filter(|&&frame| frame * PAGE as u64 >= 1 << 32).count();
                ensure!(new * 10 > frames.len() * 9, "{new} of {} pages", frames.len());
                Ok(())
            })
        };
        on_new_node(&scene, online * 32 - 24, true)?;
        on_new_node(&Group::root(), 8, false)
    };
    for (before, block) in [2, 3, 0].into_iter().enumerate() {
        blocks[block].set("state", "online_movable")?;
        check(before + 1)?;
    }
    blocks[3].set("state", "offline")?;
    // Mirrors that are built while a block is away must have room for it too.
    machine().set("bank_map", &Map::PAPER.text())?;
    machine().set("bank_map", &Map::HASWELL.text())?;
    check(2)?;
    blocks[3].set("state", "online_movable")?;
    check(3)?;
    [0, 2, 3].into_iter().try_for_each(|block| blocks[block].set("state", "offline"))?;
    assert!(capacity(&scene)?.abs_diff(own) < MIB / 4);
    Ok(())
}
