// SPDX-License-Identifier: GPL-2.0-only
//! Makes the frames that exclusive groups hold no memory at all to the rest of Linux.
//!
//! The root's frames are *common*, and all others are *withheld*. The buddy allocator hands out only
//! common blocks, and the watermarks count only those. So kswapd and the OOM killer serve everyone
//! else as they would on a smaller machine, and they pass over the exclusive groups.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::withheld::Partition;
use pagewright_core::{
    scale, share, Filter, Found, GroupId, MigrateType, Order, Orders, Pfn, Placement, Shared,
};
use pagewright_sys::machine::{now_ms, CpusLocked};
use pagewright_sys::rcu::{self, Reading};
use pagewright_sys::withheld::{CmaPages, Withheld};
use pagewright_sys::zone::{
    drain_all_pages, frame_kind, FrameKind, LockableZone, Zone, ZoneId, ZoneLock,
};
use pagewright_sys::zone_set::ZoneSet;

use crate::common_zones::CommonZone;
use crate::group::{Counter, Group, Standing};
use crate::{indexes, owner};

/// The pages in the machine's largest common block, or 0 while nothing is withheld.
static LARGEST: AtomicUsize = AtomicUsize::new(0);

/// How many frames of a zone are looked at to estimate its withheld cache, and how often at most.
const SAMPLES: usize = 1024;
const SAMPLE_MS: u64 = 100;

#[inline(always)]
pub(crate) fn is_active() -> bool {
    LARGEST.load(Relaxed) != 0
}

/// Whether Linux keeps blocks of this order out of withheld frames.
#[inline(always)]
pub(crate) fn filters(order: Order) -> bool {
    order.pages() <= LARGEST.load(Relaxed)
}

/// The common frames, if any are withheld.
#[inline(always)]
pub(crate) fn common_frames(rcu: Reading<'_>) -> Option<&Placement> {
    Group::get(GroupId::ROOT)?
        .frames(rcu)
        .map(|common| &**common)
}

/// Whether the block at `pfn` has a withheld frame.
#[inline(always)]
pub(crate) fn touches(pfn: Pfn, order: Order) -> bool {
    rcu::read(|rcu| touches_in(rcu, pfn, order))
}

/// The same, for a reader.
#[inline(always)]
pub(crate) fn touches_in(rcu: Reading<'_>, pfn: Pfn, order: Order) -> bool {
    common_frames(rcu).is_some_and(|common| !common.contains(pfn, order))
}

/// A zone's common part, unless that is all of it.
#[inline(always)]
pub(crate) fn common_part(zone: ZoneId) -> Option<&'static CommonZone> {
    is_active().then(|| CommonZone::get(zone))?
}

/// A zone's free pages above a watermark, as Linux counts for a request in `zones`.
pub(crate) fn common_above(zones: &ZoneSet, zone: LockableZone, mark: usize) -> usize {
    let pages = zones.pages(zone);
    let unusable = match common_part(zone.id()) {
        Some(common) => common.withheld_free(CmaPages::Included) + common.share_of(mark),
        None => mark,
    };
    pages.free.saturating_sub(unusable + pages.reserve)
}

/// The common pages that are so far above the watermarks that to take them costs nobody a page.
pub(crate) fn spare_pages() -> usize {
    let all = ZoneSet::of_group(GroupId::ROOT);
    all.iter()
        .map(|zone| common_above(&all, zone, 2 * zone.pages().high))
        .sum()
}

/// Does all that can fail before [`start`].
#[inline(never)]
pub(crate) fn prepare(common: &Shared<Placement>) -> Result<Shared<Partition>> {
    prepare_zones()?;
    Ok(share(Partition::new(common)?)?)
}

/// The part of that which has to be done again when memory comes.
pub(crate) fn prepare_zones() -> Result {
    Zone::all()
        .filter(|zone| !zone.span().is_empty())
        .try_for_each(|zone| CommonZone::ensure(zone.id()).map(drop))
}

