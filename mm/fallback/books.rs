// SPDX-License-Identifier: GPL-2.0-only
//! Each zone's ledger: opening it while a policy is in use, and checking it.

use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright::policy::Follower;
use pagewright_core::fallback::{Label, Ledger, Policy, Tally};
use pagewright_core::{Kind, Pfn, Table};
use pagewright_sys::fallback::{block_order, label, relabel, set_active, Census};
use pagewright_sys::machine::{yield_cpu, CpusLocked};
use pagewright_sys::zone::{Blank, LockableZone, PerZone, Zone, ZoneLock};

pub(crate) struct Book {
    pub(crate) ledger: Ledger,
    /// The group whose claim has asked for a sweep of the kernel's blocks.
    pub(crate) sweep_for: Option<usize>,
}

struct Shelf(Option<KBox<Book>>);

impl Blank for Shelf {
    const BLANK: Shelf = Shelf(None);
}

static BOOKS: PerZone<Shelf> = PerZone::new();
/// A bit for each policy in use. The settings mutex guards it.
static IN_USE: AtomicU32 = AtomicU32::new(0);

pub(crate) fn get<'a>(zone: &'a ZoneLock<'_>) -> Option<&'a Book> {
    BOOKS.get(zone).0.as_deref()
}

#[inline(always)]
pub(crate) fn get_mut<'a>(zone: &'a mut ZoneLock<'_>) -> Option<&'a mut Book> {
    BOOKS.get_mut(zone).0.as_deref_mut()
}

/// Gives each zone the ledger that these policies need, or none. Nothing is changed on failure.
pub(crate) fn prepare(cpus: CpusLocked<'_>, policies: u32) -> Result {
    let active = policies & !(1 << Policy::Stock as u32) != 0;
    let ranks_clean = policies & 1 << Policy::Opbs as u32 != 0;
    let mut changes: Table<(LockableZone, Range<Pfn>, Option<KBox<Book>>)> = Table::new();
    for zone in Zone::all() {
        let span = if active { zone.span() } else { 0..0 };
        let fits = |book: &Book| book.ledger.is_for(&span, ranks_clean);
        if zone.lock(|lock| get(lock).map_or(span.is_empty(), fits)) {
            continue;
        }
        let open = || -> Result<KBox<Book>> {
            let ledger = Ledger::new(span.clone(), block_order(), ranks_clean)?;
            Ok(KBox::new(Book { ledger, sweep_for: None }, GFP_KERNEL)?)
        };
        let book = (!span.is_empty()).then(open).transpose()?;
        changes.push((zone, span, book))?;
    }

    IN_USE.store(policies, Relaxed);
    set_active(cpus, active);
    for (zone, span, book) in changes.iter_mut() {
        zone.lock(|lock| {
            if let Some((old, new)) = get_mut(lock).zip(book.as_deref_mut()) {
                new.ledger.take_over_queue(&mut old.ledger);
            }
            core::mem::swap(&mut BOOKS.get_mut(lock).0, book);
        });
        // From here the hooks report changes, so the lock is needed for only a block at a time.
        for block in blocks(span) {
            adopt(*zone, block);
            yield_cpu();
        }
    }
    Ok(())
}

fn blocks(span: &Range<Pfn>) -> impl Iterator<Item = Pfn> {
    let size = 1 << block_order();
    (span.start / size * size..span.end).step_by(size)
}

fn adopt(zone: LockableZone, block: Pfn) {
    let census = Census::of(block);
    zone.lock(|lock| {
        // Linux leaves blocks labelled movable that are mostly the kernel's, and compaction would
        // fill them.
        if census.kernel > census.user && label(block) == Label::User {
            relabel(lock, block, Kind::Unmovable);
        }
        let tally = recount(lock, block);
        // The label of a wholly free block says nothing about what will be in it.
        let is_free = census.user == 0 && census.kernel == 0 && tally == Tally::default();
        let label = if is_free { Label::Other } else { label(block) };
        if let Some(book) = get_mut(lock) {
            book.ledger.adopt(block, tally, label, census.kernel > 0);
        }
    });
}

/// Counts the free blocks inside a partly used pageblock.
fn recount(lock: &ZoneLock<'_>, block: Pfn) -> Tally {
    let (limit, mut tally, mut offset) = (block_order() % 16, Tally::default(), 0usize);
    while offset < 1 << limit {
        let order = lock.free_block_at(block.wrapping_add(offset)).map(|(order, _)| order);
        tally = order.filter(|&order| order < limit).map_or(tally, |order| tally.plus(order));
        offset = offset.wrapping_add(1 << (order.unwrap_or(0) % 16));
    }
    tally
}

/// Recounts every ledger. Returns how many there are, or a pageblock that is miscounted.
pub fn validate() -> Result<usize, Pfn> {
    let mut ledgers = 0;
    for zone in Zone::all().filter(|zone| zone.lock(|lock| get(lock).is_some())) {
        let is_right = |lock: &mut ZoneLock<'_>, block: Pfn| {
            let tally = recount(lock, block);
            get_mut(lock).map_or(true, |book| {
                book.ledger.settle();
                book.ledger.validate(block, tally, label(block))
            })
        };
        blocks(&zone.span())
            .find(|&block| !zone.lock(|lock| is_right(lock, block)))
            .map_or(Ok(()), Err)?;
        ledgers += 1;
    }
    Ok(ledgers)
}

/// Keeps the ledgers as long as their zones.
pub(crate) struct Hotplug;

impl Follower for Hotplug {
    fn memory_changed(&self, cpus: CpusLocked<'_>) -> Result {
        prepare(cpus, IN_USE.load(Relaxed))
    }
}
