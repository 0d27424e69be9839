// SPDX-License-Identifier: GPL-2.0-only
//! Takes frames that a page prefers, if that costs nobody more than a plain page would.
//!
//! On a machine in use the page cache has all frames, and a plain page takes the place of some idle
//! cache. A page with a preference may choose which. It waits for nothing, and moves nothing.

use core::sync::atomic::Ordering::Relaxed;

use pagewright_core::reclaim::Protection;
use pagewright_core::{Order, Pfn, Placement};
use pagewright_sys::folio::{Batch, Folio};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::rcu;
use pagewright_sys::request::{AllocRequest, Pages, Watermark};
use pagewright_sys::zone::{frame_kind, FrameKind};

use super::user::{MoveReason, UserAlloc};
use crate::group::{Counter, Group};
use crate::preference::Preference;
use crate::withheld;

/// One search looks into so many windows, at so many frames, and drops so many pages.
const WINDOWS: usize = 64;
const FRAMES: usize = 2048;
const PAGES: usize = 32;
/// After a whole lap that found nothing, so long passes before the next search.
const REST_MS: u64 = 1000;

#[inline(always)]
pub(super) fn take(
    request: &AllocRequest<'_>,
    alloc: &UserAlloc,
    preference: Preference,
) -> Option<Pages> {
    if alloc.upsets_turns(request.order()) {
        return None;
    }
    alloc
        .pick(request, alloc.group.watermark())
        .or_else(|| take_slowly(request, alloc, preference))
}

#[cold]
#[inline(never)]
fn take_slowly(
    request: &AllocRequest<'_>,
    alloc: &UserAlloc,
    preference: Preference,
) -> Option<Pages> {
    let watermark = match alloc.group.watermark() {
        Watermark::Low => Watermark::Min,
        other => other,
    };
    let may_drop = request.gfp().has(Gfp::BLOCK)
        && !request.in_reclaim()
        && request.order() == Order::PAGE
        && preference != Preference::Released
        && matches!(alloc.moving, None | Some((_, MoveReason::Gathered)));
    alloc.pick(request, watermark).or_else(|| {
        let frames = rcu::read(|rcu| alloc.group.preferred(rcu, preference).cloned())?;
        (may_drop && drop_idle_cache(request, alloc.group, &frames) > 0)
            .then(|| alloc.pick(request, watermark))?
    })
}

/// Drops some clean cache from `frames` that nobody maps, protects or has used lately. It returns
/// the number of pages.
fn drop_idle_cache(request: &AllocRequest<'_>, group: Group, frames: &Placement) -> usize {
    let (hand, zones) = (group.cache_hand(), request.zones());
    if hand.resting.is_ahead() {
        return 0;
    }
    // A folio that lies partly elsewhere frees more than is needed, which only a full machine wants.
    let is_full = withheld::spare_pages() == 0;
    let can_go = |folio: &Folio| {
        let usage = folio.usage(group.id());
        usage.idle
            && !(usage.mapped || usage.needs_swap || folio.is_unwritten() || folio.is_unevictable())
            && usage.protection == Protection::None
            && (!usage.cma || zones.has_cma())
            && (is_full || frames.contains(folio.frames().start, folio.order()))
    };
    let (mut next, mut passed) = (Pfn(hand.next.load(Relaxed)), 0);
    let dropped = Batch::with(|batch| {
        let (mut seen, mut held) = (0, 0);
        'search: for window in zones.windows(next).take(WINDOWS) {
            passed += window.len();
            for pfn in frames.frames_in(window) {
                let folio = (frame_kind(pfn) == FrameKind::Cache)
                    .then(|| Folio::at(pfn))
                    .flatten();
                if let Some(folio) = folio.filter(can_go) {
                    let pages = folio.frames().len();
                    held += if batch.add(folio) { pages } else { 0 };
                }
                (seen, next) = (seen + 1, pfn + 1);
                if held >= PAGES {
                    break 'search;
                }
            }
            next = window.end;
            if seen >= FRAMES {
                break;
            }
        }
        batch.reclaim(request.gfp(), false)
    });
    hand.next.store(next.0, Relaxed);
    let lap: usize = zones.iter().map(|zone| zone.span().len()).sum();
    if dropped > 0 {
        hand.barren.store(0, Relaxed);
    } else if hand.barren.fetch_add(passed, Relaxed) + passed >= lap {
        hand.barren.store(0, Relaxed);
        hand.resting.set(REST_MS);
    }
    group.count(Counter::Reclaimed, dropped);
    dropped
}
