// SPDX-License-Identifier: GPL-2.0-only
//! A process that holds its own locks stops levelling for nobody else.

use std::{fs, thread};

use anyhow::Result;
use guest_tests::{eventually, Cleanup};
use witness::{Child, Mapping, MIB, PAGE};

use crate::fixture::*;

#[test]
fn the_worker_passes_over_a_process_that_waits_on_a_frozen_file_system() -> Result<()> {
    let levelled = Levelled::new(&[], |_| 0)?;
    let disk = Disk::new()?;
    let file = file(disk.0.join("file"), 1)?;
    // A fault holds its mapping's lock. A fork that waits for that holds the address space's.
    for forks in [false, true] {
        let frozen = Cleanup::after("fsfreeze -f /tmp/disk", "fsfreeze -u /tmp/disk")?;
        let stuck = Child::spawn(|| {
            let mapping = Mapping::new(4 * MIB, libc::MAP_SHARED, Some(&file))?;
            thread::scope(|scope| {
                scope.spawn(|| mapping.write(0, 1));
                eventually("the fault waits", || waits_in(std::process::id(), "page_mkwrite"))?;
                if forks {
                    Child::spawn(|| Ok(()))?.join()
                } else {
                    Ok(())
                }
            })
        })?;
        // It has to go first, or a failure would wait for the process for ever.
        let frozen = frozen;
        let place = if forks { "kernel_clone" } else { "page_mkwrite" };
        eventually("the process waits", || waits_in(stuck.pid(), place))?;

        let (page, rounds) = (small_pages(1)?, || wear().counter("stat", "rounds"));
        let count = || Ok::<_, anyhow::Error>(counts()?[page.frames()?[0] as usize]);
        let before = (rounds()?, count()?);
        // Over its budget, the worker also takes the locks for writing.
        wear().set("sample_permille", "100")?;
        wear().set("sample_ms", "1")?;
        eventually("the worker has gone on", || {
            page.write(0, PAGE as u64);
            Ok(rounds()? > before.0 + 8 && count()? > before.1 + 2)
        })?;
        wear().set("sample_ms", "3600000")?;
        drop(frozen);
        stuck.join()?;
    }
    levelled.finish()
}

/// Whether a thread of the process is in a kernel function with such a name.
fn waits_in(pid: u32, function: &str) -> Result<bool> {
    let mut threads = fs::read_dir(format!("/proc/{pid}/task"))?.flatten();
    Ok(threads.any(|it| {
        fs::read_to_string(it.path().join("stack")).is_ok_and(|it| it.contains(function))
    }))
}
