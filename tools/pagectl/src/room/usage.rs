// SPDX-License-Identifier: GPL-2.0-only
//! Memory that Linux cannot reclaim. It is read from the processes, since there may be no memory
//! controller, and from that too where there is one, since only it knows whose a tmpfs file is.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result};

use crate::cgroups::{children, subtree, Cgroups};
use crate::kernel::Dir;

/// The keys and bytes of a text of `Key: 12 kB` lines.
fn sizes(text: &str) -> impl Iterator<Item = (&str, u64)> {
    text.lines().filter_map(|line| {
        let (key, value) = line.strip_suffix(" kB")?.split_once(':')?;
        Some((key, value.trim().parse::<u64>().ok()? << 10))
    })
}

fn sum(text: &str, keys: &[&str]) -> u64 {
    sizes(text).filter(|(key, _)| keys.contains(key)).map(|(_, bytes)| bytes).sum()
}

/// In bytes.
#[derive(Clone, Copy, Default)]
struct Held {
    anonymous: u64,
    tmpfs: u64,
    /// The part of those two that is locked.
    locked: u64,
    /// Locked pages of other files.
    locked_files: u64,
}

impl Held {
    /// A page that several processes map is divided among them. One that has ended holds nothing.
    fn by_process(pid: u32) -> Held {
        let process = Dir(format!("/proc/{pid}").into());
        let Ok(rollup) = process.get("smaps_rollup") else {
            // Anyone may read this, but it counts shared pages in full.
            let status = process.get("status").unwrap_or_default();
            let [anonymous, tmpfs] = ["RssAnon", "RssShmem"].map(|key| sum(&status, &[key]));
            return Held { anonymous, tmpfs, ..Held::default() };
        };
        let [anonymous, tmpfs, files, locked] =
            ["Pss_Anon", "Pss_Shmem", "Pss_File", "Locked"].map(|key| sum(&rollup, &[key]));
        let (mut in_mapping, mut not_anonymous) = (0, 0);
        let mappings = if locked > 0 { process.get("smaps").ok() } else { None };
        for (key, bytes) in sizes(&mappings.unwrap_or_default()) {
            match key {
                "Anonymous" => in_mapping = bytes,
                "Locked" => not_anonymous += bytes.saturating_sub(in_mapping),
                _ => {}
            }
        }
        let locked_files = not_anonymous.min(files).min(locked);
        Held { anonymous, tmpfs, locked: locked - locked_files, locked_files }
    }
}

/// What some groups hold, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    resident: u64,
    /// The part that may go to swap, if there is any.
    swappable: u64,
}

pub struct Meter<'a> {
    cgroups: &'a Cgroups,
    meminfo: String,
    /// Each cgroup's own processes, once they are needed.
    processes: Option<BTreeMap<Dir, Vec<u32>>>,
    mapped: BTreeMap<Dir, Held>,
}

impl<'a> Meter<'a> {
    pub fn new(cgroups: &'a Cgroups) -> Result<Meter<'a>> {
        let meminfo = fs::read_to_string("/proc/meminfo").context("reading /proc/meminfo")?;
        Ok(Meter { cgroups, meminfo, processes: None, mapped: BTreeMap::new() })
    }

    /// What the kernel and the hugetlb pool hold, which stays wherever it is.
    pub fn kernels(&self) -> u64 {
        sum(&self.meminfo, &["SUnreclaim", "KernelStack", "PageTables", "Percpu", "Hugetlb"])
    }

    /// No groups hold more than this, which is quick to know.
    pub fn most(&self) -> u64 {
        sum(&self.meminfo, &["AnonPages", "Shmem", "Mlocked"])
    }

    fn mapped(&mut self, group: &Dir) -> Held {
        let processes = self.processes.get_or_insert_with(|| {
            let mut all: BTreeMap<Dir, Vec<u32>> = BTreeMap::new();
            let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
            for pid in entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
                if let Ok(home) = self.cgroups.of_process(pid) {
                    all.entry(home).or_default().push(pid);
                }
            }
            all
        });
        *self.mapped.entry(group.clone()).or_insert_with(|| {
            let each = processes.get(group).into_iter().flatten().map(|&pid| Held::by_process(pid));
            each.fold(Held::default(), |a, b| Held {
                anonymous: a.anonymous + b.anonymous,
                tmpfs: a.tmpfs + b.tmpfs,
                locked: a.locked + b.locked,
                locked_files: a.locked_files + b.locked_files,
            })
        })
    }

    /// The tmpfs pages that are charged to a group or below it, if anything tells.
    fn charged_tmpfs(&self, group: &Dir) -> Option<u64> {
        match *group == self.cgroups.root {
            true => Some(sum(&self.meminfo, &["Shmem"])),
            false => group.counters("memory.stat").ok()?.get("shmem").copied(),
        }
    }

    /// Those of them that no group below is known to have.
    fn own_tmpfs(&mut self, group: &Dir) -> Option<u64> {
        let (all, mut below) = (self.charged_tmpfs(group).filter(|&bytes| bytes > 0)?, 0);
        for child in children(group) {
            below += match self.charged_tmpfs(&child) {
                Some(bytes) => bytes,
                None => subtree(&child).iter().map(|group| self.mapped(group).tmpfs).sum(),
            };
        }
        Some(all.saturating_sub(below))
    }

    /// How much more the memory controller lets a group swap.
    fn swap_left(&self, group: &Dir) -> u64 {
        let left = |group: &Dir| {
            let bytes = |file| group.get(file).ok()?.parse::<u64>().ok();
            Some(bytes("memory.swap.max")?.saturating_sub(bytes("memory.swap.current")?))
        };
        self.cgroups.descent(group).iter().filter_map(left).min().unwrap_or(u64::MAX)
    }

    /// What one cgroup holds, without the groups below it.
    pub fn usage(&mut self, group: &Dir) -> Usage {
        let held = self.mapped(group);
        let backed_by_swap = held.anonymous + held.tmpfs.max(self.own_tmpfs(group).unwrap_or(0));
        Usage {
            resident: backed_by_swap + held.locked_files,
            swappable: backed_by_swap.saturating_sub(held.locked).min(self.swap_left(group)),
        }
    }

    /// What is left of all these once swap is full.
    pub fn unreclaimable(&self, all: impl Iterator<Item = Usage> + Clone) -> u64 {
        let swappable: u64 = all.clone().map(|usage| usage.swappable).sum();
        let swapped = swappable.min(sum(&self.meminfo, &["SwapFree"]));
        all.map(|usage| usage.resident).sum::<u64>() - swapped
    }
}
