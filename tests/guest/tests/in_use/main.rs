// SPDX-License-Identifier: GPL-2.0-only
//! The guarantee on a machine whose memory is taken: by the page cache, slab, pins and neighbours.
// boot: --memory 192M --disk 320M --disk 64M

mod accounts;
mod cache;
mod neighbours;
mod pressure;
mod withheld;
mod worker;

use anyhow::Result;
use guest_tests::*;
use witness::*;

const FRAMES: usize = 192 * MIB / PAGE;
/// Where [`ext4`] and [`xfs`] mount.
const DISK: &str = "/tmp/disk";
const UNMOUNT: &str = "umount /tmp/disk";

fn ext4() -> Result<Cleanup> {
    let make = "mkfs.ext4 -qF -b 4096 -O ^has_journal -E nodiscard /dev/vda";
    Cleanup::after(&format!("{make}; mkdir -p {DISK}; mount /dev/vda {DISK}"), UNMOUNT)
}

fn xfs() -> Result<Cleanup> {
    Cleanup::after(
        &format!("mkfs.xfs -qf /dev/vda; mkdir -p {DISK}; mount /dev/vda {DISK}"),
        UNMOUNT,
    )
}

fn swap() -> Result<Cleanup> {
    Cleanup::after("mkswap -q /dev/vdb; swapon /dev/vdb", "swapoff /dev/vdb")
}

fn meminfo(key: &str) -> Result<usize> {
    sh("echo 1 >/proc/sys/vm/stat_refresh")?;
    Ok(number_in("/proc/meminfo", &format!("{key}:"))? as usize * 1024)
}

/// The bytes of RAM in so many of 16 bins.
fn share(bins: usize) -> Result<usize> {
    Ok((meminfo("MemTotal")? * bins / 16).next_multiple_of(PAGE))
}

/// Fills all free memory with idle cache of the calling process's group.
fn fill_cache() -> Result<SparseFile> {
    let file = SparseFile::new(DISK, meminfo("MemFree")?.next_multiple_of(MIB))?;
    file.read()?;
    Ok(file)
}

/// A group below `parent` that has the memory controller too.
fn with_memory(parent: &Group, name: &str, settings: &[(&str, &str)]) -> Result<Group> {
    Group::root().set("cgroup.subtree_control", "+memory")?;
    parent.set("cgroup.subtree_control", "+memory")?;
    parent.child(name, settings)
}

fn events(group: &Group, key: &str) -> Result<u64> {
    group.counter("palloc.events", key)
}
