// SPDX-License-Identifier: GPL-2.0-only
//! Cache colours, restricted mappings and the accessed-state call.
// boot: --memory 256M

mod open;

use std::fs::{self, File};
use std::io;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

const CACHE: Map = Map(&[&[12], &[13], &[14], &[15], &[16]]);
/// The highest eighth.
const RESTRICTED: [usize; 4] = [28, 29, 30, 31];
const SIZE: usize = 2 * MIB;

fn prepare() -> Result<()> {
    enable_thp()?;
    machine().set("cache_map", &CACHE.text())
}

fn restricted(len: usize, flags: libc::c_int) -> Result<Mapping> {
    prepare()?;
    let mapping = Mapping::new(len, flags | MAP_COLOR_RESTRICT, None)?;
    mapping.fill(1);
    Ok(mapping)
}

fn private() -> Result<Mapping> {
    restricted(SIZE, libc::MAP_PRIVATE)
}

/// Fails unless consecutive pages go round `colors`.
fn check_in_turn(frames: &[u64], colors: &[usize]) -> Result<()> {
    let found: Vec<usize> = frames.iter().map(|&frame| CACHE.bin(frame)).collect();
    let expected =
        colors.iter().cycle().skip(colors.iter().position(|&color| color == found[0]).unwrap_or(0));
    ensure!(found.iter().zip(expected).all(|(a, b)| a == b), "{found:?}");
    Ok(())
}

/// For each VMA in a mapping, whether smaps calls it restricted.
fn vm_flags(mapping: &Mapping) -> Result<Vec<bool>> {
    let (smaps, mut inside, mut flags) =
        (fs::read_to_string("/proc/self/smaps")?, false, Vec::new());
    for line in smaps.lines() {
        if let Some(Ok(start)) =
            line.split_once('-').map(|(start, _)| usize::from_str_radix(start, 16))
        {
            inside = (mapping.address()..mapping.address() + mapping.size()).contains(&start);
        } else if inside && line.starts_with("VmFlags:") {
            flags.push(line.contains(" cr "));
        }
    }
    Ok(flags)
}

#[test]
fn colours_and_bins_that_share_bits_both_hold() -> Result<()> {
    prepare()?;
    let scene = Scene::new(Map::PAPER, &[1, 5, 9, 13])?;
    assert_eq!(errno(scene.try_set("palloc.colors", "0,2-4")), libc::ENOSPC);
    assert_eq!(errno(scene.try_set("palloc.colors", "32")), libc::ERANGE);
    scene.set("palloc.colors", "0-9")?;
    let files = ["palloc.colors.effective", "palloc.colors.restricted"]
        .map(|file| scene.get(file).unwrap());
    assert_eq!(files, ["0-9", "9"]);
    in_child(&scene, || {
        let (open, narrow) =
            (Mapping::filled(SIZE, 1)?.frames()?, restricted(MIB, libc::MAP_PRIVATE)?.frames()?);
        ensure!(
            scene.outside(&open) + scene.outside(&narrow) + CACHE.outside(&open, &[1, 5, 9]) == 0
        );
        check_in_turn(&narrow, &[9])
    })
}

#[test]
fn an_unprivileged_mapping_goes_round_the_restricted_colours() -> Result<()> {
    prepare()?;
    let group = Group::root().child("test", &[("palloc.colors.restricted", "3,8,9")])?;
    let [flagged, shared] =
        [libc::MAP_PRIVATE, libc::MAP_SHARED].map(|flags| Mapping::new(SIZE, flags, None).unwrap());
    let user = Parked::new(&group, || {
        // SAFETY: the process has one thread, and the fixed mapping replaces this test's own.
        unsafe {
            let flags =
                libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED | MAP_COLOR_RESTRICT;
            ensure!(libc::setuid(1000) == 0);
            ensure!(
                libc::mmap(flagged.address() as *mut _, SIZE, libc::PROT_WRITE, flags, -1, 0)
                    != libc::MAP_FAILED
            );
        }
        shared.advise(MADV_COLOR_RESTRICT)?;
        (0..flagged.pages())
            .rev()
            .for_each(|page| [&flagged, &shared].iter().for_each(|m| m.write(page, 1)));
        Ok(())
    })?;
    [flagged, shared]
        .iter()
        .try_for_each(|mapping| check_in_turn(&user.frames(mapping)?, &[3, 8, 9]))
}

