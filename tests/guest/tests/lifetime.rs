// SPDX-License-Identifier: GPL-2.0-only
//! A page stays in its owner's bins when someone else makes, moves, swaps or merges it.
// boot: --memory 512M --nodes 2 --disk 32M

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

const SIZE: usize = 2 * MIB;
const KSM: &str = "/sys/kernel/mm/ksm";

fn on_node_1(mapping: &Mapping) -> Result<usize> {
    Ok(mapping
        .present_frames()?
        .iter()
        .filter(|&&frame| frame as usize * PAGE >= 256 * MIB)
        .count())
}

/// The group's pages start on node 0, and `migrate`, which runs outside the group, moves them.
fn across_nodes(migrate: impl Fn(&Mapping) -> Result<()>) -> Result<()> {
    guarded_by("move", || {
        let scene = Scene::paper()?;
        pin_to_cpu(0)?;
        let mapping = touched_in(&scene, || Mapping::filled(SIZE, 1))?;
        ensure!(on_node_1(&mapping)? == 0);
        migrate(&mapping)?;
        ensure!(mapping.holds(1) && on_node_1(&mapping)? > mapping.pages() / 2, "too little moved");
        Ok(scene.outside(&mapping.present_frames()?))
    })
}

fn move_to_node_1(mapping: &Mapping) -> Result<()> {
    let pages: Vec<usize> =
        (0..mapping.pages()).map(|page| mapping.address() + page * PAGE).collect();
    let (nodes, mut status) = (vec![1i32; pages.len()], vec![0i32; pages.len()]);
    // SAFETY: the three arrays have the stated length.
    checked(unsafe {
        libc::syscall(
            libc::SYS_move_pages,
            0,
            pages.len(),
            pages.as_ptr(),
            nodes.as_ptr(),
            status.as_mut_ptr(),
            0,
        )
    })?;
    Ok(())
}

#[test]
fn move_pages() -> Result<()> {
    across_nodes(move_to_node_1)
}

#[test]
fn mbind() -> Result<()> {
    const MPOL_MF_MOVE: usize = 2;
    across_nodes(|mapping| {
        // SAFETY: the mask has the stated number of bits.
        checked(unsafe {
            libc::syscall(
                libc::SYS_mbind,
                mapping.address(),
                SIZE,
                libc::MPOL_BIND,
                &2u64,
                64,
                MPOL_MF_MOVE,
            )
        })?;
        Ok(())
    })
}

#[test]
fn numa_balancing() -> Result<()> {
    let eager = |file| Knob::set(&format!("/sys/kernel/debug/sched/numa_balancing/{file}"), "20");
    let _knobs =
        (eager("scan_delay_ms")?, eager("scan_period_min_ms")?, eager("scan_period_max_ms")?);
    across_nodes(|mapping| {
        let _on = Knob::set("/proc/sys/kernel/numa_balancing", "1")?;
        pin_to_cpu(1)?;
        eventually("the pages have followed the task", || {
            Ok((0..200).all(|_| mapping.holds(1)) && on_node_1(mapping)? > mapping.pages() / 2)
        })
    })
}

#[test]
fn a_page_without_a_target_stays() -> Result<()> {
    let scene = Scene::new(Map(&[&[28]]), &[0])?;
    let mapping = touched_in(&scene, || Mapping::filled(64 * PAGE, 1))?;
    let before = mapping.frames()?;
    move_to_node_1(&mapping)?;
    assert!(mapping.holds(1) && mapping.frames()? == before && scene.outside(&before) == 0);
    assert!(scene.counter("palloc.stat", "move_refused")? >= 64);
    Ok(())
}

fn swap_on(device: &str) -> Result<Cleanup> {
    Cleanup::after(
        &format!("mkswap -q {device}; swapon {device}"),
        "! grep -q dev /proc/swaps || swapoff $(grep -o '^/dev/[a-z0-9]*' /proc/swaps)",
    )
}

/// Swaps the pages out, and has the swap cache let go of them. The result occupies the frames that
/// they leave, which Linux would otherwise hand straight back with or without our hooks.
fn swap_out(mapping: &Mapping) -> Result<Mapping> {
    eventually("the pages are in swap", || {
        mapping.advise(libc::MADV_PAGEOUT)?;
        Ok(mapping.present_frames()?.len() < mapping.pages() / 8)
    })?;
    eventually("the swap cache is empty", || {
        // The kernel reports that it could not reclaim so much.
        let _ = Group::root().try_set("memory.reclaim", "1M swappiness=200");
        Ok(number_in("/proc/meminfo", "SwapCached:")? < 256)
    })?;
    Group::existing(DEBUGFS).set("control", "flush")?;
    let plug = Mapping::anonymous(2 * SIZE)?;
    plug.advise(libc::MADV_NOHUGEPAGE)?;
    plug.fill(2);
    Ok(plug)
}

