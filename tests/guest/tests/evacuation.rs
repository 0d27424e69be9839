// SPDX-License-Identifier: GPL-2.0-only
//! Evacuation and locked pages. This needs a machine in which the kernel has few pageblocks yet.
// boot: --memory 192M

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::{page_tables, riddled};
use witness::*;

#[test]
fn locked_pages_stay_if_the_sysctl_says_so() -> Result<()> {
    let _quiet = no_background_compaction()?;
    let _sysctl = Knob::set("/proc/sys/vm/compact_unevictable_allowed", "0")?;
    pin_to_cpu(0)?;
    let memory = riddled(6 * MIB)?;
    // SAFETY: the range is mapped, and locking changes no content.
    let result = unsafe { libc::mlock2(memory.address() as _, memory.size(), libc::MLOCK_ONFAULT) };
    ensure!(result == 0, "mlock2: {}", std::io::Error::last_os_error());
    let (before, mut tables) = (memory.present_frames()?, Vec::new());
    for policy in ["apbs", "aaf"] {
        let group = Group::root().child("grower", &[("palloc.fallback", policy)])?;
        eventually("blocks have been evacuated", || {
            tables.push(touched_in(&group, || Ok(page_tables(128)))??);
            Ok(group.counter("palloc.stat", "fallback_evacuations")? >= 4)
        })?;
        let moved = memory.present_frames()?.iter().zip(&before).filter(|(a, b)| a != b).count();
        ensure!(moved == 0, "{policy} moved {moved} locked pages");
    }
    Ok(())
}
