// SPDX-License-Identifier: GPL-2.0-only
//! What a guest measures with.

use std::ops::Range;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;
use std::{fs, io};

use anyhow::{ensure, Context, Result};
use witness::{offline_blocks, set_policy, SparseFile, MIB, PAGE};

/// Under `--icount` the clock advances by one for each instruction.
#[cfg(target_arch = "x86_64")]
pub fn instructions() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// Under `--icount` an instruction takes a nanosecond.
#[cfg(not(target_arch = "x86_64"))]
pub fn instructions() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as u64)
}

/// The instructions that all other processes have run so far, the kernel's threads included.
pub fn others_instructions() -> Result<u64> {
    let pids =
        fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let cpu_time = |pid: u32| {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: both results outlive the calls.
        let is_there = unsafe {
            libc::clock_getcpuclockid(pid as _, &mut clock) == 0
                && libc::clock_gettime(clock, &mut time) == 0
        };
        is_there.then(|| time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
    };
    Ok(pids.filter(|&pid| pid != std::process::id()).filter_map(cpu_time).sum())
}

fn own_instructions() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The instructions of `step`, and those of all other processes until 0.2 s later.
pub fn cost(step: impl FnOnce() -> Result<()>) -> Result<f64> {
    let others = others_instructions()?;
    let start = own_instructions();
    step()?;
    let own = own_instructions() - start;
    sleep(Duration::from_millis(200));
    Ok((own + others_instructions()?.saturating_sub(others)) as f64)
}

/// Makes the calling thread `SCHED_FIFO`, so that no other task's instructions fall into a sample.
pub fn become_real_time() -> Result<()> {
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: `priority` outlives the call.
    let result = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) };
    ensure!(result == 0, "SCHED_FIFO: {}", io::Error::last_os_error());
    Ok(())
}

/// A line of `/proc/meminfo`, named with its colon.
pub fn meminfo_kib(key: &str) -> Result<usize> {
    let text = fs::read_to_string("/proc/meminfo")?;
    let line = text.lines().find_map(|line| line.strip_prefix(key)).context("no such key")?;
    Ok(line.trim_matches(|c: char| !c.is_ascii_digit()).parse()?)
}

/// Runs a shell script that must succeed, and returns its output.
pub fn sh(script: &str) -> Result<String> {
    let output = Command::new("sh").args(["-ec", script]).output()?;
    ensure!(output.status.success(), "`{script}`: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Mounts the guest's first disk as an empty ext4, and returns where.
pub fn mount_disk() -> Result<&'static str> {
    sh(
        "mkfs.ext4 -qF -b 4096 -O ^has_journal /dev/vda; mkdir /tmp/disk; mount /dev/vda /tmp/disk",
    )?;
    Ok("/tmp/disk")
}

/// Linux's two LRU designs: a name, and what `/sys/kernel/mm/lru_gen/enabled` takes for it.
pub const LRUS: [(&str, &str); 2] = [("multi-gen LRU", "y"), ("two lists", "n")];

/// Tells tools/eval/lockwatch that a phase has ended.
pub fn mark() {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call.
    unsafe { libc::sched_rr_get_interval(0, &mut time) };
}

/// Has the root read an eighth more than RAM holds, from a file that stays while the result does.
pub fn fill_page_cache() -> Result<SparseFile> {
    let file = SparseFile::new(mount_disk()?, meminfo_kib("MemTotal:")? * 1024 / 8 * 9)?;
    file.read()?;
    Ok(file)
}

/// Onlines the memory of `--dimm` as movable, binds this process to it, and returns its frames.
pub fn use_new_node() -> Result<Range<u64>> {
    let blocks = offline_blocks()?;
    blocks.iter().try_for_each(|block| block.set("state", "online_movable"))?;
    set_policy(libc::MPOL_BIND, 0b10)?;
    let first = u64::from_str_radix(
        &blocks.first().context("no block was offline")?.get("phys_index")?,
        16,
    )?;
    let pages = (128 * MIB / PAGE) as u64;
    Ok(first * pages..(first + blocks.len() as u64) * pages)
}
