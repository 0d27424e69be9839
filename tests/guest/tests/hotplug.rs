// SPDX-License-Identifier: GPL-2.0-only
//! Memory that goes away and comes back.
// boot: --memory 768M --append movablecore=400M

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