#[test]
fn the_mode_survives_refault_fork_and_copy_on_write() -> Result<()> {
    let mapping = private()?;
    mapping.advise(libc::MADV_DONTNEED)?;
    mapping.fill(2);
    let original = mapping.frames()?;
    check_in_turn(&original, &RESTRICTED)?;
    in_child(&Group::root(), || {
        mapping.fill(3);
        ensure!(mapping.frames()? != original && vm_flags(&mapping)? == [true]);
        check_in_turn(&mapping.frames()?, &RESTRICTED)
    })
}

#[test]
fn the_mode_survives_mprotect_and_mremap() -> Result<()> {
    let (mapping, grown) = (private()?, Mapping::anonymous(2 * SIZE)?);
    let (from, flags) =
        (mapping.address() as *mut libc::c_void, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
    // SAFETY: both ranges are this test's own, and the first is not used again.
    unsafe {
        ensure!(libc::mprotect(from, SIZE / 2, libc::PROT_READ) == 0);
        ensure!(libc::mprotect(from, SIZE, libc::PROT_READ | libc::PROT_WRITE) == 0);
        ensure!(libc::mremap(from, SIZE, 2 * SIZE, flags, grown.address()) != libc::MAP_FAILED);
    }
    std::mem::forget(mapping);
    grown.fill(2);
    check_in_turn(&grown.frames()?, &RESTRICTED)
}

#[test]
fn the_mode_survives_swap_and_swapoff() -> Result<()> {
    for flags in [libc::MAP_PRIVATE, libc::MAP_SHARED] {
        let swap = Cleanup::after("mkswap -q /dev/ram0; swapon /dev/ram0", "swapoff /dev/ram0")?;
        let (touched, left) = (restricted(SIZE, flags)?, restricted(SIZE, flags)?);
        let before = number_in("/proc/vmstat", "pswpin")?;
        [&touched, &left].iter().try_for_each(|mapping| mapping.advise(libc::MADV_PAGEOUT))?;
        ensure!(touched.holds(1));
        drop(swap);
        ensure!(left.holds(1) && number_in("/proc/vmstat", "pswpin")? - before > 800);
        [touched, left]
            .iter()
            .try_for_each(|mapping| check_in_turn(&mapping.frames()?, &RESTRICTED))?;
    }
    Ok(())
}

#[test]
fn the_mode_survives_compaction_and_collapse() -> Result<()> {
    guarded_by("compaction", || {
        let (mapping, holes) = (restricted(2 * SIZE, libc::MAP_PRIVATE)?, private()?);
        let before = mapping.frames()?;
        drop(holes);
        ensure!(mapping.advise(libc::MADV_COLLAPSE).is_err());
        fs::write("/proc/sys/vm/compact_memory", "1")?;
        ensure!(mapping.holds(1) && mapping.frames()? != before, "nothing moved");
        Ok(CACHE.outside(&mapping.frames()?, &RESTRICTED))
    })
}

#[test]
fn advice_switches_part_of_a_huge_page_and_back() -> Result<()> {
    prepare()?;
    let mapping = Mapping::filled(2 * SIZE, 1)?;
    mapping.advise_pages(0, 0, MADV_COLOR_RESTRICT)?;
    mapping.advise_pages(100, 700, MADV_COLOR_RESTRICT)?;
    assert_eq!(vm_flags(&mapping)?, [false, true, false]);
    check_in_turn(&mapping.frames()?[100..800], &RESTRICTED)?;
    mapping.advise(MADV_COLOR_OPEN)?;
    assert!(mapping.holds(1) && vm_flags(&mapping)? == [false]);
    check_in_turn(&mapping.frames()?[100..800], &(0..32).collect::<Vec<_>>())
}

#[test]
fn what_cannot_be_restricted_is_refused_whole() -> Result<()> {
    let file = File::open("/bin/sh")?;
    assert_eq!(
        errno(Mapping::new(PAGE, libc::MAP_PRIVATE | MAP_COLOR_RESTRICT, Some(&file))),
        libc::EINVAL
    );
    assert_eq!(
        errno(Mapping::new(SIZE, libc::MAP_PRIVATE | libc::MAP_HUGETLB | MAP_COLOR_RESTRICT, None)),
        libc::EINVAL
    );
    let mixed = Mapping::anonymous(2 * PAGE)?;
    let (second, fd) = (mixed.address() + PAGE, std::os::fd::AsRawFd::as_raw_fd(&file));
    // SAFETY: the page that is replaced is this test's own.
    unsafe {
        libc::mmap(
            second as *mut _,
            PAGE,
            libc::PROT_READ,
            libc::MAP_PRIVATE | libc::MAP_FIXED,
            fd,
            0,
        )
    };
    assert_eq!(
        (errno(mixed.advise(MADV_COLOR_RESTRICT)), vm_flags(&mixed)?),
        (libc::EINVAL, vec![false, false])
    );
    Ok(())
}

#[test]
fn full_restricted_colours_spill_within_the_group_and_kill_nobody() -> Result<()> {
    prepare()?;
    // It could bring a page back, and the counter does not go down.
    let _quiet = no_background_compaction()?;
    let group = Group::root().child("test", &[("palloc.colors", "0-7")])?;
    in_child(&group, || {
        let frames = restricted(12 * MIB, libc::MAP_PRIVATE)?.frames()?;
        let spilled = CACHE.outside(&frames, &[7]);
        ensure!(
            spilled > 0
                && spilled < frames.len() * 2 / 3
                && CACHE.outside(&frames, &[0, 1, 2, 3, 4, 5, 6, 7]) == 0
        );
        ensure!(group.counter("palloc.events", "restricted_spilled")? == spilled as u64);
        Ok(())
    })
}

const PRESENT: u8 = 1;
const ACCESSED: u8 = 2;

fn test_accessed(addresses: &[u64]) -> io::Result<Vec<u8>> {
    let mut states = vec![0xff; addresses.len()];
    // SAFETY: both arrays have the stated length.
    let result = unsafe {
        libc::prctl(0x5057_4143, addresses.as_ptr(), addresses.len(), states.as_mut_ptr(), 0usize)
    };
    if result == 0 {
        Ok(states)
    } else {
        Err(io::Error::last_os_error())
    }
}

#[test]
fn accessed_state_is_tested_and_cleared_with_the_tlb() -> Result<()> {
    in_child(&Group::root(), || {
        // SAFETY: this process has one thread.
        ensure!(unsafe { libc::setuid(1000) } == 0);
        let mapping = Mapping::anonymous(4 * PAGE)?;
        (0..3).for_each(|page| mapping.write(page, 1));
        let pages: Vec<u64> = (0..4)
            .map(|page| (mapping.address() + page * PAGE + 9) as u64)
            .chain([0, u64::MAX])
            .collect();
        let both = PRESENT | ACCESSED;
        assert_eq!(test_accessed(&pages)?, [both, both, both, 0, 0, 0]);
        for _ in 0..3 {
            mapping.write(2, mapping.read(0));
            assert_eq!(test_accessed(&pages)?, [both, PRESENT, both, 0, 0, 0]);
        }
        assert_eq!(errno(test_accessed(&[0; 4097])), libc::E2BIG);
        Ok(())
    })
}

/// `Referenced` in smaps counts what reclaim would find.
#[test]
fn reclaim_still_sees_an_access_that_was_cleared() -> Result<()> {
    let mapping = Mapping::filled(64 * PAGE, 1)?;
    let referenced = || -> Result<u64> {
        let smaps = fs::read_to_string("/proc/self/smaps")?;
        let own =
            smaps.split_once(&format!("{:x}-", mapping.address())).map_or("", |(_, rest)| rest);
        Ok(own
            .split_whitespace()
            .skip_while(|word| *word != "Referenced:")
            .nth(1)
            .unwrap_or_default()
            .parse()?)
    };
    let pages: Vec<u64> = (0..64).map(|page| (mapping.address() + page * PAGE) as u64).collect();
    // This empties the TLB, which clear_refs does not.
    test_accessed(&pages)?;
    fs::write("/proc/self/clear_refs", "1")?;
    assert_eq!(referenced()?, 0);
    assert!(mapping.holds(1) && test_accessed(&pages)? == [PRESENT | ACCESSED; 64]);
    assert_eq!(referenced()?, 256);
    Ok(())
}

#[test]
fn freed_pages_of_a_few_colours_do_not_crowd_the_next_mapping() -> Result<()> {
    pin_to_cpu(0)?;
    prepare()?;
    let narrow = Group::root().child("narrow", &[("palloc.colors", "28-31")])?;
    for by_group in [false, true] {
        drop(if by_group { touched_in(&narrow, || Mapping::filled(SIZE, 1))? } else { private()? });
        let frames = Mapping::filled(SIZE / 4, 1)?.frames()?;
        let outside = CACHE.outside(&frames, &RESTRICTED);
        ensure!(outside > frames.len() / 2, "only {outside} pages have other colours");
    }
    Ok(())
}
