// SPDX-License-Identifier: GPL-2.0-only
//! Each group's policy, and what it makes of the allocator's and compaction's calls.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pagewright::cgroup::inherited::InheritedSetting;
use pagewright_core::{GroupId, MigrateType, Order, Pfn};
use pagewright_sys::machine::now_ms;
use pagewright_sys::zone::{pageblock_order, ZoneLock};

use crate::logic::{decide, Action, Evacuation, FallbackRequest, Level, Policy, Usage};
use crate::stat::{count, record, Count};
use crate::sys::{self, page_states, wake_worker, FallbackHooks};
use crate::worker;
use crate::zones::{self, ZONES};

/// Each group's policy.
pub static POLICY: InheritedSetting = InheritedSetting::new(&Policy::WORDS, zones::prepare);

/// The kernel counts as growing for this long after a fallback of a policy that evacuates.
const GROWTH_MS: u64 = 1000;
static GROWING_UNTIL: AtomicU64 = AtomicU64::new(0);

fn policy_of(group: GroupId) -> Policy {
    Policy::ALL[POLICY.effective(group) % Policy::ALL.len()]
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
        if request.migratetype != MigrateType::Movable && policy.evacuates() {
            GROWING_UNTIL.store(now_ms().wrapping_add(GROWTH_MS), Relaxed);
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
        let skip = policy_of(group).spares_tainted_blocks(goal, pageblock_order())
            && Usage::has_kernel_page(pageblock_order(), page_states(pfn));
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
