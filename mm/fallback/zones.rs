// SPDX-License-Identifier: GPL-2.0-only
//! Each zone's ledger: opening it while a policy is in use, and checking it.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright::cgroup::observer::GroupObserver;
use pagewright::mirror::{Mirror, Mirrors};
use pagewright_core::{GroupId, ListType, MigrateType, Order, Pfn, PfnRange};
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::zone::{pageblock_order, LockableZone, Zone, ZoneLock};

use crate::logic::{Label, Ledger, Policy, Tally, Usage};
use crate::sys::{page_states, pageblock_type, relabel, set_active};

pub(crate) struct ZoneState {
    pub(crate) ledger: Ledger,
    /// The group whose claim has asked for a sweep of the kernel's blocks.
    pub(crate) sweep_for: Option<GroupId>,
    /// The request that had to taint a clean block, as no tainted one had room.
    pub(crate) reserve_for: Option<(GroupId, MigrateType)>,
}

pub(crate) static ZONES: Mirrors<ZoneState> = Mirrors::new();
/// A bit for each policy in use. The settings mutex guards it.
static IN_USE: AtomicU32 = AtomicU32::new(0);

impl Mirror for ZoneState {
    #[inline(always)]
    fn block_added(&mut self, list: ListType, order: Order, pfn: Pfn) {
        self.ledger.add(pfn, order, list.into());
    }

    #[inline(always)]
    fn block_removed(&mut self, _: ListType, order: Order, pfn: Pfn) {
        self.ledger.remove(pfn, order);
    }

    fn take_over(&mut self, old: &mut ZoneState) {
        self.ledger.take_over_queue(&mut old.ledger);
    }

    fn adopt(_: &Mirrors<ZoneState>, zone: LockableZone, frames: PfnRange) {
        frames
            .blocks(pageblock_order())
            .for_each(|block| adopt(zone, block));
    }
}

/// Gives each zone the ledger that these policies need, or none, and returns those of them that
/// were not in use. Nothing is changed on failure.
pub(crate) fn prepare(cpus: CpusLocked<'_>, policies: u32) -> Result<u32> {
    let needs_ledgers = |policies: u32| policies & !(1 << Policy::Stock as u32) != 0;
    if needs_ledgers(policies) {
        // A new ledger has to hear of steals from the start.
        set_active(cpus, true);
        let ranks_free = policies & 1 << Policy::Opbs as u32 != 0;
        let outcome = ZONES.replace(cpus, |zone, coverage| {
            let fits = |state: &ZoneState| state.ledger.is_for(coverage.span(), ranks_free);
            if zone.lock(|lock| ZONES.get(lock).is_some_and(fits)) {
                return Ok(None);
            }
            let ledger = Ledger::new(coverage.span(), pageblock_order(), ranks_free)?;
            Ok(Some(ZoneState {
                ledger,
                sweep_for: None,
                reserve_for: None,
            }))
        });
        outcome.inspect_err(|_| set_active(cpus, needs_ledgers(IN_USE.load(Relaxed))))?;
    } else {
        set_active(cpus, false);
        ZONES.clear(cpus);
    }
    Ok(policies & !IN_USE.swap(policies, Relaxed))
}

/// The label of the pageblock around a frame.
pub fn label(pfn: Pfn) -> Label {
    pageblock_type(pfn).into()
}

/// What the pageblock around a frame held a moment ago. This reads each of its page structs, so it
/// is not for use under a zone's lock.
pub(crate) fn usage(pfn: Pfn) -> Usage {
    Usage::count(pageblock_order(), page_states(pfn))
}

fn adopt(zone: LockableZone, block: Pfn) {
    let usage = usage(block);
    zone.lock(|lock| {
        // Linux leaves blocks labelled movable that are mostly the kernel's, and compaction would
        // fill them.
        if usage.kernel > usage.user && label(block) == Label::User {
            relabel(lock, block, MigrateType::Unmovable);
        }
        let tally = recount(lock, block);
        // The label of a wholly free block says nothing about what will be in it.
        let is_free = usage == Usage::default() && tally == Tally::default();
        let label = if is_free { Label::Other } else { label(block) };
        if let Some(state) = ZONES.get_mut(lock) {
            state
                .ledger
                .adopt(block, tally, label, usage.kernel, zone.span());
        }
    });
}

/// Counts the free blocks inside a partly used pageblock.
fn recount(lock: &ZoneLock<'_>, block: Pfn) -> Tally {
    let (limit, mut tally, mut pfn) = (pageblock_order(), Tally::default(), block);
    while block.block(limit).contains(pfn) {
        let order = lock.free_block_at(pfn).map(|(order, _)| order);
        tally = order
            .filter(|&order| order < limit)
            .map_or(tally, |order| tally.plus(order));
        pfn = pfn + order.map_or(1, Order::pages);
    }
    tally
}

/// Recounts every ledger. Returns how many there are, or a pageblock that is miscounted.
pub fn validate() -> Result<usize, Pfn> {
    let mut ledgers = 0;
    for zone in Zone::all().filter(|zone| zone.lock(|lock| ZONES.get(lock).is_some())) {
        let is_right = |lock: &mut ZoneLock<'_>, block: Pfn| {
            let tally = recount(lock, block);
            ZONES.get_mut(lock).map_or(true, |state| {
                state.ledger.settle();
                state.ledger.validate(block, tally, label(block))
            })
        };
        let mut blocks = zone.span().blocks(pageblock_order());
        blocks
            .find(|&block| !zone.lock(|lock| is_right(lock, block)))
            .map_or(Ok(()), Err)?;
        ledgers += 1;
    }
    Ok(ledgers)
}

/// Keeps the ledgers as long as their zones.
pub(crate) struct MemoryObserver;

impl GroupObserver for MemoryObserver {
    fn coverage_grew(&self, cpus: CpusLocked<'_>) -> Result {
        prepare(cpus, IN_USE.load(Relaxed)).map(drop)
    }

    fn memory_came(&self, zone: LockableZone, frames: PfnRange) {
        if zone.lock(|lock| ZONES.get(lock).is_some()) {
            ZONES.adopt(zone, frames.intersection(zone.span()));
        }
    }
}
