// SPDX-License-Identifier: GPL-2.0-only
//! `wear/stat`.

use core::fmt;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::prelude::*;

/// What `wear/stat` counts.
#[derive(Clone, Copy)]
pub(crate) enum Stat {
    Rounds,
    Sampled,
    Reported,
    HotMoved,
    ColdMoved,
    Split,
    Held,
    Stayed,
    SampleNs,
    ExchangeNs,
    InducedNs,
}

const STAT_KEYS: [(&str, Stat); 11] = [
    ("rounds", Stat::Rounds),
    ("sampled", Stat::Sampled),
    ("reported", Stat::Reported),
    ("hot_moved", Stat::HotMoved),
    ("cold_moved", Stat::ColdMoved),
    ("split", Stat::Split),
    ("held", Stat::Held),
    ("stayed", Stat::Stayed),
    ("sample_ns", Stat::SampleNs),
    ("exchange_ns", Stat::ExchangeNs),
    ("induced_ns", Stat::InducedNs),
];

static STATS: [AtomicU64; STAT_KEYS.len()] = [const { AtomicU64::new(0) }; STAT_KEYS.len()];

impl Stat {
    pub(crate) fn add(self, amount: u64) {
        STATS[self as usize].fetch_add(amount, Relaxed);
    }
}

pub(crate) fn show(out: &mut dyn fmt::Write) -> Result {
    let line = |(key, stat)| writeln!(out, "{key} {}", STATS[stat as usize].load(Relaxed));
    Ok(STAT_KEYS.into_iter().try_for_each(line)?)
}
