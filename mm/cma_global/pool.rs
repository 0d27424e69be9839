// SPDX-License-Identifier: GPL-2.0-only
//! The one pool of all the areas.

use kernel::new_mutex;
use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use kernel::sync::Mutex;
use pagewright_core::{Order, Pfn};
use pagewright_sys::lazy::Once;
use pagewright_sys::zone::pageblock_order;

use crate::logic::{Pool, Sizes};
use crate::sys::areas::{areas, node_of, HUGE_ORDER, MOST_ALIGNED};

static POOL: Once<Mutex<Pool>> = Once::new();

pub(crate) fn init() -> Result {
    let small = Order(((2usize << 20) >> PAGE_SHIFT).ilog2());
    let sizes = Sizes {
        small,
        huge: HUGE_ORDER,
        most_aligned: MOST_ALIGNED,
    };
    let part = |first: Pfn| (node_of(first).unwrap_or(0), first.block(pageblock_order()));
    let parts = areas()
        .flat_map(|area| area.blocks(pageblock_order()))
        .map(part);
    let pool = Pool::new(parts, sizes)?;
    POOL.set(new_mutex!(pool)).map(drop)
}

pub(crate) fn pool() -> Result<&'static Mutex<Pool>> {
    POOL.get().ok_or(ENODEV)
}
