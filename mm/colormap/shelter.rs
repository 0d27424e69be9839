// SPDX-License-Identifier: GPL-2.0-only
//! Sheltered processes, which keep out of the restricted colours only while those are in use.
//!
//! The engine places their new pages. Here the old ones are moved, so that a process needs no thread
//! to notice a polluter that starts after it.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright::cgroup::settings;
use pagewright::migrate::recolor;
use pagewright::pollution;
use pagewright_core::GroupId;
use pagewright_sys::cgroup::for_each_mm;
use pagewright_sys::folio::{drain_lru_batches, Caller};
use pagewright_sys::machine::{cond_resched, now_ms};

use crate::sys;

/// Anyone can start and end pollution at will, so the worker rests ten times as long as it ran.
const REST: u64 = 10;
const SHORTEST_DELAY_MS: u64 = 20;
const LONGEST_DELAY_MS: u64 = 10_000;
/// How often it comes back for processes whose address spaces were locked.
const RETRIES: u32 = 8;

static RESTS_UNTIL: AtomicU64 = AtomicU64::new(0);
static RETRIES_LEFT: AtomicU32 = AtomicU32::new(0);

pub(crate) fn init() -> Result {
    pollution::listen(|| {
        RETRIES_LEFT.store(RETRIES, Relaxed);
        queue();
    })
}

fn queue() {
    let rest = RESTS_UNTIL.load(Relaxed).saturating_sub(now_ms());
    sys::queue(
        sys::Work::Shelter,
        rest.clamp(SHORTEST_DELAY_MS, LONGEST_DELAY_MS) as u32,
    );
}

/// Sets whether the current process is sheltered.
pub(crate) fn set(on: bool) -> Result {
    sys::set_shelter(on, |mm| {
        if !on || !pollution::is_on() {
            return Ok(());
        }
        drain_lru_batches(Caller::Allocation);
        recolor::shelter(mm)
    })
}

/// Goes through all sheltered processes.
pub(crate) fn all() {
    let began = now_ms();
    let Ok(Ok(groups)) = settings::read(|settings| settings.subtree(GroupId::ROOT)) else {
        return;
    };
    drain_lru_batches(Caller::SystemCall);
    let mut is_done = true;
    for &group in groups.iter() {
        for_each_mm(group, |mm| {
            is_done &= !sys::has_shelter(mm) || recolor::shelter(mm).is_ok();
            cond_resched();
            pollution::is_on()
        });
    }
    let ended = now_ms();
    RESTS_UNTIL.store(ended + REST * (ended - began), Relaxed);
    if !is_done
        && RETRIES_LEFT
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
            .is_ok()
    {
        queue();
    }
}
