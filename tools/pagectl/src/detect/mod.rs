// SPDX-License-Identifier: GPL-2.0-only
//! Finds the bank map from timing. Two rows of one bank take longer to read in turn than two banks.

mod solver;
mod timing;

use std::fs;
use std::path::Path;

use anyhow::{ensure, Result};

pub fn under_hypervisor() -> bool {
    let has = |path: &str, words: &[&str]| {
        fs::read_to_string(path).is_ok_and(|text| words.iter().any(|word| text.contains(word)))
    };
    has("/proc/cpuinfo", &[" hypervisor"])
        || has("/sys/class/dmi/id/sys_vendor", &["QEMU", "VMware", "Xen"])
        || has("/proc/device-tree/compatible", &["linux,dummy-virt"])
        || Path::new("/sys/hypervisor/type").exists()
}

/// The bank functions of this machine, found in so many MiB of its memory.
pub fn on_this_machine(mebibytes: usize) -> Result<Vec<u64>> {
    ensure!(
        !under_hypervisor(),
        "no map: under a hypervisor, physical addresses are not the DRAM's"
    );
    solver::solve(&mut timing::Dram::new(mebibytes)?)
}
