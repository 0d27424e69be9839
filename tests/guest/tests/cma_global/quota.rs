// SPDX-License-Identifier: GPL-2.0-only
//! `palloc.cma.max` and `palloc.cma.current`.

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::*;

fn current(group: &Group) -> Result<usize> {
    Ok(group.get("palloc.cma.current")?.parse()?)
}

#[test]
fn a_parent_limits_its_children_together() -> Result<()> {
    let parent = Group::root().child("parent", &[("palloc.cma.max", "8M")])?;
    let tight = parent.child("tight", &[("palloc.cma.max", "1m")])?;
    let loose = parent.child("loose", &[])?;
    let refused = |group, len| touched_in(group, || Ok(errno(DmaBuf::new(len)) == libc::EDQUOT));

    ensure!(refused(&tight, MIB + 1)? && last_error().contains("/parent/tight"));
    let first = touched_in(&tight, || DmaBuf::new(MIB))?;
    ensure!(refused(&loose, 7 * MIB + 1)?);
    let second = touched_in(&loose, || DmaBuf::new(7 * MIB))?;
    ensure!([current(&tight)?, current(&loose)?, current(&parent)?] == [MIB, 7 * MIB, 8 * MIB]);
    ensure!(parent.counter("palloc.stat", "cma_refused")? == 2);

    parent.set("palloc.cma.max", "0")?;
    drop(first);
    ensure!(refused(&tight, 1)? && current(&parent)? == 7 * MIB);
    drop(second);
    check_nothing_leaked()
}

#[test]
fn the_last_reference_frees_a_buffer_even_after_its_group_is_gone() -> Result<()> {
    let parent = Group::root().child("parent", &[])?;
    let gone = parent.child("gone", &[("palloc.cma.max", "4M")])?;
    let mapping = touched_in(&gone, || DmaBuf::new(4 * MIB)?.map())?;
    drop(gone);
    let holder = Child::spawn(|| loop {
        std::thread::park();
    })?;
    drop(mapping);

    let next = parent.child("next", &[])?;
    ensure!(current(&next)? == 0 && next.get("palloc.cma.max")? == "max");
    ensure!(current(&parent)? == 4 * MIB && stat("free")? == (ALL - 4 * MIB) as u64);
    drop(holder);
    // Whoever is looking at the address space as it dies gets to free it.
    eventually("it is freed", || Ok(current(&parent)? == 0 && stat("free")? == ALL as u64))
}

#[test]
fn a_bad_limit_changes_nothing() -> Result<()> {
    let group = Group::root().child("group", &[("palloc.cma.max", "10000\r\n")])?;
    for text in ["-1", "lots", "1.5G", "99999999999999999999"] {
        ensure!(errno(group.try_set("palloc.cma.max", text)) == libc::EINVAL);
        ensure!(last_error().contains(text) && group.get("palloc.cma.max")? == "8192");
    }
    group.set("palloc.cma.max", "max")?;
    ensure!(group.get("palloc.cma.max")? == "max");
    Ok(())
}
