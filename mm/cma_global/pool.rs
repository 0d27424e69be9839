// SPDX-License-Identifier: GPL-2.0-only
//! The one pool of all the areas.

use kernel::new_mutex;
use kernel::prelude::*;
use kernel::sync::Mutex;
use pagewright_sys::lazy::Once;

use crate::logic::Pool;
use crate::sys::areas::{areas, HUGE_ORDER};

static POOL: Once<Mutex<Pool>> = Once::new();

pub(crate) fn init() -> Result {
    let pool = Pool::new(areas(), HUGE_ORDER)?;
    POOL.set(new_mutex!(pool)).map(drop)
}

pub(crate) fn pool() -> Result<&'static Mutex<Pool>> {
    POOL.get().ok_or(ENODEV)
}
