// SPDX-License-Identifier: GPL-2.0-only
//! The owner record of each swap slot.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::{Class, Shared, Table};
use pagewright_sys::machine::cond_resched;
use pagewright_sys::rcu::{self, Prepared, Rcu};
use pagewright_sys::scope::{SwapSlot, SWAP_AREAS};

use super::{Owner, COLORING, ID, ID_BITS};

/// Above the tag and the colouring, a slot's record has a class.
const CLASS_SHIFT: u32 = ID_BITS + 2;
const LEAF: usize = 1 << 15;

/// For each slot, the owner and above it the class of the page that was swapped out. It is cut into
/// leaves, since one allocation could not cover a large area.
type Slots = Shared<Table<Table<AtomicU32>>>;

static SWAP: [Rcu<Slots>; SWAP_AREAS] = [const { Rcu::new() }; SWAP_AREAS];

pub(crate) fn resize_swap(area: usize, slots: usize) -> Result {
    let mut leaves = Table::new();
    for first in (0..slots).step_by(LEAF) {
        leaves.push(Table::build(LEAF.min(slots - first), |_| {
            AtomicU32::new(0)
        })?)?;
        cond_resched();
    }
    let records = (slots > 0).then(|| Prepared::new(pagewright_core::share(leaves)?));
    SWAP.get(area).ok_or(EINVAL)?.publish(records.transpose()?);
    Ok(())
}

fn with_slot<R>(slot: SwapSlot, body: impl FnOnce(&AtomicU32) -> R) -> Option<R> {
    let (leaf, offset) = (slot.offset / LEAF, slot.offset % LEAF);
    rcu::read(|rcu| {
        SWAP.get(slot.area)?
            .get(rcu)?
            .get(leaf)?
            .get(offset)
            .map(body)
    })
}

pub(crate) fn of_slot(slot: SwapSlot) -> (Owner, Class) {
    let record = with_slot(slot, |record| record.load(Relaxed)).unwrap_or(0);
    (
        Owner::recorded(record),
        Class((record >> CLASS_SHIFT) as u16),
    )
}

pub(crate) fn set_slot(slot: SwapSlot, owner: Owner, class: Class) {
    with_slot(slot, |record| {
        record.store(u32::from(class.0) << CLASS_SHIFT | owner.record(), Relaxed)
    });
}

/// See [`super::rewrite`].
pub(super) fn rewrite(new: impl Fn(u32) -> Option<u32>) {
    for area in SWAP
        .iter()
        .filter_map(|area| rcu::read(|rcu| area.get(rcu).cloned()))
    {
        for part in area.iter() {
            for record in part.iter() {
                let change = |old: u32| Some(old & !(ID | COLORING) | new(old & (ID | COLORING))?);
                let _ = record.fetch_update(Relaxed, Relaxed, change);
            }
            cond_resched();
        }
    }
}
