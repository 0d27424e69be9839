// SPDX-License-Identifier: GPL-2.0-only
//! Linux 7's allocation and free for callers that may wait for no lock.

use kernel::prelude::*;
use pagewright::cgroup::settings;
use pagewright_core::{Order, Table};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::kunit::Outcome;
use pagewright_sys::request::Pages;
use pagewright_sys::{check, kunit_suite};

use crate::fixture::{check_indexes, parity, Maps, TestGroup};

const PAGES: usize = 500;

fn they_keep_out_of_exclusive_bins_and_give_those_back() -> Outcome {
    let _maps = Maps::set("16", "")?;
    let private = TestGroup::new(0, "1", "")?;
    settings::change_config(private.0, true, |config, _| {
        config.exclusive = true;
        Ok(())
    })?;
    let mut inside = Table::build(PAGES, |_| private.try_allocate(Gfp::KERNEL, Order::PAGE))?;
    for page in inside.iter_mut() {
        let page = page.take().ok_or(ENOMEM)?;
        check!(parity(&page, &[16]) == 1);
        page.free_nolock();
    }
    // Had those gone to Linux's per-CPU lists, they would be the first to come back.
    let attempts = (0..100 * PAGES).filter_map(|_| Pages::allocate_nolock());
    let others = Table::collect(attempts.take(4 * PAGES))?;
    check!(others.len() == 4 * PAGES);
    check!(others.iter().all(|page| parity(page, &[16]) == 0));
    check_indexes()
}

kunit_suite! {
    "pagewright_nolock":
    they_keep_out_of_exclusive_bins_and_give_those_back,
}