/// Follows the root's placement, which has just been published and indexed.
pub(crate) fn start(cpus: CpusLocked<'_>, partition: &Shared<Partition>) {
    let mut largest = Order::PAGE;
    for (zone, common) in Zone::all().filter_map(|zone| Some((zone, CommonZone::get(zone.id())?))) {
        let extent = zone.lock(|lock| {
            let index = indexes::newest(lock)?;
            // A zone whose memory is still coming online has no managed pages to scale.
            let frames = zone.span().len();
            Some((
                index.capacity(partition.common(), frames),
                frames,
                index.largest(partition.common()),
            ))
        });
        let (pages, frames, order) = extent.unwrap_or((0, 0, None));
        common.set_extent(pages, frames, order);
        indexes::start_tally(zone, partition, common);
        largest = largest.max(order.unwrap_or_default());
    }
    LARGEST.store(largest.pages(), Relaxed);
    cpus.set_withheld_hooks_active(true);
    // From now on, no withheld page joins a per-CPU list.
    drain_all_pages();
}

/// Leaves all memory to Linux again. This comes before the root's placement is taken away.
pub(crate) fn stop(cpus: CpusLocked<'_>) {
    cpus.set_withheld_hooks_active(false);
    LARGEST.store(0, Relaxed);
    Zone::all().for_each(indexes::stop_tally);
}

/// Linux counts page cache by zone and by cgroup, but not by frame, so this samples.
fn estimate_cache(zone: LockableZone) -> usize {
    let span = zone.span();
    let (step, seed) = (span.len().div_ceil(SAMPLES).max(1), now_ms() as usize);
    let jitter = |n: usize| ((n + seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 24) % step;
    let samples = (0..span.len() / step).map(|n| span.start + n * step + jitter(n));
    let hits = rcu::read(|rcu| {
        let is_withheld = |pfn: &Pfn| {
            common_frames(rcu).is_some_and(|common| !common.contains(*pfn, Order::PAGE))
        };
        samples
            .filter(is_withheld)
            .filter(|&pfn| frame_kind(pfn) == FrameKind::Cache)
            .count()
    });
    scale(span.len(), hits, span.len() / step)
}

struct Hooks;

pagewright_sys::export_withheld!(Hooks);

impl Withheld for Hooks {
    #[inline(always)]
    fn fits_common(order: Order) -> bool {
        filters(order)
    }

    #[inline(always)]
    fn is_withheld(pfn: Pfn, order: Order) -> bool {
        touches(pfn, order)
    }

    fn is_closed(zone: ZoneId) -> bool {
        CommonZone::get(zone).is_some_and(|common| !common.fits(Order::PAGE))
    }

    fn lacks_block(zone: ZoneId, order: Order, cma: CmaPages) -> bool {
        filters(order) && CommonZone::get(zone).is_some_and(|common| !common.has_free(order, cma))
    }

    #[inline(always)]
    fn free(zone: ZoneId, cma: CmaPages) -> usize {
        CommonZone::get(zone).map_or(0, |common| common.withheld_free(cma))
    }

    fn cache(zone: ZoneId) -> usize {
        let Some(((pages, fresh), zone)) = CommonZone::get(zone)
            .map(|common| &common.withheld_cache)
            .zip(Zone::with_id(zone))
        else {
            return 0;
        };
        if !fresh.is_ahead() {
            fresh.set(SAMPLE_MS);
            pages.store(estimate_cache(zone), Relaxed);
        }
        pages.load(Relaxed)
    }

    fn common_share(zone: ZoneId, pages: usize) -> usize {
        CommonZone::get(zone).map_or(pages, |common| common.share_of(pages))
    }

    fn spares_page(pfn: Pfn) -> bool {
        owner::of(pfn)
            .group()
            .is_some_and(|group| group.standing() == Standing::Withheld)
            && touches(pfn, Order::PAGE)
    }

    fn spares_group(group: GroupId) -> bool {
        Group::or_root(group).is_some_and(|group| group.standing() == Standing::Withheld)
    }

    fn killed_in_common() {
        if let Some(root) = Group::get(GroupId::ROOT) {
            root.count(Counter::OomKill, 1);
            root.announce(Counter::Oom, 1);
        }
    }

    #[inline(always)]
    fn common_block(
        zone: &ZoneLock<'_>,
        list: MigrateType,
        order: Order,
        sizes: Orders,
    ) -> Option<Found> {
        let common = common_frames(zone.rcu())?;
        indexes::get(zone, common.layout())?.find_any(list, sizes, order, Filter::within(common))
    }
}
