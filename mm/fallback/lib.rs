// SPDX-License-Identifier: GPL-2.0-only
//! `palloc.fallback`: which pageblock the kernel takes when it outgrows its own.
//!
//! Lock order: the engine's settings mutex, `zone->lock`. The worker takes only the second.

#![deny(unsafe_code)]

pub mod books;
mod worker;

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::c_str;
use kernel::prelude::*;
use pagewright::files::take_boot_parameters;
use pagewright::group::Group;
use pagewright::policy::{self, Choice, Counters};
use pagewright_core::fallback::{decide, Action, Evacuation, Label, Level, Need, Policy};
use pagewright_core::hierarchy::ROOT;
use pagewright_core::{Kind, Pfn};
use pagewright_sys::fallback::{block_order, start_worker, wake_worker, Census, FallbackHooks};
use pagewright_sys::files::{File, Place, Write};
use pagewright_sys::machine::now_ms;
use pagewright_sys::zone::ZoneLock;

module! {
    type: Fallback,
    name: "fallback",
    description: "Keeps the kernel's pages in few pageblocks",
    license: "GPL v2",
}

/// Each group's policy.
pub static POLICY: Choice = Choice::new(&Policy::WORDS, books::prepare);

/// The lines of `palloc.stat`. The first four count the kernel's fallbacks at each [`Level`].
#[derive(Clone, Copy)]
pub enum Count {
    /// Fallbacks of user pages into the kernel's blocks.
    User = Level::Critical as isize + 1,
    /// Partly used blocks that the kernel took over.
    Claims,
    /// Fallbacks that went to a block with kernel pages in it.
    Steered,
    /// Blocks that the worker went through.
    Evacuations,
    /// Pages that it moved.
    Evacuated,
    /// Blocks that compaction passed over.
    Skipped,
}

/// See [`Count`].
pub static COUNTS: Counters<10> = Counters::new([
    "fallback_low",
    "fallback_medium",
    "fallback_high",
    "fallback_critical",
    "fallback_user",
    "fallback_claims",
    "fallback_steered",
    "fallback_evacuations",
    "fallback_evacuated",
    "fallback_compaction_skipped",
]);

/// The kernel counts as growing for this long after a fallback of a policy that evacuates.
const GROWTH_MS: u64 = 1000;
static GROWING_UNTIL: AtomicU64 = AtomicU64::new(0);

static FILES: [File; 2] = [
    File::new(Place::Groups, c"fallback")
        .show(|group, out| POLICY.show(group, out))
        .store(|write| POLICY.store(write)),
    File::new(Place::Groups, c"fallback.effective")
        .show(|group, out| POLICY.show_effective(group, out)),
];

static DEBUG_FILES: [File; 1] =
    [File::new(Place::Debugfs, c"validate_fallback").show(|_, out| match books::validate() {
        Ok(zones) => Ok(writeln!(out, "ok {zones}")?),
        Err(pfn) => Ok(writeln!(out, "the pageblock at frame {pfn} is miscounted")?),
    })];

struct Fallback;

impl kernel::Module for Fallback {
    fn init(_: &'static ThisModule) -> Result<Self> {
        start_worker()?;
        policy::register(&POLICY)?;
        policy::register(&COUNTS)?;
        policy::register(&books::Hotplug)?;
        File::register(&FILES)?;
        File::register(if cfg!(CONFIG_DEBUG_VM) { &DEBUG_FILES } else { &[] })?;
        take_boot_parameters(&[c_str!("palloc.fallback")], |word| {
            POLICY.store(&Write::by_kernel(ROOT, word))
        });
        Ok(Fallback)
    }
}

fn policy_of(group: usize) -> Policy {
    Policy::ALL[POLICY.effective(group) % Policy::ALL.len()]
}

/// The root stands in for a group that has gone.
fn count(group: usize, key: usize, amount: usize) {
    COUNTS.add(Group::or_root(group).map_or(ROOT, Group::id), key, amount);
}

fn record(group: usize, need: &Need, level: Level, action: Action) {
    let (claimed, steered) = match action {
        Action::Stop => return,
        Action::Linux | Action::Steal => (false, false),
        Action::Borrow(_) => (false, true),
        Action::Claim { steered, .. } => (true, steered),
    };
    count(group, if need.kind == Kind::Movable { Count::User as usize } else { level as usize }, 1);
    if claimed {
        count(group, Count::Claims as usize, 1);
    }
    if steered {
        count(group, Count::Steered as usize, 1);
    }
}

pagewright_sys::export_fallback_hooks!(Fallback);

impl FallbackHooks for Fallback {
    #[inline(always)]
    fn added(zone: &mut ZoneLock<'_>, pfn: Pfn, order: usize, label: Label) {
        if let Some(book) = books::get_mut(zone) {
            book.ledger.add(pfn, order, label);
        }
    }

    #[inline(always)]
    fn removed(zone: &mut ZoneLock<'_>, pfn: Pfn, order: usize) {
        if let Some(book) = books::get_mut(zone) {
            book.ledger.remove(pfn, order);
        }
    }

    fn tainted(zone: &mut ZoneLock<'_>, pfn: Pfn) {
        if let Some(book) = books::get_mut(zone) {
            book.ledger.taint(pfn);
        }
    }

    fn decide(
        zone: &mut ZoneLock<'_>,
        group: usize,
        need: &Need,
    ) -> Option<(Policy, Level, Action)> {
        let policy = policy_of(group);
        books::get_mut(zone)?.ledger.settle();
        let lists = |kind: Kind, order: usize| zone.free_list(kind, order);
        let (level, action) = decide(&books::get(zone)?.ledger, policy, need, lists)?;
        record(group, need, level, action);
        if need.kind != Kind::Movable && policy.evacuates() {
            GROWING_UNTIL.store(now_ms().wrapping_add(GROWTH_MS), Relaxed);
        }

        if let Action::Claim { block, evacuation, .. } = action {
            let book = books::get_mut(zone)?;
            if evacuation == Evacuation::Now {
                book.ledger.enqueue(block, group as u16);
            }
            if evacuation != Evacuation::Never {
                if policy == Policy::Apbs {
                    let later = evacuation == Evacuation::Later;
                    book.ledger.postpone(later.then_some((block, group as u16)));
                    book.sweep_for = Some(group);
                }
                wake_worker();
            }
        }
        Some((policy, level, action))
    }

    fn skips(group: usize, pfn: Pfn, goal: Option<usize>) -> bool {
        let skip =
            policy_of(group).spares_tainted_blocks(goal, block_order()) && Census::is_tainted(pfn);
        if skip {
            count(group, Count::Skipped as usize, 1);
        }
        skip
    }

    /// While the kernel grows, evacuation frees each block as it is needed. Compaction would free
    /// others besides, into the very holes that the next claim wants.
    fn postpones() -> bool {
        now_ms() < GROWING_UNTIL.load(Relaxed)
    }

    fn work() {
        worker::run();
    }
}
