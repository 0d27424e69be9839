// SPDX-License-Identifier: GPL-2.0-only
//! Beside a mapping that keeps to some colours, huge pages are as available as beside a plain one.

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::*;

const THP: &str = "/sys/kernel/mm/transparent_hugepage";
const WANTED: usize = 96 * MIB;

fn huge_kib(process: &Parked) -> Result<u64> {
    number_in(&format!("/proc/{}/smaps_rollup", process.0.pid()), "AnonHugePages:")
}

fn prepare() -> Result<Knob> {
    machine().set("cache_map", &WIDE.text())?;
    enable_thp()?;
    sh("echo 3 >/proc/sys/vm/drop_caches; echo 1 >/proc/sys/vm/compact_memory")?;
    // It would make good what a fault did not get.
    Knob::set(&format!("{THP}/khugepaged/defrag"), "0")
}

/// Checks that `measure` gives 95% as much beside what `hold` makes with `flags` as without those.
fn check<T>(
    flags: libc::c_int,
    hold: impl Fn(libc::c_int) -> Result<T>,
    measure: impl Fn() -> Result<u64>,
) -> Result<()> {
    let beside = |flags| {
        let _quiet = prepare()?;
        let _holder = user(&Group::root(), || hold(flags))?;
        measure()
    };
    let (plain, colored) = (beside(0)?, beside(flags)?);
    ensure!(
        plain > 0 && colored * 100 >= plain * 95,
        "{colored}, and {plain} beside a plain mapping"
    );
    Ok(())
}

/// Touches one page in each round of the spread colours, so that all get the same colour.
fn strided(flags: libc::c_int) -> Result<Mapping> {
    let mapping =
        Mapping::new(200 * 224 * PAGE, libc::MAP_PRIVATE | libc::MAP_NORESERVE | flags, None)?;
    taint::small_pages(&mapping)?;
    (0..mapping.pages()).step_by(224).for_each(|page| mapping.write(page, 1));
    Ok(mapping)
}

/// What a new process gets from faults that do not compact, as by default they do not.
fn from_faults() -> Result<u64> {
    huge_kib(&Parked::new(&Group::root(), || Ok(Mapping::filled(WANTED, 1)?))?)
}

#[test]
fn those_that_a_neighbour_has_stay_whole() -> Result<()> {
    let _quiet = prepare()?;
    let neighbour = Parked::new(&Group::root(), || Ok(Mapping::filled(WANTED, 1)?))?;
    let before = huge_kib(&neighbour)?;
    let _holder = user(&Group::root(), || filled(HELD, MAP_COLOR_RESTRICT))?;
    ensure!(
        before > 0 && huge_kib(&neighbour)? >= before,
        "{} of {before} KiB",
        huge_kib(&neighbour)?
    );
    Ok(())
}

#[test]
fn hugetlb_gets_as_many() -> Result<()> {
    check(MAP_COLOR_RESTRICT, |flags| filled(HELD, flags), huge_pages_obtainable)?;
    check(MAP_COLOR_SPREAD, strided, huge_pages_obtainable)
}

#[test]
fn faults_get_as_many() -> Result<()> {
    check(MAP_COLOR_RESTRICT, |flags| filled(HELD, flags), from_faults)?;
    check(MAP_COLOR_SPREAD, strided, from_faults)
}

#[test]
fn a_long_term_pin_spoils_no_more_of_them() -> Result<()> {
    // A ring is torn down some time after its process has gone, and counts against the user until then.
    sh(&format!("prlimit --pid {} --memlock=unlimited", std::process::id()))?;
    for touches_first in [true, false] {
        let pinned = |flags| {
            let mapping = Mapping::new(6 * MIB, libc::MAP_PRIVATE | flags, None)?;
            taint::small_pages(&mapping)?;
            if touches_first {
                mapping.fill(1);
            }
            let pin = Pin::new(&mapping)?;
            ensure!(mapping.holds(1) || !touches_first);
            Ok((pin, mapping))
        };
        check(MAP_COLOR_RESTRICT, pinned, huge_pages_obtainable)?;
    }
    Ok(())
}
