// SPDX-License-Identifier: GPL-2.0-only
//! stress-ng's memory stressors, while settings change at random and CPUs and memory come and go.
//!
//! `SOAK_SECONDS` is the length, and `SOAK_SEED` repeats the changes of an earlier run.
// boot: --memory 1G --nodes 2 --disk 256M --disk 256M
// boot: --append movablecore=384M --append cma_global=2x16M@160M --append nokaslr

mod neighbours;
mod upset;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{env, thread};

use anyhow::{ensure, Context, Result};
use guest_tests::*;
use neighbours::Neighbours;
use upset::Upsets;
use witness::*;

/// The maps stay for this long, and so do the stressors.
const EPOCH: Duration = Duration::from_secs(60);
const MAPS: [Map; 3] = [Map::PAPER, Map::HASWELL, Map(&[&[12, 21], &[14], &[18, 22, 25], &[23]])];
/// Each set runs together, and the sets take turns.
const STRESSORS: [&str; 8] = [
    "--vm 1 --vm-bytes 8M --mremap 1 --mremap-bytes 4M --madvise 1",
    "--mmap 1 --mmap-bytes 8M --mmap-file --malloc 1 --malloc-bytes 16K --malloc-max 512 --fault 1",
    "--shm 1 --shm-bytes 4M --msync 1 --msync-bytes 4M --mincore 1",
    "--userfaultfd 1 --userfaultfd-bytes 4M --vm-rw 1 --vm-rw-bytes 4M --fork 1",
    "--hdd 1 --hdd-bytes 16M --numa 1 --pageswap 1 --pageswap-ops 20000",
    "--vm 1 --vm-bytes 8M --vm-locked --vm-splice 1 --remap 1",
    "--memfd 1 --memfd-bytes 4M --memfd-fds 16 --mprotect 1 --mmapfixed 1",
    "--vm 1 --vm-bytes 24M --vm-keep --vm-madvise mergeable --mmaphuge 1 --mmaphuge-mmaps 8 --munmap 1",
];

fn variable(name: &str) -> Result<Option<u64>> {
    let parse =
        |text: String| text.parse().with_context(|| format!("{name}={text:?} is no number"));
    env::var(name).ok().map(parse).transpose()
}

