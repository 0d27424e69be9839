// SPDX-License-Identifier: GPL-2.0-only
//! The windows that a zone's mirrors have room for.
//!
//! A mirror cannot grow, and to build one takes as long as its zone is large. So besides what is
//! online, each has room for what has been, and for some memory on either side of the last that
//! came. Most hotplug then needs no new mirror. All of this runs under the settings mutex.

use kernel::prelude::*;
use pagewright_core::{share, Pfn, PfnRange, Shared, Table};
use pagewright_sys::machine::GEOMETRY;
use pagewright_sys::rcu::{self, Prepared, Rcu};
use pagewright_sys::zone::{frame_is_online, LockableZone, Zone, ZoneId};

/// No two ranges of one zone touch.
type Ranges = Shared<Table<(ZoneId, PfnRange)>>;

static RESERVED: Rcu<Ranges> = Rcu::new();

/// The room on each side is this part of the machine's memory.
const GROWTH: usize = 8;

fn reserved() -> Option<Ranges> {
    rcu::read(|rcu| RESERVED.get(rcu).cloned())
}

/// What one zone's mirror has to cover.
pub struct Coverage {
    zone: LockableZone,
    reserved: Option<Ranges>,
}

impl Coverage {
    /// As of now.
    pub fn of(zone: LockableZone) -> Coverage {
        Coverage {
            zone,
            reserved: reserved(),
        }
    }

    fn ranges(&self) -> impl Iterator<Item = PfnRange> + '_ {
        let all = self.reserved.iter().flat_map(|ranges| ranges.iter());
        all.filter(|(zone, _)| *zone == self.zone.id())
            .map(|&(_, range)| range)
    }

    /// The frames from the first window to the last.
    pub fn span(&self) -> PfnRange {
        self.ranges().fold(self.zone.span(), PfnRange::hull)
    }

    /// Whether the window at `pfn` needs room.
    pub fn has(&self, pfn: Pfn) -> bool {
        self.is_online(pfn) || self.ranges().any(|range| range.contains(pfn))
    }

    /// Whether it has memory now.
    pub fn is_online(&self, pfn: Pfn) -> bool {
        frame_is_online(pfn)
            && !self
                .zone
                .span()
                .intersection(pfn.block(GEOMETRY.max_order))
                .is_empty()
    }
}

/// Whether every mirror of the zone has room for these frames, which are not online.
pub(crate) fn has_room(zone: LockableZone, frames: PfnRange) -> bool {
    Coverage::of(zone)
        .ranges()
        .any(|range| range.intersection(frames) == frames)
}

fn with(zone: ZoneId, mut frames: PfnRange) -> Result<Prepared<Ranges>> {
    let mut ranges = Table::new();
    for &(other, range) in reserved().iter().flat_map(|ranges| ranges.iter()) {
        if other == zone && range.start <= frames.end && frames.start <= range.end {
            frames = frames.hull(range);
        } else {
            ranges.push((other, range))?;
        }
    }
    ranges.push((zone, frames))?;
    Prepared::new(share(ranges)?)
}

/// Keeps the room of frames that are online now.
pub(crate) fn keep(zone: ZoneId, frames: PfnRange) -> Result {
    with(zone, frames).map(|ranges| RESERVED.publish(Some(ranges)))
}

/// Gives up the room of a zone that has lost all its memory. Its node may go offline, and mirrors
/// that are built meanwhile leave it out.
pub(crate) fn forget(zone: ZoneId) {
    let others = |all: Ranges| -> Result<Prepared<Ranges>> {
        Prepared::new(share(Table::collect(
            all.iter().copied().filter(|it| it.0 != zone),
        )?)?)
    };
    RESERVED.publish(reserved().and_then(|all| others(all).ok()));
}

/// Adds room for these frames and around them, if `rebuild` can give it to every mirror.
pub(crate) fn grow(zone: ZoneId, frames: PfnRange, rebuild: impl FnOnce() -> Result) -> Result {
    let window = GEOMETRY.max_order;
    let managed: usize = Zone::all().map(|zone| zone.pages().managed).sum();
    let extra = (managed / GROWTH).next_multiple_of(window.pages());
    let wider = Pfn(frames.start.0.saturating_sub(extra)).until(frames.end + extra);
    let before = reserved().map(Prepared::new).transpose()?;
    keep(zone, wider)?;
    rebuild().inspect_err(|_| RESERVED.publish(before))
}
