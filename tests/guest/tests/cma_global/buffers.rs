// SPDX-License-Identifier: GPL-2.0-only
//! A buffer's mappings, life and privacy.

use std::io::ErrorKind;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::*;

fn faults() -> i64 {
    // SAFETY: zeros are a valid `rusage`, which outlives the call.
    unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage.ru_minflt
    }
}

#[test]
fn a_fault_maps_2_mib_wherever_the_buffer_starts() -> Result<()> {
    let buffers = [7 * MIB, 7 * MIB + PAGE, 16 * MIB].map(DmaBuf::new);
    for (buffer, huge_pages) in buffers.into_iter().zip([3, 3, 8]).rev() {
        let mapping = buffer?.map()?;
        let before = faults();
        mapping.fill(1);
        // The test's own code may fault too.
        let taken = faults() - before;
        ensure!((huge_pages..huge_pages + 3).contains(&taken), "{taken} faults");
    }
    Ok(())
}

#[test]
fn every_kind_of_mapping_shows_the_same_pages() -> Result<()> {
    let buffer = DmaBuf::new(6 * MIB)?;
    let whole = buffer.map()?;
    whole.fill(3);
    let part = Mapping::shared(&buffer.0, 5 * PAGE, 5 * MIB)?;
    ensure!((0..part.pages()).all(|page| part.read(page) == whole.read(page + 5)));
    let small_pages = buffer.map()?;
    small_pages.advise(libc::MADV_NOHUGEPAGE)?;
    ensure!(small_pages.holds(3));
    Child::spawn(|| {
        whole.fill(4);
        Ok(())
    })?
    .join()?;
    // SAFETY: the page is in the mapping. This splits a huge page.
    ensure!(unsafe { libc::mprotect((whole.address() + PAGE) as _, PAGE, libc::PROT_READ) } == 0);
    ensure!(whole.holds(4));

    ensure!(errno(Mapping::shared(&buffer.0, PAGE, 6 * MIB)) == libc::EINVAL);
    ensure!(errno(Mapping::new(MIB, libc::MAP_PRIVATE, Some(&buffer.0))) == libc::EINVAL);
    Ok(())
}

#[test]
fn borrowers_keep_their_data_and_the_buffer_shows_none_of_it() -> Result<()> {
    let borrower = borrower()?;
    // Small buffers start in the middle of the borrower's huge pages.
    let small: Vec<_> = (0..3).map(|_| DmaBuf::new(3 * PAGE)).collect::<Result<_, _>>()?;
    ensure!(small[2].physical_address()? >= AREAS.end - (4 << 20));
    let mapping = DmaBuf::new(24 * MIB)?.map()?;
    ensure!((0..mapping.pages()).all(|page| mapping.read(page) == 0));
    mapping.fill(1);
    ensure!(borrower.holds(7));
    Ok(())
}

#[test]
fn zero_and_huge_lengths_are_refused() -> Result<()> {
    let before = stat("failed_size")?;
    ensure!(
        errno(DmaBuf::new(0)) == libc::EINVAL && errno(DmaBuf::new(usize::MAX)) == libc::EINVAL
    );
    for len in [ALL + 1, 1 << 32, (1 << 44) + PAGE, 1 << 63, usize::MAX - PAGE] {
        ensure!(errno(DmaBuf::new(len)) == libc::ENOMEM, "{len}");
    }
    ensure!(last_error().contains("more than 131072 KiB") && stat("failed_size")? == before + 5);
    check_nothing_leaked()
}

#[test]
fn a_full_heap_is_told_from_a_fragmented_one_and_drawn() -> Result<()> {
    let (first, _second) = (DmaBuf::new(16 * MIB)?, DmaBuf::new(8 * MIB)?);
    drop(first);
    ensure!(stat("free")? == 120 << 20 && stat("largest_run")? == 104 << 20);
    for (mib, key, cause) in
        [(121, "failed_full", "only 122880"), (105, "failed_fragmented", "106496")]
    {
        let before = stat(key)?;
        ensure!(errno(DmaBuf::new(mib * MIB)) == libc::ENOMEM);
        ensure!(stat(key)? == before + 1 && last_error().contains(cause));
    }
    let text = sh("pagectl cma")?;
    let half = format!("8.0 MiB  {}{}\n", "#".repeat(16), ".".repeat(16));
    ensure!(text.contains(&half) && text.contains("largest run 104.0 MiB"), "{text}");
    let json: serde_json::Value = serde_json::from_str(&sh("pagectl --json cma")?)?;
    ensure!(json["areas"][1]["used_bytes"] == 8 << 20 && json["mode"] == "lend", "{json}");
    Ok(())
}

#[test]
fn an_ordinary_user_gets_neither_the_heap_nor_an_address() -> Result<()> {
    let heap = DmaBuf::heap("cma_global")?;
    Child::spawn(|| {
        give_up_root()?;
        ensure!(DmaBuf::new(PAGE).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied));
        ensure!(errno(DmaBuf::from_heap(&heap, PAGE)?.physical_address()) == libc::EPERM);
        Ok(())
    })?
    .join()?;
    let other = DmaBuf::from_heap(&DmaBuf::heap("system")?, PAGE)?;
    ensure!(errno(other.physical_address()) == libc::ENOTTY);
    Ok(())
}

#[test]
fn a_kill_in_the_middle_of_an_allocation_leaks_nothing() -> Result<()> {
    let goal = stat("failed_killed")? + 3;
    eventually("three kills fall inside an allocation", || {
        let child = Child::spawn(|| loop {
            DmaBuf::new(ALL)?;
        })?;
        eventually("it starts", || Ok(stat("free")? == 0))?;
        drop(child);
        Ok(stat("failed_killed")? == goal)
    })?;
    check_nothing_leaked()
}
