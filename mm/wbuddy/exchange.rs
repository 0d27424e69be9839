// SPDX-License-Identifier: GPL-2.0-only
//! The compulsory levelling: hot data moves to young frames, and cold data onto worn ones.
//!
//! Both go by way of free frames, with Linux's own migration. What is decided here is only whom to
//! try; each target is chosen, and the gap checked again, under the lock of the zone that has it.

use core::cmp::Reverse;

use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright::owner::{self, Owner};

use pagewright_core::pick::{Choice, Search};
use pagewright_core::{Filter, GroupId, Order, Pfn, PfnRange, Table};
use pagewright_sys::folio::{drain_lru_batches, Caller, Folio, FolioList, MoveGoal};

use pagewright_sys::machine::{cond_resched, now_ms};

use pagewright_sys::ranked;
use pagewright_sys::zone::{LockableZone, Zone, ZoneLock};

use crate::knobs::{EXCHANGE_PAGES, SAMPLE_MS, THRESHOLD};
use crate::stat::Stat;
use crate::suggestions::{self, Suggestion};
use crate::sys::{self, drain_this_cpu, task_token};
use crate::{groups, records, trees};

/// A page that is written only now and then may get this many thresholds ahead.
const PATIENCE: u32 = 4;
/// The order of the block that a round looks through for cold data.
const SWEEP: Order = Order(12);
/// What a split counts as against the rate limit, in pages.
const SPLIT_COST: isize = 16;
/// Pages are inaccessible while they move, so few go at once.
const BATCH: usize = 32;

/// The task that is migrating for the exchange, or 0.
static MOVER: AtomicUsize = AtomicUsize::new(0);
static TO_WORN: AtomicBool = AtomicBool::new(false);

/// Which frames a migration is after.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aim {
    Young,
    Worn,
}

/// What the current task is migrating for, if it is the exchange.
pub(crate) fn aim() -> Option<Aim> {
    let aim = || {
        if TO_WORN.load(Relaxed) {
            Aim::Worn
        } else {
            Aim::Young
        }
    };
    (MOVER.load(Relaxed) == task_token()).then(aim)
}

fn is_past(wear: u32, other: u32, thresholds: u32) -> bool {
    wear.saturating_sub(other) > THRESHOLD.get().saturating_mul(thresholds)
}

/// Where the folio at `from` goes, if this zone has frames that are far enough from its own.
pub(crate) fn target(
    zone: &ZoneLock<'_>,
    search: &Search<'_>,
    from: Pfn,
    aim: Aim,
) -> Option<Choice> {
    let order = search.request.order;
    let source = records::frame(from)?.block_count(order);
    let (choice, wear) = match (aim, order) {
        (Aim::Worn, Order::PAGE) => trees::most_worn(zone, search)?,
        _ => trees::least_worn(zone, search, trees::NO_SLACK)?,
    };
    let (more, less) = if aim == Aim::Young {
        (source, wear)
    } else {
        (wear, source)
    };
    is_past(more, less, 1).then_some(choice)
}

/// The least and the most wear of some free frames, if there are any.
type Extremes = Option<(u32, u32)>;

/// The free frames of each zone, as a page's placement sees them.
struct Pools {
    zones: Table<LockableZone>,
    /// Recent answers, for an owner and the start of a zone.
    known: [Option<(Owner, Pfn, Extremes)>; 8],
    next: usize,
}

impl Pools {
    fn new() -> Result<Pools> {
        let zones = Table::collect(
            Zone::all().filter(|&zone| !zone.span().is_empty() && ranked::has_zone(zone)),
        )?;
        Ok(Pools {
            zones,
            known: [None; 8],
            next: 0,
        })
    }

    /// Of the free frames that the page at `pfn` could have.
    fn extremes(&mut self, pfn: Pfn) -> Extremes {
        let zone = self.zones.iter().find(|zone| zone.span().contains(pfn))?;
        let (owner, start) = (owner::of(pfn), zone.span().start);
        if let Some(known) = self
            .known
            .iter()
            .flatten()
            .find(|k| k.0 == owner && k.1 == start)
        {
            return known.2;
        }
        let extremes = extremes(zone, owner);
        self.next = (self.next + 1) % self.known.len();
        self.known[self.next] = Some((owner, start, extremes));
        extremes
    }

    /// The next frames after `hand` that are all in one zone, and that zone.
    fn stretch(&self, hand: Pfn) -> Option<(PfnRange, LockableZone)> {
        let after = |hand: Pfn| {
            let zones = self.zones.iter().filter(|zone| zone.span().end > hand);
            let zone = zones.min_by_key(|zone| zone.span().start)?;
            let start = zone.span().start.max(hand);
            Some((
                start.until(zone.span().end.min((start + 1).align_up(SWEEP))),
                *zone,
            ))
        };
        after(hand).or_else(|| after(Pfn(0)))
    }
}

fn extremes(zone: &LockableZone, owner: Owner) -> Extremes {
    zone.lock(|lock| {
        let within = owner.placement(lock.rcu()).map(|placement| &**placement);
        trees::extremes(
            lock,
            Filter {
                within,
                avoid: None,
            },
        )
    })
}

/// What has started a round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trigger {
    Timer,
    SystemCall,
}

/// What lasts from one round's exchange to the next.
#[derive(Default)]
pub(crate) struct Exchange {
    /// The pages that may still move in this round. A large folio leaves a debt.
    credit: isize,
    /// Where the search for cold data goes on.
    hand: Pfn,
    /// Whether a hot page could not be had, perhaps for being in another CPU's LRU batch.
    hindered: bool,
    drained_ms: u64,
}