/// Holds pages in bins that never change, whatever else does, and keeps making more.
fn sentinel(group: &Group, map: Map, bins: &[usize]) -> Result<()> {
    group.enter()?;
    shelter(1)?;
    let kept = Mapping::filled(4 * MIB, 1)?;
    for seed in 2.. {
        let flags =
            libc::MAP_PRIVATE | [MAP_COLOR_RESTRICT, MAP_COLOR_SPREAD, 0][seed as usize % 3];
        let fresh = Mapping::new(MIB / 2, flags, None)?;
        fresh.fill(seed);
        if seed % 16 == 0 {
            kept.advise_pages(seed as usize % 960, 64, libc::MADV_PAGEOUT)?;
        }
        ensure!(fresh.holds(seed) && kept.holds(1), "a page lost its content");
        let outside =
            map.outside(&[fresh.present_frames()?, kept.present_frames()?].concat(), bins);
        ensure!(outside == 0, "{outside} pages are misplaced");
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

/// Keeps the page cache full, for the root and then for a group.
fn stream(group: &Group, file: &SparseFile) -> Result<()> {
    for first in (0..).step_by(1024) {
        if first % 4096 == 0 {
            group.enter()?
        } else {
            Group::root().enter()?
        }
        file.read_pages(first..first + 1024)?;
        thread::sleep(Duration::from_millis(200));
    }
    Ok(())
}

fn stress(group: &Group, stressors: &str, time: Duration) -> Result<std::process::Child> {
    let script = format!(
        "echo $$ >$0/cgroup.procs; exec stress-ng --verify --temp-path /tmp/disk --timeout {} {stressors} 2>&1",
        time.as_secs()
    );
    Ok(Command::new("sh")
        .args(["-ec", &script])
        .arg(group.path())
        .stdout(Stdio::piped())
        .spawn()?)
}

/// Runs one set of stressors under one map, and returns the number of changes that were made.
fn epoch(number: usize, time: Duration, cache: &SparseFile, random: &mut Random) -> Result<usize> {
    let (map, first) = (*random.pick(&MAPS), 4 * random.below(4));
    let bins = Vec::from_iter(first..first + 4);
    let scene = Scene::new(map, &bins)?;
    let mut watcher = Child::spawn(|| sentinel(&scene, map, &bins))?;
    let mut reader = Child::spawn(|| stream(&scene, cache))?;
    let mut upsets = Upsets::new(&bins)?;
    let mut neighbours = Neighbours::new(random)?;
    let mut running = stress(upsets.home(), STRESSORS[number % STRESSORS.len()], time)?;
    let mut changes = 0;
    while running.try_wait()?.is_none() {
        upsets.one(random)?;
        changes += 1;
        ensure!(watcher.is_running(), "the sentinel has failed");
        ensure!(reader.is_running(), "the reader has failed");
        neighbours.check_alive()?;
        thread::sleep(Duration::from_millis(100));
    }
    let output = running.wait_with_output()?;
    let text = String::from_utf8_lossy(&output.stdout);
    ensure!(output.status.success() && !text.contains("fail:"), "{}\n{text}", output.status);
    ensure!(watcher.is_running() && scene.counter("palloc.events", "outside")? == 0);
    neighbours.check_served()?;
    recount_all(..)?;
    Ok(changes)
}

/// The bytes that nothing accounts for, once the caches are dropped and the groups are gone.
fn unexplained_memory() -> Result<i64> {
    eventually("every group is freed", || {
        Ok(Group::root().counter("cgroup.stat", "nr_dying_subsys_palloc")? == 0)
    })?;
    sh("sync; echo 3 >/proc/sys/vm/drop_caches; echo flush >/sys/kernel/debug/palloc/control")?;
    check_free_pages()?;
    let bytes = |key: &str| Ok(number_in("/proc/meminfo", key)? as i64 * 1024);
    let known = [
        "MemFree:",
        "Active:",
        "Inactive:",
        "Unevictable:",
        "Slab:",
        "PageTables:",
        "KernelStack:",
    ];
    Ok(bytes("MemTotal:")? - known.into_iter().map(bytes).sum::<Result<i64>>()?)
}

#[test]
fn nothing_breaks_and_nothing_is_misplaced() -> Result<()> {
    let time = Duration::from_secs(variable("SOAK_SECONDS")?.unwrap_or(20));
    let seed = variable("SOAK_SEED")?.unwrap_or(UNIX_EPOCH.elapsed()?.as_secs());
    println!("SOAK_SEED={seed}");
    sh("mkswap -q /dev/vda; swapon /dev/vda; mkfs.ext4 -q -b 4096 /dev/vdb; mkdir /tmp/disk; mount /dev/vdb /tmp/disk
        stress-ng --version")?;
    // The owners and the wear counts are kept from their first use on.
    Group::root().child("first", &[("palloc.wear", "on")])?;
    let before = unexplained_memory()?;

    let cache = SparseFile::new("/tmp/disk", 1536 * MIB)?;
    cache.read_pages(cache.pages() / 3..cache.pages())?;
    let (start, mut random) = (Instant::now(), Random(seed));
    for number in seed as usize % STRESSORS.len().. {
        let left = time.saturating_sub(start.elapsed()).min(EPOCH);
        if left.as_secs() == 0 {
            break;
        }
        let changes = epoch(number, left, &cache, &mut random)?;
        println!(
            "{} s: {changes} changes beside {}",
            start.elapsed().as_secs(),
            STRESSORS[number % STRESSORS.len()]
        );
    }

    drop(cache);
    let lost = unexplained_memory()? - before;
    println!("{} KiB more are unaccounted for than at the start", lost / 1024);
    ensure!(lost < 8 * MIB as i64);
    ensure!(machine().counter("cma_stat", "free")? == machine().counter("cma_stat", "total")?);
    ensure!(number_in("/proc/vmstat", "oom_kill")? == 0);
    check_stacks()
}

/// A task that has used more of its kernel stack than any before says so when it exits. Reclaim
/// through a file system takes about 4 KiB, and need not have come at the deepest moment.
fn check_stacks() -> Result<()> {
    let log = sh("dmesg")?;
    let left =
        |line: &str| line.split_once("greatest stack depth: ")?.1.split(' ').next()?.parse().ok();
    let least: Option<usize> = log.lines().filter_map(left).min();
    println!("the deepest kernel stack had {least:?} bytes left");
    ensure!(!has_aids() || least >= Some(4096));
    Ok(())
}
