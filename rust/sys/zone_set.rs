// SPDX-License-Identifier: GPL-2.0-only
//! The zones that can serve a request.

use core::iter::successors;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::{array, fmt};

use pagewright_core::bitmap::ones;
use pagewright_core::{GroupId, Pfn, PfnRange};

use crate::c;
use crate::machine::{cond_resched, GEOMETRY};
use crate::zone::{LockableZone, Zone, ZoneId, ZonePages};

const WORDS: usize = c::PAGEWRIGHT_NODE_WORDS as usize;

/// The zones of some nodes, up to a highest type. It prints as its nodes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ZoneSet {
    nodes: [usize; WORDS],
    highest: usize,
    cma: bool,
}

impl ZoneSet {
    /// # Safety
    ///
    /// `fill` initialises what it is given.
    pub(crate) unsafe fn filled_by(fill: impl FnOnce(*mut c::pagewright_zones)) -> ZoneSet {
        let mut zones = MaybeUninit::uninit();
        fill(zones.as_mut_ptr());
        // SAFETY: by this function's requirements.
        let c::pagewright_zones {
            nodes,
            highest,
            cma,
        } = unsafe { zones.assume_init() };
        ZoneSet {
            nodes,
            highest: highest as usize,
            cma,
        }
    }

    /// Those that the group's cpuset lets its user pages have.
    pub fn of_group(group: GroupId) -> ZoneSet {
        // SAFETY: the helper looks the id up, and fills in every member.
        unsafe { ZoneSet::filled_by(|zones| c::pagewright_group_zones(group.0, zones)) }
    }

    pub(crate) fn to_raw(self) -> c::pagewright_zones {
        c::pagewright_zones {
            nodes: self.nodes,
            highest: self.highest as u32,
            cma: self.cma,
        }
    }

    /// Whether their CMA areas may be used.
    pub fn has_cma(&self) -> bool {
        self.cma
    }

    /// The nodes.
    pub fn nodes(&self) -> impl Iterator<Item = usize> + '_ {
        let words = self.nodes.iter().enumerate();
        words.flat_map(|(i, &word)| ones(word as u64).map(move |bit| i * 64 + bit))
    }

    /// The zones that are not empty.
    pub fn iter(&self) -> impl Iterator<Item = LockableZone> + '_ {
        self.nodes()
            .flat_map(|node| (0..=self.highest).map(move |kind| ZoneId::new(node, kind)))
            .filter_map(Zone::with_id)
            .filter(|zone| !zone.span().is_empty())
    }

    /// The zones' frames from `start` on, a window at a time. This may sleep between windows.
    fn windows_from(&self, start: Pfn) -> impl Iterator<Item = PfnRange> + '_ {
        let from = |pfn: Pfn| {
            let spans = self
                .iter()
                .map(|zone| zone.span())
                .filter(|span| span.end > pfn);
            let first = spans.map(|span| span.start.max(pfn)).min()?;
            Some(first.until(first.align_down(GEOMETRY.max_order) + GEOMETRY.max_order.pages()))
        };
        successors(from(start), move |window| from(window.end)).inspect(|_| cond_resched())
    }

    /// The same, once round from `start` and back to it.
    pub fn windows(&self, start: Pfn) -> impl Iterator<Item = PfnRange> + '_ {
        let before = self
            .windows_from(Pfn(0))
            .map(move |window| window.intersection(Pfn(0).until(start)));
        self.windows_from(start)
            .chain(before.take_while(|window| !window.is_empty()))
    }

    /// A zone's counts, as they are for such a request.
    pub fn pages(&self, zone: LockableZone) -> ZonePages {
        zone.pages_for(self.highest)
    }

    /// A number that two different sets are unlikely to share.
    pub fn fingerprint(&self) -> u16 {
        let mix = |hash: usize, word: &usize| {
            (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        (self.nodes.iter().chain([&self.limits()]).fold(0, mix) >> 48) as u16
    }

    fn limits(&self) -> usize {
        self.highest << 1 | usize::from(self.cma)
    }
}

impl fmt::Display for ZoneSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut nodes = self.nodes().enumerate();
        nodes.try_for_each(|(i, node)| write!(f, "{}{node}", if i == 0 { "" } else { "," }))
    }
}

/// A place for a [`ZoneSet`]. A reader that races with writers can get a mixture of their sets.
#[derive(Default)]
pub struct SharedZoneSet {
    nodes: [AtomicUsize; WORDS],
    limits: AtomicUsize,
}

impl SharedZoneSet {
    /// Writes it.
    pub fn store(&self, zones: &ZoneSet) {
        self.nodes
            .iter()
            .zip(zones.nodes)
            .for_each(|(place, word)| place.store(word, Relaxed));
        self.limits.store(zones.limits(), Relaxed);
    }

    /// Reads it.
    pub fn load(&self) -> ZoneSet {
        let limits = self.limits.load(Relaxed);
        ZoneSet {
            nodes: array::from_fn(|i| self.nodes[i].load(Relaxed)),
            highest: limits >> 1,
            cma: limits & 1 != 0,
        }
    }
}
