// SPDX-License-Identifier: GPL-2.0-only
//! Gets lent pages back for a buffer, going round those that are busy.

use pagewright_core::{Order, PfnRange, Table};

use super::{Failure, Request};

/// How often every place is tried. Most busy pages are so only for the length of some I/O.
const ROUNDS: u32 = 5;
/// After this many detours in a round, a busy page rules out its whole block. That bounds a round.
const EXACT_DETOURS: usize = 64;

/// Why a step of taking pages failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// These frames, of which some are in the lease, could not be emptied.
    Busy(PfnRange),
    /// The caller was killed.
    Killed,
    /// The machine has no memory to move the borrowers to, so another place would do no better.
    Memory,
}

/// What [`obtain`] needs of the kernel.
pub trait Lender {
    /// A place in the pool, with those of its pages that have been taken. Dropping it returns both.
    type Lease;

    /// As [`super::Pool::reserve`].
    fn reserve(&self, request: &Request, avoid: &[PfnRange]) -> Result<Self::Lease, Failure>;

    /// Takes some more of the lease's pages, and tells whether it now has them all.
    fn advance(&self, lease: &mut Self::Lease) -> Result<bool, Trouble>;

    /// Is told that a place was given up.
    fn detour(&self);

    /// Sleeps.
    fn pause(&self, milliseconds: u32);
}

/// A complete lease for `request`. After a failure nothing is held. `block` is a pageblock's order.
pub fn obtain<L: Lender>(lender: &L, request: &Request, block: Order) -> Result<L::Lease, Failure> {
    for round in 0..ROUNDS {
        if round > 0 {
            lender.pause(5 << round);
        }
        match try_each_place(lender, request, block, round) {
            Err(Failure::Busy) => {}
            result => return result,
        }
    }
    Err(Failure::Busy)
}

fn try_each_place<L: Lender>(
    lender: &L,
    request: &Request,
    block: Order,
    retries: u32,
) -> Result<L::Lease, Failure> {
    let mut avoid = Table::new();
    loop {
        let mut lease = lender.reserve(request, &avoid)?;
        let mut busy = match fill(lender, &mut lease, retries) {
            Ok(()) => return Ok(lease),
            Err(Trouble::Killed) => return Err(Failure::Killed),
            Err(Trouble::Memory) => return Err(Failure::Memory),
            Err(Trouble::Busy(frames)) => frames,
        };
        lender.detour();
        if avoid.len() >= EXACT_DETOURS {
            busy = busy.start.align_down(block).until(busy.end.align_up(block));
        }
        let at = avoid.partition_point(|earlier| earlier.start < busy.start);
        avoid.push(busy).map_err(|_| Failure::Memory)?;
        avoid[at..].rotate_right(1);
    }
}

/// Gives each step `retries` more tries.
fn fill<L: Lender>(lender: &L, lease: &mut L::Lease, retries: u32) -> Result<(), Trouble> {
    let mut left = retries;
    loop {
        match lender.advance(lease) {
            Ok(true) => return Ok(()),
            Ok(false) => left = retries,
            Err(Trouble::Busy(_)) if left > 0 => left -= 1,
            Err(trouble) => return Err(trouble),
        }
    }
}