#[test]
fn swap_in_by_the_owner_with_and_without_readahead() -> Result<()> {
    for device in ["/dev/ram0", "/dev/vda"] {
        guarded_by("allocate", || {
            let (_swap, scene) = (swap_on(device)?, Scene::paper()?);
            let mapping = touched_in(&scene, || Mapping::filled(SIZE, 1))?;
            let _plug = swap_out(&mapping)?;
            ensure!(touched_in(&scene, || Ok(mapping.holds(1)))?);
            Ok(scene.outside(&mapping.frames()?))
        })?;
    }
    Ok(())
}

#[test]
fn swap_in_of_shared_memory_by_a_stranger() -> Result<()> {
    guarded_by("swap", || {
        let (_swap, scene) = (swap_on("/dev/ram0")?, Scene::paper()?);
        let mapping = Mapping::new(SIZE, libc::MAP_SHARED, None)?;
        touched_in(&scene, || {
            mapping.fill(1);
            Ok(())
        })?;
        let _plug = swap_out(&mapping)?;
        ensure!(mapping.holds(1));
        Ok(scene.outside(&mapping.frames()?))
    })
}

#[test]
fn tmpfs_readahead_skips_others_slots() -> Result<()> {
    let (_swap, scene) = (swap_on("/dev/vda")?, Scene::paper()?);
    let shared = || Mapping::new(SIZE, libc::MAP_SHARED, None);
    let (own, others) = (shared()?, shared()?);
    pin_to_cpu(0)?;
    touched_in(&scene, || {
        own.fill(1);
        Ok(())
    })?;
    others.fill(2);
    // Their slots alternate.
    for page in 0..own.pages() {
        [&own, &others].iter().try_for_each(|it| it.advise_pages(page, 1, libc::MADV_PAGEOUT))?;
    }
    let _plugs = (swap_out(&own)?, swap_out(&others)?);
    let before = others.resident()?;
    ensure!(touched_in(&scene, || Ok(own.holds(1)))?);
    ensure!(others.resident()? <= before, "the other's pages were read ahead");
    Ok(())
}

#[test]
fn swapoff() -> Result<()> {
    guarded_by("swap", || {
        let (swap, scene, mapping) =
            (swap_on("/dev/ram0")?, Scene::paper()?, Mapping::anonymous(SIZE)?);
        let owner = Parked::new(&scene, || {
            mapping.fill(1);
            swap_out(&mapping)
        })?;
        drop(swap);
        let mut word = [0; 8];
        owner.memory()?.read_exact_at(&mut word, (mapping.address() + 9 * PAGE) as u64)?;
        ensure!(
            owner.frames(&mapping)?.len() == mapping.pages()
                && u64::from_ne_bytes(word) == 1 << 32 | 9
        );
        Ok(scene.outside(&owner.frames(&mapping)?))
    })
}

#[test]
fn ksm_merges_within_a_group_only() -> Result<()> {
    let _knobs = (
        Knob::set(&format!("{KSM}/sleep_millisecs"), "1")?,
        Knob::set(&format!("{KSM}/run"), "1")?,
    );
    let twins = || Ok([Mapping::filled(MIB, 7)?, Mapping::filled(MIB, 7)?]);
    let merge = |[a, b]: &[Mapping; 2]| {
        [a, b].iter().try_for_each(|twin| twin.advise(libc::MADV_MERGEABLE))?;
        eventually("the twins are merged", || Ok(a.present_frames()? == b.present_frames()?))
    };
    guarded_by("merge", || {
        let scene = Scene::new(Map::PAPER, &[6])?;
        let (strangers, own) = (twins()?, touched_in(&scene, twins)?);
        merge(&strangers)?;
        merge(&own)?;
        ensure!(own.iter().chain(&strangers).all(|mapping| mapping.holds(7)));
        Ok(scene.outside(&own[0].frames()?))
    })
}

