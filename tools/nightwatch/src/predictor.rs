// SPDX-License-Identifier: GPL-2.0-only
//! Chooses the heap for each request that the fast path did not take, and keeps the ledger in step.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use crate::context::Chunk;
use crate::ledger::Ledger;
use crate::runtime::{self, with_ledger, SIZES};
use crate::settings::Cache;
use crate::sizes::{Class, Entry};
use crate::stack::Trace;
use crate::thread::{self, Busy};
use crate::{heap, monitor, os, Mapping, LARGE};

/// Where a request goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Plan {
    /// To the open heap, unrecorded.
    Plain,
    /// To the restricted heap, unrecorded.
    Packed,
    /// To whole pages, with a record.
    Tracked { context: usize, mapping: Mapping },
}

impl Plan {
    pub fn mapping(self) -> Mapping {
        match self {
            Plan::Plain => Mapping::Open,
            Plan::Packed => Mapping::Restricted,
            Plan::Tracked { mapping, .. } => mapping,
        }
    }
}

/// A block with any of these address bits set is plain. Tracked chunks start a page; packed ones
/// start anywhere, so this is 0 once there may be any.
pub static PLAIN_BITS: AtomicUsize = AtomicUsize::new(0xfff);
/// How many tracked chunks there are with each hash. Written under the lock.
static TRACKED: [AtomicU32; 4096] = [const { AtomicU32::new(0) }; 4096];

fn tracked_like(address: usize) -> &'static AtomicU32 {
    &TRACKED[((address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 52) as usize]
}

#[inline(always)]
pub fn is_surely_plain(address: usize) -> bool {
    address & PLAIN_BITS.load(Relaxed) != 0
}

pub fn may_be_tracked(address: usize) -> bool {
    address & 0xfff == 0
        && tracked_like(address).load(Relaxed) != 0
        && !thread::with(|thread| thread.is_busy())
}

/// Plans a request whose charge has been refunded.
#[inline(always)]
pub fn plan(size: usize) -> Plan {
    let (cache, sample) = thread::with(|thread| {
        if runtime::is_off() {
            thread.allow_all();
        }
        if runtime::is_off() || thread.is_busy() {
            return (None, false);
        }
        let cache = runtime::cache();
        let interval = cache.map_or(LARGE, Cache::sample_interval);
        let sample = size >= LARGE || thread.count(size, interval, SIZES.is_in_use());
        (cache.or_else(|| sample.then(|| runtime::warm_up(size.max(LARGE)))?), sample)
    });
    let Some(cache) = cache else { return Plan::Plain };
    let class = Class::of(size);
    let sample = sample && !SIZES.is_skipped(class);
    match if sample { Entry::Mixed } else { SIZES.get(class) } {
        Entry::Open => Plan::Plain,
        Entry::Restricted => Plan::Packed,
        Entry::Mixed => plan_by_context(class, sample, cache),
    }
}

#[inline(never)]
fn plan_by_context(class: Class, sample: bool, cache: Cache) -> Plan {
    let _errno = os::KeepErrno::new();
    let decide = |ledger: &mut Ledger, context, unwound| {
        if !sample {
            ledger.count_lookup(class, unwound);
        }
        match ledger.predict(context) {
            mapping if sample => Plan::Tracked { context, mapping },
            Mapping::Restricted => Plan::Packed,
            Mapping::Open => Plan::Plain,
        }
    };
    let anchor = 0;
    let known = with_ledger(|ledger| {
        let context = match ledger.is_worth_tracing(class, cache) {
            true => ledger.recent.find(&anchor, |(known, _)| known == class)?.1,
            false => ledger.context(class, None),
        };
        Some(decide(ledger, context, false))
    });
    if let Some(plan) = known {
        return plan;
    }
    // The unwinder may take the dynamic loader's lock, whose holder may be waiting for ours.
    let _busy = Busy::enter();
    let trace = Trace::unwind(&anchor);
    with_ledger(|ledger| {
        let context = ledger.context(class, Some(trace.stack()));
        ledger.recent.remember(trace, (class, context));
        decide(ledger, context, true)
    })
}

/// Readies the restricted heap for what a verdict of polluter may lead to. Under the lock.
pub fn expect_restricted(class: Class) {
    heap::TRACKED.create();
    if class.is_small() {
        PLAIN_BITS.store(0, Relaxed);
        heap::PACKED.create();
    }
}

/// Records a chunk, and starts the monitor if it now has work.
pub fn track(address: usize, len: usize, context: usize, home: Mapping) {
    let Some(cache) = runtime::cache() else { return };
    let _errno = os::KeepErrno::new();
    let start_monitor = with_ledger(|ledger| {
        // There is an old record if a fork handler freed the chunk while the lock was held.
        forget(ledger, address, cache);
        let small = ledger.contexts[context].class.is_small();
        let weight = if small { cache.sample_interval() } else { len };
        ledger.insert(address, Chunk::new(context, len, weight, home), cache);
        tracked_like(address).fetch_add(1, Relaxed);
        let start = !ledger.has_monitor && ledger.to_watch(cache).next().is_some();
        ledger.has_monitor |= start;
        start
    });
    if start_monitor && !monitor::start() {
        with_ledger(|ledger| ledger.has_monitor = false);
    }
}

fn forget(ledger: &mut Ledger, address: usize, cache: Cache) -> Option<Chunk> {
    let chunk = ledger.remove(address, cache)?;
    tracked_like(address).fetch_sub(1, Relaxed);
    Some(chunk)
}

/// Takes out a block's record, if it has one that is `wanted`. The monitor then leaves it alone.
pub fn untrack(address: usize, wanted: impl Fn(&Chunk) -> bool) -> Option<Chunk> {
    let cache = runtime::cache().filter(|_| may_be_tracked(address))?;
    let _errno = os::KeepErrno::new();
    with_ledger(|ledger| {
        ledger.get(address).filter(|chunk| wanted(chunk))?;
        forget(ledger, address, cache)
    })
}
