// SPDX-License-Identifier: GPL-2.0-only
//! The making of a buffer: charge, place, take, zero. Each step is undone when its value is dropped.

use core::ops::Range;

use kernel::new_mutex;
use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use kernel::sync::Mutex;
use pagewright_core::cma::{obtain, Failure, Lender, Pool, Trouble};
use pagewright_core::Pfn;
use pagewright_sys::cma_areas::{areas, block_pages, Claim, HUGE_PAGES};
use pagewright_sys::cma_heap::Memory;
use pagewright_sys::lazy::Once;
use pagewright_sys::machine::nap;

use crate::quota::Charge;
use crate::report::{self, Event};

/// How much is taken back at once. Each step drains every CPU's lists, and keeps its pageblocks
/// from other users meanwhile.
const STEP: usize = (32 << 20) >> PAGE_SHIFT;

static POOL: Once<Mutex<Pool>> = Once::new();

pub(crate) fn init() -> Result {
    let pool = Pool::new(areas(), HUGE_PAGES)?;
    POOL.set(new_mutex!(pool)).map(drop)
}

pub(crate) fn pool() -> Result<&'static Mutex<Pool>> {
    POOL.get().ok_or(ENODEV)
}

struct Reservation {
    pool: &'static Mutex<Pool>,
    frames: Range<Pfn>,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.pool.lock().release(self.frames.clone());
    }
}

/// The pages go back first, so that the next buffer in this place does not find them busy.
struct Lease {
    claim: Claim,
    _reservation: Reservation,
}

struct Kernel(&'static Mutex<Pool>);

impl Lender for Kernel {
    type Lease = Lease;

    fn reserve(&self, pages: usize, avoid: &[Range<Pfn>]) -> Result<Lease, Failure> {
        let frames = self.0.lock().reserve(pages, avoid)?;
        let _reservation = Reservation { pool: self.0, frames: frames.clone() };
        Ok(Lease { claim: Claim::new(frames).map_err(|_| Failure::Size)?, _reservation })
    }

    fn advance(&self, lease: &mut Lease) -> Result<bool, Trouble> {
        lease.claim.advance(STEP)
    }

    fn detour(&self) {
        report::count(Event::Detour);
    }

    fn pause(&self, milliseconds: u32) {
        nap(milliseconds);
    }
}

/// What a dma-buf owns.
pub(crate) struct Buffer {
    lease: Lease,
    _charge: Charge,
}

impl Buffer {
    fn new(pool: &'static Mutex<Pool>, pages: usize) -> Result<Buffer, Failure> {
        if pages > pool.lock().longest_stretch() {
            return Err(Failure::Size);
        }
        let _charge = Charge::new(pages)?;
        let mut lease = obtain(&Kernel(pool), pages, block_pages())?;
        lease.claim.zero().map_err(|_| Failure::Killed)?;
        report::count(Event::Allocated);
        Ok(Buffer { lease, _charge })
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        report::count(Event::Freed);
    }
}

impl Memory for Buffer {
    fn allocate(pages: usize) -> Result<Buffer> {
        let pool = pool()?;
        Buffer::new(pool, pages).map_err(|failure| report::refuse(pool, pages, failure))
    }

    fn claim(&self) -> &Claim {
        &self.lease.claim
    }
}
