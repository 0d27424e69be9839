// SPDX-License-Identifier: GPL-2.0-only
//! Each group's policy, and what it makes of the allocator's and compaction's calls.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright::cgroup::inherited::InheritedSetting;
use pagewright_core::{GroupId, MigrateType, Order, Pfn};
use pagewright_sys::machine::{now_ms, CpusLocked};
use pagewright_sys::zone::{pageblock_order, ZoneLock};

use crate::logic::{
    decide, rescan, Action, Evacuation, FallbackRequest, Level, Policy, Rescan, Scan, Usage,
};
use crate::stat::{count, record, Count};
use crate::sys::{self, page_states, wake_worker, FallbackHooks};
use crate::zones::{self, ZONES};
use crate::{census, worker};

/// Each group's policy.
pub static POLICY: InheritedSetting = InheritedSetting::new(&Policy::WORDS, prepare);

fn prepare(cpus: CpusLocked<'_>, policies: u32) -> Result {
    if zones::prepare(cpus, policies)? & 1 << Policy::Apbs as u32 != 0 {
        census::whole();
    }
    Ok(())
}

/// The kernel counts as growing for this long after a fallback of a policy that evacuates.
const GROWTH_MS: u64 = 1000;
static GROWING_UNTIL: AtomicU64 = AtomicU64::new(0);

/// Anyone can fault for a huge page, so such faults drain the per-CPU lists no more often than this.
const DRAIN_MS: u64 = 100;
static NEXT_DRAIN: AtomicU64 = AtomicU64::new(0);

fn policy_of(group: GroupId) -> Policy {
    Policy::ALL[POLICY.effective(group) % Policy::ALL.len()]
}

fn wants_huge_page(group: GroupId, goal: Order) -> bool {
    policy_of(group).evacuates() && goal >= pageblock_order()
}

struct Hooks;

sys::export_hooks!(Hooks);

impl FallbackHooks for Hooks {
    fn tainted(zone: &mut ZoneLock<'_>, pfn: Pfn) {
        if let Some(state) = ZONES.get_mut(zone) {
            state.ledger.taint(pfn);
        }
    }

    fn decide(
        zone: &mut ZoneLock<'_>,
        group: GroupId,
        request: &FallbackRequest,
    ) -> Option<(Policy, Level, Action)> {
        let policy = policy_of(group);
        ZONES.get_mut(zone)?.ledger.settle();
        let lists = |migratetype: MigrateType, order: Order| zone.free_list(migratetype, order);
        let (level, action) = decide(&ZONES.get(zone)?.ledger, policy, request, lists)?;
        record(group, request, level, action);
        if policy.heals() && level != Level::Low {
            census::ask();
        }
        if request.migratetype != MigrateType::Movable && policy.evacuates() {
            GROWING_UNTIL.store(now_ms().wrapping_add(GROWTH_MS), Relaxed);
        }

        if policy.heals() && request.migratetype != MigrateType::Movable && action.taints() {
            ZONES.get_mut(zone)?.reserve_for = Some((group, request.migratetype));
            wake_worker();
        }
        if let Action::Claim {
            block, evacuation, ..
        } = action
        {
            let state = ZONES.get_mut(zone)?;
            if evacuation == Evacuation::Now {
                state.ledger.enqueue(block, group);
            }
            if evacuation != Evacuation::Never {
                if policy == Policy::Apbs {
                    let later = evacuation == Evacuation::Later;
                    state.ledger.postpone(later.then_some((block, group)));
                    state.sweep_for = Some(group);
                }
                wake_worker();
            }
        }
        Some((policy, level, action))
    }

    fn skips(group: GroupId, pfn: Pfn, goal: Option<Order>) -> bool {
        let policy = policy_of(group);
        let skip = policy.spares_tainted_blocks(goal, pageblock_order())
            && Usage::has_kernel_page(pageblock_order(), page_states(pfn));
        if skip {
            count(group, Count::Skipped as usize, 1);
        }
        if skip && policy.heals() {
            census::ask();
        }
        skip
    }

    /// While the kernel grows, evacuation frees each block as it is needed. Compaction would free
    /// others besides, into the very holes that the next claim wants.
    fn postpones() -> bool {
        now_ms() < GROWING_UNTIL.load(Relaxed)
    }

    /// A transparent huge page that could not be had a moment ago says little about what a request
    /// that may also reclaim can have now.
    fn insists(group: GroupId, goal: Order, tries_hard: bool) -> bool {
        tries_hard && wants_huge_page(group, goal)
    }

    /// Evacuation moves pages into holes all over the zone. Once those are freed, a per-CPU list can
    /// have a page of nearly every block, and compaction can move none of them.
    fn drains(group: GroupId, goal: Order, tries_hard: bool) -> bool {
        let now = now_ms();
        let is_due = |next: u64| (now >= next).then_some(now.wrapping_add(DRAIN_MS));
        wants_huge_page(group, goal)
            && (tries_hard || NEXT_DRAIN.fetch_update(Relaxed, Relaxed, is_due).is_ok())
    }

    fn rescan(group: GroupId, goal: Order, scan: Scan) -> Option<Rescan> {
        rescan(scan).filter(|_| wants_huge_page(group, goal))
    }

    fn work() {
        worker::run();
        census::round();
    }
}
