// SPDX-License-Identifier: GPL-2.0-only
//! Settings that change while pages are being placed.
// boot: --memory 512M

use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

/// Every setting below lies within these.
const BINS: [usize; 6] = [0, 1, 2, 3, 4, 5];

fn churn(scene: &Scene, workers: &[Child], rounds: usize) -> Result<()> {
    let home = Group::existing(scene.path().join("home"));
    for round in 0..rounds {
        let guest = scene.child("guest", &[("palloc.bins", ["0-1", "5", ""][round % 3])])?;
        let pid = workers[round % workers.len()].pid().to_string();
        guest.set("cgroup.procs", &pid)?;
        scene.set("palloc.bins", ["0-3", "2-5", "1,4"][round % 3])?;
        match round % 4 {
            // A new cache map rebuilds every index, and leaves the bins as they are.
            0 => machine().set("cache_map", ["12;14", "15;16;21"][round / 4 % 2])?,
            1 => fs::write("/proc/sys/vm/compact_memory", "1")?,
            // Under load a page can be busy in every pass, which is reported.
            2 => ensure!(matches!(errno(guest.try_set("palloc.migrate", "1")), 0 | libc::EBUSY)),
            _ => recount(Kept::Indexes, 1..)?,
        }
        home.set("cgroup.procs", &pid)?;
    }
    Ok(())
}

fn kernel_memory() -> Result<u64> {
    sh("echo 3 >/proc/sys/vm/drop_caches")?;
    Ok(number_in("/proc/meminfo", "SUnreclaim:")? + number_in("/proc/meminfo", "VmallocUsed:")?)
}

fn run(rounds: usize) -> Result<()> {
    let scene = Scene::paper()?;
    let home = scene.child("home", &[])?;
    let work = || loop {
        home.enter()?;
        let kept = Mapping::filled(MIB, 1)?;
        for seed in 2..1000 {
            let fresh = Mapping::filled(MIB / 2, seed)?;
            ensure!(fresh.holds(seed) && kept.holds(1));
            ensure!(
                Map::PAPER
                    .outside(&[fresh.present_frames()?, kept.present_frames()?].concat(), &BINS)
                    == 0
            );
        }
    };
    let mut workers = [Child::spawn(work)?, Child::spawn(work)?];
    churn(&scene, &workers, rounds)?;
    ensure!(workers.iter_mut().all(Child::is_running), "a worker found a misplaced page");
    ensure!(
        scene.counter("palloc.stat", "placed")? > 1000
            && scene.counter("palloc.stat", "outside")? == 0
    );
    Ok(())
}

#[test]
fn rewriting_moving_making_and_removing_under_load() -> Result<()> {
    run(8)?;
    let before = kernel_memory()?;
    run(40)?;
    eventually("every group is freed", || {
        Ok(Group::root().counter("cgroup.stat", "nr_dying_descendants")? == 0)
    })?;
    recount(Kept::Indexes, ..=0)?;
    // One index leaked with each of the ten new maps would be twice this.
    eventually("the kernel's memory is back", || Ok(kernel_memory()? < before + 1024))
}