#[test]
fn userfaultfd_copies() -> Result<()> {
    const FD: libc::c_int = 100;
    const API: libc::c_ulong = 0xc018_aa3f;
    const REGISTER: libc::c_ulong = 0xc020_aa00;
    const COPY: libc::c_ulong = 0xc028_aa03;
    guarded_by("fault", || {
        let (scene, mapping, source) =
            (Scene::paper()?, Mapping::anonymous(SIZE)?, Mapping::filled(SIZE, 3)?);
        // SAFETY: each ioctl gets the structure that it expects, and the range is this test's own.
        let owner = Parked::new(&scene, || unsafe {
            libc::dup2(checked(libc::syscall(libc::SYS_userfaultfd, 0))? as i32, FD);
            checked(libc::ioctl(FD, API, &mut [0xaa_usize, 0, 0]).into())?;
            Ok(checked(libc::ioctl(FD, REGISTER, &mut [mapping.address(), SIZE, 1, 0]).into())?)
        })?;
        // SAFETY: as above; the copy goes to the other process.
        unsafe {
            let process = checked(libc::syscall(libc::SYS_pidfd_open, owner.0.pid(), 0))?;
            let faults = checked(libc::syscall(libc::SYS_pidfd_getfd, process, FD, 0))? as i32;
            checked(
                libc::ioctl(faults, COPY, &mut [mapping.address(), source.address(), SIZE, 0, 0])
                    .into(),
            )?;
            libc::close(faults);
        }
        let mut word = [0; 8];
        owner.memory()?.read_exact_at(&mut word, (mapping.address() + PAGE) as u64)?;
        ensure!(u64::from_ne_bytes(word) == source.read(1));
        Ok(scene.outside(&owner.frames(&mapping)?))
    })
}

fn poked_by_a_debugger(mapping: Mapping) -> Result<usize> {
    let scene = Scene::paper()?;
    let owner = Parked::new(&scene, || Ok(()))?;
    let (sent, mut back) = (vec![5; SIZE], vec![0; SIZE]);
    owner.memory()?.write_all_at(&sent, mapping.address() as u64)?;
    owner.memory()?.read_exact_at(&mut back, mapping.address() as u64)?;
    ensure!(sent == back);
    Ok(scene.outside(&owner.frames(&mapping)?))
}

#[test]
fn faults_taken_by_a_debugger() -> Result<()> {
    guarded_by("fault", || poked_by_a_debugger(Mapping::anonymous(SIZE)?))
}

/// ramfs asks for its pages as the kernel does for its own.
#[test]
fn page_cache_that_is_not_movable() -> Result<()> {
    let _mounted =
        Cleanup::after("mkdir /tmp/ramfs; mount -t ramfs none /tmp/ramfs", "umount /tmp/ramfs")?;
    guarded_by("page_cache", || {
        let file = File::create_new("/tmp/ramfs/file")?;
        fs::remove_file("/tmp/ramfs/file")?;
        file.set_len(SIZE as u64)?;
        poked_by_a_debugger(Mapping::new(SIZE, libc::MAP_SHARED, Some(&file))?)
    })
}

#[test]
fn faults_taken_by_an_io_uring_worker() -> Result<()> {
    use io_uring::{opcode, squeue, types, IoUring};
    guarded_by("allocate", || {
        let (scene, mapping) = (Scene::paper()?, Mapping::anonymous(SIZE)?);
        fs::write("/tmp/source", vec![9; SIZE])?;
        let owner = Parked::new(&scene, || {
            let (mut ring, source) = (IoUring::new(1)?, File::open("/tmp/source")?);
            let read = opcode::Read::new(
                types::Fd(source.as_raw_fd()),
                mapping.address() as *mut u8,
                SIZE as u32,
            );
            // SAFETY: the file and the buffer outlive the wait below.
            unsafe { ring.submission().push(&read.build().flags(squeue::Flags::ASYNC))? };
            ring.submit_and_wait(1)?;
            ensure!(ring.completion().next().map(|done| done.result()) == Some(SIZE as i32));
            ensure!(mapping.read(mapping.pages() - 1) == u64::from_ne_bytes([9; 8]));
            Ok(())
        })?;
        Ok(scene.outside(&owner.frames(&mapping)?))
    })
}

#[test]
fn a_removed_groups_pages_are_its_parents_and_not_those_of_the_next_group_with_its_id() -> Result<()>
{
    let scene = Scene::paper()?;
    let middle = scene.child("middle", &[])?;
    let child = middle.child("child", &[("palloc.bins", "0")])?;
    let mapping = touched_in(&child, || Mapping::filled(MIB, 1))?;
    drop((child, middle));
    eventually("both are freed", || {
        Ok(Group::root().counter("cgroup.stat", "nr_dying_subsys_palloc")? == 0)
    })?;
    let stranger = |n: usize| Group::root().child(&format!("stranger{n}"), &[("palloc.bins", "9")]);
    let _strangers = (0..8).map(stranger).collect::<Result<Vec<_>>>()?;
    move_to_node_1(&mapping)?;
    assert_eq!((on_node_1(&mapping)?, scene.outside(&mapping.frames()?)), (mapping.pages(), 0));
    Ok(())
}
