// SPDX-License-Identifier: GPL-2.0-only
//! The making of a buffer: charge, place, take, zero. Each step is undone when its value is dropped.

use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use kernel::sync::Mutex;
use pagewright_core::{Order, PfnRange};
use pagewright_sys::machine::sleep_killable;
use pagewright_sys::zone::pageblock_order;

use crate::logic::{obtain, Failure, Lender, Pool, Request, Trouble};
use crate::pool::pool;
use crate::quota::Charge;
use crate::report::{self, Event};
use crate::sys::areas::Claim;
use crate::sys::heap::{Contents, Memory};

/// How much is taken back at once. Each step drains every CPU's lists, and keeps its pageblocks
/// from other users meanwhile.
const STEP: Order = Order(((32usize << 20) >> PAGE_SHIFT).ilog2());

struct Reservation {
    pool: &'static Mutex<Pool>,
    frames: PfnRange,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.pool.lock().release(self.frames);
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

    fn reserve(&self, request: &Request, avoid: &[PfnRange]) -> Result<Lease, Failure> {
        let frames = self.0.lock().reserve(request, avoid)?;
        let _reservation = Reservation {
            pool: self.0,
            frames,
        };
        Ok(Lease {
            claim: Claim::new(frames).map_err(|_| Failure::Size)?,
            _reservation,
        })
    }

    fn advance(&self, lease: &mut Lease) -> Result<bool, Trouble> {
        lease.claim.advance(STEP)
    }

    fn detour(&self) {
        report::count(Event::Detour);
    }

    fn pause(&self, milliseconds: u32) {
        sleep_killable(milliseconds);
    }
}

/// What a dma-buf or a driver owns.
pub(crate) struct Buffer {
    lease: Lease,
    _charge: Charge,
}

impl Buffer {
    fn new(
        pool: &'static Mutex<Pool>,
        request: &Request,
        contents: Contents,
    ) -> Result<Buffer, Failure> {
        if request.pages > pool.lock().longest_stretch(request.bounds) {
            return Err(Failure::Size);
        }
        let _charge = Charge::new(request.pages)?;
        let mut lease = obtain(&Kernel(pool), request, pageblock_order())?;
        if contents == Contents::Zeroed {
            lease.claim.zero().map_err(|_| Failure::Killed)?;
        }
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
    fn allocate(request: &Request, contents: Contents) -> Result<Buffer> {
        let pool = pool()?;
        Buffer::new(pool, request, contents)
            .map_err(|failure| report::refuse(pool, request, failure))
    }

    fn claim(&self) -> &Claim {
        &self.lease.claim
    }
}
