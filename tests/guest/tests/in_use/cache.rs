// SPDX-License-Identifier: GPL-2.0-only
//! Which pages give way when a group's frames are full of cache.

use std::fs::File;
use std::io::Write;
use std::sync::Barrier;
use std::{mem, thread};

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::*;

#[test]
fn a_groups_own_file_stays_and_others_idle_cache_goes() -> Result<()> {
    let _disk = ext4()?;
    under_both_lrus(|| {
        let (scene, _theirs) = (Scene::paper()?, fill_cache()?);
        let own = SparseFile::new(DISK, share(2)?)?;
        touched_in(&scene, || own.read().and_then(|()| own.read()))?;
        let missing = own.missing()?;
        ensure!(missing == 0, "{missing} of its {} pages were dropped", own.pages());
        Ok(())
    })
}

#[test]
fn protected_cache_outlasts_a_neighbours_need() -> Result<()> {
    let _disk = ext4()?;
    under_both_lrus(|| {
        let scene = Scene::new(Map::PAPER, &[0, 1])?;
        let (needy, size) = (with_memory(&scene, "needy", &[])?, share(1)? / MIB * MIB);
        for protection in ["memory.min", "memory.low"] {
            let protected = with_memory(
                &Group::root(),
                "protected",
                &[("palloc.bins", "0-1"), (protection, "64M")],
            )?;
            let kept = SparseFile::new(DISK, size)?;
            touched_in(&protected, || kept.read())?;
            in_child(&needy, || Ok(SparseFile::new(DISK, 3 * size)?.read()?))?;
            ensure!(kept.missing()? == 0, "{protection} did not hold against a stream");

            // Only memory.low gives way before a kill.
            let killed = is_killed_for(&needy, size * 5 / 4)?;
            let expected = if protection == "memory.min" { (true, false) } else { (false, true) };
            ensure!((killed, kept.missing()? > 0) == expected, "{protection}: killed is {killed}");
        }
        Ok(())
    })
}

#[test]
fn room_is_made_for_large_folios() -> Result<()> {
    let _quiet = no_background_compaction()?;
    let _defrag = Knob::set("/sys/kernel/mm/transparent_hugepage/defrag", "madvise")?;
    let _size = Knob::set("/sys/kernel/mm/transparent_hugepage/hugepages-64kB/enabled", "always")?;
    let made = || {
        Group::existing("/sys/kernel/mm/transparent_hugepage/hugepages-64kB/stats")
            .get("anon_fault_alloc")
    };
    under_both_lrus(|| {
        let scene = Scene::paper()?;
        // A quarter of memory is free, in holes that are too small.
        let _others = taint::riddled(12 * MIB)?;
        let (before, mapping): (usize, _) = (made()?.parse()?, Mapping::anonymous(8 * MIB)?);
        mapping.advise(libc::MADV_HUGEPAGE)?;
        touched_in(&scene, || {
            mapping.fill(1);
            Ok(())
        })?;
        let large = made()?.parse::<usize>()? - before;
        ensure!(
            large >= 112 && scene.outside(&mapping.frames()?) == 0,
            "{large} of 128 folios are large"
        );
        Ok(())
    })
}

#[test]
fn a_writer_that_may_not_enter_a_file_system_waits_for_room() -> Result<()> {
    let _disk = xfs()?;
    // Nothing is written back until the frames are full of dirty pages.
    let ratio = |name: &str| Knob::set(&format!("/proc/sys/vm/{name}_ratio"), "90");
    let _ratios = (ratio("dirty")?, ratio("dirty_background")?);
    under_both_lrus(|| {
        let scene = Scene::new(Map::PAPER, &[0])?;
        // Such a task cannot move tmpfs pages itself.
        let others = Mapping::new(share(8)?, libc::MAP_SHARED, None)?;
        others.fill(2);
        let size = share(1)? * 5 / 8 / PAGE * PAGE;
        in_child(&scene, || {
            const PR_SET_IO_FLUSHER: libc::c_int = 57;
            // SAFETY: no memory is involved.
            ensure!(unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) } == 0);
            Mapping::filled(size, 1)?;
            let mut file = File::create(format!("{DISK}/stream"))?;
            Ok((0..share(3)? >> 16).try_for_each(|_| file.write_all(&[1; 1 << 16]))?)
        })?;
        ensure!([events(&scene, "outside")?, events(&scene, "oom")?] == [0, 0]);
        Ok(())
    })
}

/// A thread ends while it holds a robust mutex in each page of `mapping`. A fork has made those pages
/// copy-on-write, so the kernel needs a new page for each as it marks the mutexes.
fn unreported_deaths(mapping: &Mapping, meanwhile: impl FnOnce() -> Result<()>) -> Result<usize> {
    let mutexes = || {
        (0..mapping.pages())
            .map(|page| (mapping.address() + page * PAGE) as *mut libc::pthread_mutex_t)
    };
    let barrier = Barrier::new(2);
    let _copy = thread::scope(|scope| {
        let holder = scope.spawn(|| {
            // SAFETY: each page has room for a mutex, and zeroes are valid until they are initialised.
            unsafe {
                let mut robust = mem::zeroed();
                libc::pthread_mutexattr_init(&mut robust);
                libc::pthread_mutexattr_setrobust(&mut robust, libc::PTHREAD_MUTEX_ROBUST);
                for mutex in mutexes() {
                    libc::pthread_mutex_init(mutex, &robust);
                    libc::pthread_mutex_lock(mutex);
                }
            }
            barrier.wait();
            barrier.wait();
        });
        barrier.wait();
        let copy = Child::spawn(|| loop {
            thread::park();
        });
        let outcome = meanwhile();
        barrier.wait();
        holder.join().expect("the holder ends");
        outcome.and(copy)
    })?;
    // SAFETY: the mutexes were initialised above.
    let is_reported = |mutex| unsafe {
        let died = libc::pthread_mutex_trylock(mutex) == libc::EOWNERDEAD;
        libc::pthread_mutex_unlock(mutex);
        died
    };
    Ok(mutexes().filter(|&mutex| !is_reported(mutex)).count())
}

#[test]
fn an_exiting_thread_gets_the_pages_that_its_robust_mutexes_need() -> Result<()> {
    let _disk = ext4()?;
    under_both_lrus(|| {
        let (scene, stream) = (Scene::new(Map::PAPER, &[0])?, SparseFile::new(DISK, share(2)?)?);
        in_child(&scene, || {
            let lost = unreported_deaths(&Mapping::anonymous(512 * PAGE)?, || Ok(stream.read()?))?;
            ensure!(lost == 0, "the owner's death was not reported on {lost} mutexes");
            Ok(())
        })
    })
}
