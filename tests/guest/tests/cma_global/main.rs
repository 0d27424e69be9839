// SPDX-License-Identifier: GPL-2.0-only
//! The contiguous heap in lend mode. Contiguity itself is judged from outside, in tests/system.
// boot: --memory 384M --disk 64M --append cma_global=8x16M@128M --append nokaslr

mod buffers;
mod library;
mod quota;
mod reports;

use std::ops::Range;

use anyhow::{ensure, Context, Result};
use witness::*;

const AREAS: Range<u64> = 128 << 20..256 << 20;
const ALL: usize = 128 * MIB;

fn stat(key: &str) -> Result<u64> {
    machine().counter("cma_stat", key)
}

/// Linux gives up a lent page only if it is free or movable, so one that leaked would fail this.
fn check_nothing_leaked() -> Result<()> {
    ensure!(Group::root().get("palloc.cma.current")? == "0");
    ensure!(stat("free")? == ALL as u64 && stat("allocated")? == stat("freed")?);
    DmaBuf::new(ALL).with_context(guest_tests::last_error).map(drop)
}

/// Anonymous memory so large that much of it has to lie in the areas.
fn borrower() -> Result<Mapping> {
    let mapping = Mapping::filled(240 * MIB, 7)?;
    let lent = mapping.frames()?.into_iter().filter(|pfn| AREAS.contains(&(pfn * PAGE as u64)));
    ensure!(lent.count() >= 32 * MIB / PAGE, "the areas are not lent");
    Ok(mapping)
}

fn give_up_root() -> Result<()> {
    // SAFETY: the call has no requirements.
    ensure!(unsafe { libc::setuid(65534) } == 0);
    Ok(())
}
