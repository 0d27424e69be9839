// SPDX-License-Identifier: GPL-2.0-only
//! What direct compaction does for a huge page when a synchronous scan has not made one.

/// A synchronous scan whose scanners have met.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scan {
    /// The request has `__GFP_RETRY_MAYFAIL`, as one for hugetlb does.
    pub tries_hard: bool,
    /// The scanners began at the two ends of the zone.
    pub whole_zone: bool,
    /// The scan had Linux's highest priority.
    pub last_resort: bool,
}

/// A second scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rescan {
    /// At the same priority, from the two ends of the zone.
    WholeZone,
    /// At Linux's highest priority.
    LastResort,
}

/// The migration scanner passes over tainted blocks, and so meets the other one sooner. Linux would
/// take that for a failure, and defer the requests that follow.
pub fn rescan(scan: Scan) -> Option<Rescan> {
    if scan.tries_hard && !scan.last_resort {
        Some(Rescan::LastResort)
    } else {
        (!scan.whole_zone).then_some(Rescan::WholeZone)
    }
}
