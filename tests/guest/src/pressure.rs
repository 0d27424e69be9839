// SPDX-License-Identifier: GPL-2.0-only
//! What a machine in use has: full caches, pinned pages, and processes that want too much.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use anyhow::{Context, Result};
use io_uring::IoUring;
use witness::{Child, Group, Mapping, MIB};

use crate::{number_in, sh, Knob, Parked};

/// Runs `scenario` under the multi-gen LRU, and then under the active and inactive lists.
pub fn under_both_lrus(scenario: impl Fn() -> Result<()>) -> Result<()> {
    for (name, enabled) in [("the multi-gen LRU", "y"), ("the two lists", "n")] {
        let _lru = Knob::set("/sys/kernel/mm/lru_gen/enabled", enabled)?;
        sh("echo 3 >/proc/sys/vm/drop_caches")?;
        scenario().with_context(|| format!("under {name}"))?;
    }
    Ok(())
}

/// A process that Linux's own OOM killer would take first.
pub fn bystander(group: &Group) -> Result<Parked> {
    Parked::new(group, || {
        fs::write("/proc/self/oom_score_adj", "1000")?;
        Ok(Mapping::filled(2 * MIB, 1)?)
    })
}

/// Whether a process of `group` is killed before it has touched so much memory.
pub fn is_killed_for(group: &Group, bytes: usize) -> Result<bool> {
    let mut hog = Child::spawn(|| {
        group.enter()?;
        Mapping::filled(bytes, 1).map(drop).map_err(Into::into)
    })?;
    Ok(hog.wait().signal() == Some(libc::SIGKILL))
}

/// How many hugetlb pages can be had once the cache is dropped.
pub fn huge_pages_obtainable() -> Result<u64> {
    sh("echo 3 >/proc/sys/vm/drop_caches; echo 1 >/proc/sys/vm/compact_memory")?;
    let _pool = Knob::set("/proc/sys/vm/nr_hugepages", "1000")?;
    number_in("/proc/meminfo", "HugePages_Total:")
}

/// A long-term pin, as a device would take. It ends when this is dropped.
pub struct Pin(IoUring);

impl Pin {
    /// Pins every page of `mapping`, which faults in those that are absent.
    pub fn new(mapping: &Mapping) -> std::io::Result<Pin> {
        let ring = IoUring::new(1)?;
        let buffer = libc::iovec { iov_base: mapping.address() as *mut _, iov_len: mapping.size() };
        // SAFETY: no request is ever submitted, so the kernel never touches the buffer.
        unsafe { ring.submitter().register_buffers(&[buffer])? };
        Ok(Pin(ring))
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        // Closing the ring would let go of the pages only later.
        self.0.submitter().unregister_buffers().expect("the buffer is registered");
    }
}

/// Looks up so many names that `directory` does not have. Each leaves some 450 bytes of slab.
pub fn grow_slab(directory: &str, names: usize) {
    let unique = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
    for name in 0..names {
        assert!(fs::metadata(format!("{directory}/{unique}-{name:0>180}")).is_err());
    }
}
