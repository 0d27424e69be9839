// SPDX-License-Identifier: GPL-2.0-only
//! What an ordinary user or a delegate does costs a neighbour nothing.
// boot: --memory 256M --disk 320M

mod huge_pages;
mod kills;
mod pages;
mod stalls;

use anyhow::Result;
use guest_tests::*;
use witness::*;

const USER: u32 = 1000;
/// Eight colours, as a Raspberry Pi 5 has. The last is the restricted one.
const EIGHT: Map = Map(&[&[12], &[13], &[14]]);
/// The colours come in runs of 256 pages, and the last 32 are restricted.
const WIDE: Map = Map(&[&[12], &[13], &[14], &[15], &[16], &[17], &[18], &[19]]);
/// More than an eighth of memory.
const HELD: usize = 32 * MIB;

/// Small pages, mapped with these further flags and filled from seed 1.
fn filled(len: usize, flags: libc::c_int) -> Result<Mapping> {
    let mapping = Mapping::new(len, libc::MAP_PRIVATE | flags, None)?;
    taint::small_pages(&mapping)?;
    mapping.fill(1);
    Ok(mapping)
}

/// A process of an ordinary user in `group`, which keeps what `body` returns.
fn user<T>(group: &Group, body: impl FnOnce() -> Result<T>) -> Result<Parked> {
    Parked::new(group, || become_user(USER).and_then(|()| body()))
}

/// How many processes Linux has killed for memory.
fn kills() -> Result<u64> {
    number_in("/proc/vmstat", "oom_kill")
}
