// SPDX-License-Identifier: GPL-2.0-only
//! The heap as a driver meets it, and claims against the live allocator. These need a boot with
//! `cma_global=4x32M`, in lend mode.

extern crate cma_global as policy;

use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use pagewright_core::{Pfn, PfnRange};
use pagewright_sys::kunit::Outcome;
use pagewright_sys::zone::pageblock_order;
use pagewright_sys::{check, kunit_suite};
use policy::logic::Trouble;
use policy::sys::areas::{areas, Claim};
use policy::sys::heap::test_import;

fn all_areas() -> Outcome<PfnRange> {
    check!(areas().count() >= 4, "boot with cma_global=4x32M");
    Ok(areas()
        .reduce(|all, next| all.start.until(next.end))
        .ok_or(ENODEV)?)
}

fn a_device_sees_one_range_across_the_areas() -> Outcome {
    let all = all_areas()?;
    let seen = test_import(all.len() << PAGE_SHIFT)?;
    check!(
        seen.address == (all.start.0 << PAGE_SHIFT) as u64,
        "{:#x}",
        seen.address
    );
    check!(seen.bytes == (all.len() << PAGE_SHIFT) as u64 && seen.kernel_address == seen.address);
    Ok(())
}

fn the_next_owner_gets_the_same_pages_zeroed() -> Outcome {
    let len = all_areas()?.len() << PAGE_SHIFT;
    let (first, second) = (test_import(len)?, test_import(len)?);
    check!(first.address == second.address && first.zeroed && second.zeroed);
    Ok(())
}

fn a_claim_outside_the_areas_is_refused() -> Outcome {
    let PfnRange { start, end } = all_areas()?;
    for frames in [
        start - 1..start + 1,
        end - 1..end + 1,
        start..start,
        Pfn(0)..Pfn(1),
    ] {
        check!(
            Claim::new(frames.start.until(frames.end)).is_err(),
            "{frames:?}"
        );
    }
    Ok(())
}

/// Pages that a scanner has a passing hold on get more tries.
fn fill(claim: &mut Claim) -> Result<(), Trouble> {
    let mut last = Ok(false);
    for _ in 0..128 {
        last = claim.advance(pageblock_order());
    }
    last.map(drop)
}

fn a_claim_names_the_busy_page_and_gives_back_the_rest() -> Outcome {
    let all = all_areas()?;
    let obstacle = (all.start + 3 * pageblock_order().pages() - 36).run_of(1);
    let mut blocker = Claim::new(obstacle)?;
    check!(fill(&mut blocker).is_ok());

    let mut claim = Claim::new(all)?;
    let result = fill(&mut claim);
    check!(result == Err(Trouble::Busy(obstacle)), "{result:?}");
    check!(claim.taken() == all.start.run_of(2 * pageblock_order().pages()));
    drop((claim, blocker));

    let mut again = Claim::new(all)?;
    check!(fill(&mut again).is_ok() && again.taken() == all);
    Ok(())
}

kunit_suite! {
    "pagewright_cma_global":
    a_device_sees_one_range_across_the_areas,
    the_next_owner_gets_the_same_pages_zeroed,
    a_claim_outside_the_areas_is_refused,
    a_claim_names_the_busy_page_and_gives_back_the_rest,
}