impl Exchange {
    /// Moves what the rate limit allows. A system call first waits for every CPU's batches.
    pub(crate) fn run(&mut self, groups: &[GroupId], trigger: Trigger) -> Result {
        let limit = EXCHANGE_PAGES.get() as isize;
        self.credit = (self.credit + limit).min(limit);
        let hot = suggestions::take()?;
        if self.credit <= 0 {
            return Ok(());
        }
        if trigger == Trigger::SystemCall || self.hindered && now_ms() >= self.drained_ms + 1000 {
            drain_lru_batches(Caller::SystemCall);
            (self.hindered, self.drained_ms) = (false, now_ms());
        }
        let mut pools = Pools::new()?;
        // Cold data keeps a share, or a full memory would run out of young frames for the hot.
        let share = self.credit / 4;
        self.credit -= share;
        self.move_hot(hot, &mut pools);
        self.credit += share;
        pools.known.fill(None);
        self.move_cold(groups, &mut pools);
        Ok(())
    }

    fn move_hot(&mut self, mut hot: Table<Suggestion>, pools: &mut Pools) {
        pagewright_core::sort_by(&mut hot, |suggestion| Reverse(suggestion.count));
        let mut hindered = false;
        let mut due = hot.iter().filter_map(
            |&Suggestion {
                 pfn,
                 count,
                 repeated,
             }| {
                if !is_past(
                    count,
                    pools.extremes(pfn)?.0,
                    if repeated { 1 } else { PATIENCE },
                ) {
                    return None;
                }
                let folio = Folio::at(pfn);
                hindered |= folio.is_none();
                folio
            },
        );
        let failed = self.migrate(Aim::Young, &mut due);
        self.hindered |= hindered || failed;
    }

    /// Cold data is worth a copy only if that frees a frame younger than any that is free.
    fn move_cold(&mut self, groups: &[GroupId], pools: &mut Pools) {
        let Some((stretch, zone)) = pools.stretch(self.hand) else {
            return;
        };
        let free = groups
            .iter()
            .filter_map(|&id| extremes(&zone, Owner::plain(id)));
        let bound = free
            .map(|(least, most)| least.min(most.saturating_sub(THRESHOLD.get())))
            .max();
        self.hand = stretch.end;
        let Some(bound @ 1..) = bound else { return };

        let mut frames = stretch.iter().zip(records::frames(stretch));
        let young = frames
            .by_ref()
            .filter(|(_, frame)| frame.count() < bound && frame.is_cold());
        let mut due = young.filter_map(|(pfn, frame)| {
            let folio = Folio::at(pfn).filter(|folio| folio.frames().start == pfn)?;
            owner::of(pfn)
                .group()
                .filter(|group| groups::is_on(group.id()))?;
            let (least, most) = pools
                .extremes(pfn)
                .filter(|&(least, _)| frame.count() < least)?;
            // A large folio cannot pick the most worn frames, so all that it could get must do.
            let target = if folio.order() == Order::PAGE {
                most
            } else {
                least
            };
            let is_cold = records::frames(folio.frames()).all(|frame| frame.is_cold());
            // Without the sampler, a memory controller sees every write.
            let is_seen = || SAMPLE_MS.get() == 0 || !sys::may_be_written_unseen(&folio);
            (is_cold && is_past(target, frame.block_count(folio.order()), 1) && is_seen())
                .then_some(folio)
        });
        self.migrate(Aim::Worn, &mut due);
        self.hand = frames.next().map_or(self.hand, |(pfn, _)| pfn);
    }

    /// Moves folios until the credit is spent, and tells whether any would not go.
    fn migrate(&mut self, aim: Aim, folios: &mut dyn Iterator<Item = Folio>) -> bool {
        let (mut tried, mut moved) = (0, 0);
        loop {
            let (held, done) = FolioList::with(|batch| {
                let held = self.fill(batch, aim, folios);
                TO_WORN.store(aim == Aim::Worn, Relaxed);
                MOVER.store(task_token(), Relaxed);
                let done = if held > 0 {
                    batch.migrate(Caller::Allocation, MoveGoal::Place)
                } else {
                    0
                };
                MOVER.store(0, Relaxed);
                (held, done)
            });
            if held == 0 {
                break;
            }
            (tried, moved) = (tried + held, moved + done);
            // Only a copy wears memory, but failures must not be free or a round has no end.
            self.credit += (held.saturating_sub(done) / 2) as isize;
            drain_this_cpu();
            cond_resched();
        }
        (if aim == Aim::Young {
            Stat::HotMoved
        } else {
            Stat::ColdMoved
        })
        .add(moved as u64);
        Stat::Stayed.add(tried.saturating_sub(moved) as u64);
        tried > moved
    }

    /// Isolates a batch of folios, and returns their number of pages.
    fn fill(
        &mut self,
        batch: &mut FolioList<'_>,
        aim: Aim,
        folios: &mut dyn Iterator<Item = Folio>,
    ) -> usize {
        let mut held = 0;
        while held < BATCH && self.credit > 0 {
            let Some(folio) = folios.next() else { break };
            let pages = folio.frames().len();
            if sys::is_held(&folio) {
                Stat::Held.add(pages as u64);
            } else if aim == Aim::Young && pages > 1 {
                // One dirty bit may stand for all of it. After a split, only the hot pages move.
                Stat::Split.add(sys::split(folio).into());
                self.credit -= SPLIT_COST;
            } else if batch.add(folio) {
                held += pages;
                self.credit -= pages as isize;
            }
        }
        held
    }
}
