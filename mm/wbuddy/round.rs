// SPDX-License-Identifier: GPL-2.0-only
//! The worker: it sleeps, samples and exchanges, and keeps the sampling within its share of a CPU.

use kernel::new_mutex;
use kernel::prelude::*;
use kernel::sync::Mutex;
use pagewright_core::GroupId;
use pagewright_sys::lazy::Once;

use crate::exchange::{Exchange, Trigger};
use crate::knobs::{SAMPLE_MS, SAMPLE_PAGES, SAMPLE_PERMILLE};
use crate::logic::Pace;
use crate::stat::Stat;
use crate::sys::{cpu_time, now, sleep, take_induced};
use crate::{groups, records, sampler};

const MILLISECOND: u64 = 1_000_000;
/// The period of the exchange while only a driver or root gives samples.
const UNSAMPLED_PERIOD: u64 = 1000 * MILLISECOND;

static EXCHANGE: Once<Mutex<Exchange>> = Once::new();

pub(crate) fn init() -> Result {
    EXCHANGE
        .set(new_mutex!(Exchange::default(), "wbuddy_round"))
        .map(drop)
}

/// One round. It returns the size of the sample, and the CPU time that the exchange took.
fn run(groups: &[GroupId], trigger: Trigger) -> Result<(u64, u64)> {
    let mut exchange = EXCHANGE.get().ok_or(ENODEV)?.lock();
    let written = if SAMPLE_MS.get() > 0 {
        sampler::collect(groups)
    } else {
        0
    };
    records::next_round();
    let start = cpu_time();
    let outcome = exchange.run(groups, trigger);
    let cost = cpu_time().saturating_sub(start);
    Stat::ExchangeNs.add(cost);
    Stat::Rounds.add(1);
    outcome.map(|()| (written, cost))
}

/// One round, now, in the current task.
pub(crate) fn run_now() -> Result {
    run(&groups::levelled()?, Trigger::SystemCall).map(drop)
}

/// Starts a sample afresh and sleeps through `window`. Unless a setting changed, this returns how
/// much longer it took to get the CPU back.
fn watch_for(window: u64, groups: &[GroupId]) -> Option<u64> {
    sampler::forget(groups);
    sampler::watch(true);
    let start = now();
    sleep(window).then(|| (now() - start).saturating_sub(window))
}

/// Runs rounds until a setting changes.
pub(crate) fn work() {
    let sample_period = u64::from(SAMPLE_MS.get()) * MILLISECOND;
    sampler::watch(sample_period > 0);
    if groups::stop_if_unused() {
        sleep(u64::MAX);
        return;
    }
    let period = if sample_period > 0 {
        sample_period
    } else {
        UNSAMPLED_PERIOD
    };
    let (mut pace, mut interval) = (Pace::default(), period);
    loop {
        let (start, window) = (cpu_time(), pace.window().filter(|_| sample_period > 0));
        sampler::watch(sample_period > 0 && window.is_none());
        if !sleep(interval.saturating_sub(window.unwrap_or(0))) {
            return;
        }
        // Without memory for the list, this round is skipped.
        let Ok(groups) = groups::levelled() else {
            continue;
        };
        if groups.is_empty() {
            return;
        }
        let Some(late) = window.map_or(Some(0), |window| watch_for(window, &groups)) else {
            return;
        };
        let Ok((written, exchange_cost)) = run(&groups, Trigger::Timer) else {
            continue;
        };
        pace.adapt(interval, late, written, SAMPLE_PAGES.get().into());
        let (permille, induced) = (SAMPLE_PERMILLE.get().into(), take_induced().cost());
        let spent = || {
            cpu_time()
                .saturating_sub(start)
                .saturating_sub(exchange_cost)
        };
        if sample_period > 0 && Pace::interval(period, spent(), permille) > period {
            sampler::quieten(&groups);
        }
        let cost = spent();
        Stat::SampleNs.add(cost);
        Stat::InducedNs.add(induced);
        interval = Pace::interval(period, cost.saturating_add(induced), permille);
    }
}
