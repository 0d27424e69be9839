// SPDX-License-Identifier: GPL-2.0-only
//! When the sampler looks, and for how long.
//!
//! A dirty bit says that a page was written, not how often. If most pages are written at some time
//! in each period, all look equally hot. The sampler then watches for only the last part of the
//! period, which a page is the more likely to be written in the hotter it is.

/// Windows are not made shorter than this, in nanoseconds: a timer would not keep to them.
const SHORTEST: u64 = 20_000;

/// What the sampler makes others pay, and cannot time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Induced {
    /// Flushes of another CPU's TLB.
    pub shootdowns: u64,
    /// Faults on entries that it has write-protected, or cleaned where only a fault dirties one.
    pub faults: u64,
}

impl Induced {
    /// An interrupt with its refills of the TLB, and a fault that copies nothing, take about this.
    const SHOOTDOWN_NS: u64 = 2000;
    const FAULT_NS: u64 = 1000;

    /// About how many nanoseconds that comes to.
    pub fn cost(self) -> u64 {
        let shootdowns = self.shootdowns.saturating_mul(Induced::SHOOTDOWN_NS);
        shootdowns.saturating_add(self.faults.saturating_mul(Induced::FAULT_NS))
    }
}

/// See the module's description. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pace {
    window: Option<u64>,
}

impl Pace {
    /// For how long the next round watches, unless that is the whole period.
    pub fn window(&self) -> Option<u64> {
        self.window
    }

    /// Aims at `target` written pages a round, given that the last round found `written`.
    ///
    /// That round watched for `late` longer than it meant to. A busy CPU keeps the sampler waiting
    /// for milliseconds, and to blame the window for what was written meanwhile would narrow it
    /// until it missed hot pages too.
    pub fn adapt(&mut self, period: u64, late: u64, written: u64, target: u64) {
        let last = self.window.unwrap_or(period).min(period);
        let watched = last.saturating_add(late);
        let next = match written {
            // The number of pages grows more slowly than the window, hence the 2.
            _ if written > target => {
                last.min(watched.saturating_mul(target) / written.saturating_mul(2))
            }
            _ if written <= target / 2 => last.saturating_add(last / 2),
            _ => last,
        };
        self.window = Some(next.max(SHORTEST)).filter(|&window| window < period);
    }

    /// The time from one round to the next: `period`, or longer if a round that takes `cost` would
    /// otherwise use more than `permille` thousandths of a CPU.
    pub fn interval(period: u64, cost: u64, permille: u64) -> u64 {
        period.max(cost.saturating_mul(1000) / permille.max(1))
    }
}
