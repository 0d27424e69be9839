// SPDX-License-Identifier: GPL-2.0-only
//! Maps and groups that last for one case, and a judge of addresses that shares no code with them.

use kernel::prelude::*;
use pagewright::cgroup::files::store_list;
use pagewright::cgroup::map_files::store_map;
use pagewright::cgroup::{lifetime, settings};
use pagewright::indexes;
use pagewright_core::{Dimension, GroupId, Map, Order, Pair, Table};
use pagewright_sys::check;
use pagewright_sys::files::Write;
use pagewright_sys::gfp::Gfp;
use pagewright_sys::kunit::Outcome;
use pagewright_sys::request::Pages;
use pagewright_sys::scope::on_behalf_of;

/// The parity of these address bits of the first page.
pub(crate) fn parity(pages: &Pages, bits: &[usize]) -> usize {
    bits.iter().fold(0, |sum, bit| {
        sum ^ (pages.pfn().0 << kernel::page::PAGE_SHIFT) >> bit & 1
    })
}

/// Fails unless there are indexes, and they match the free lists.
pub(crate) fn check_indexes() -> Outcome {
    let result = indexes::validate();
    check!(matches!(result, Ok(1..)), "validation gave {result:?}");
    Ok(())
}

/// Puts the earlier maps back when it is dropped.
pub(crate) struct Maps(Pair<Map>);

impl Maps {
    pub(crate) fn set(banks: &str, cache: &str) -> Outcome<Maps> {
        let before = Maps(settings::read(|settings| settings.layout().maps().clone())?);
        store_map(cache.as_bytes(), Dimension::Color)?;
        store_map(banks.as_bytes(), Dimension::Bin)?;
        Ok(before)
    }
}

impl Drop for Maps {
    fn drop(&mut self) {
        for dimension in Dimension::BOTH {
            let _ = pagewright::cgroup::maps::set_map(dimension, self.0[dimension].clone());
        }
    }
}

/// A child of the root that has no cgroup, with an id that no cgroup will have during the tests.
pub(crate) struct TestGroup(pub(crate) GroupId);

impl TestGroup {
    pub(crate) fn new(number: usize, bins: &str, colors: &str) -> Outcome<TestGroup> {
        let id = GroupId((GroupId::LIMIT / 64 + number) as u32);
        lifetime::add_group(id, GroupId::ROOT)?;
        let group = TestGroup(id);
        let write = |text: &'_ str, dimension: Dimension, field| {
            store_list(
                &Write::by_kernel(group.0, text.as_bytes()),
                dimension,
                field,
            )
        };
        write(bins, Dimension::Bin, |config| {
            &mut config.frames[Dimension::Bin]
        })?;
        write(colors, Dimension::Color, |config| {
            &mut config.frames[Dimension::Color]
        })?;
        Ok(group)
    }

    pub(crate) fn try_allocate(&self, gfp: Gfp, order: Order) -> Option<Pages> {
        on_behalf_of(self.0, || Pages::allocate(gfp, order))
    }

    pub(crate) fn allocate(&self, gfp: Gfp, order: Order, count: usize) -> Outcome<Table<Pages>> {
        let mut pages = Table::new();
        for _ in 0..count {
            pages.push(self.try_allocate(gfp, order).ok_or(ENOMEM)?)?;
        }
        Ok(pages)
    }
}

impl Drop for TestGroup {
    fn drop(&mut self) {
        lifetime::remove_group(self.0);
        lifetime::forget_group(self.0);
    }
}
