// SPDX-License-Identifier: GPL-2.0-only
//! Lets an allocation drop a little of the cache that is in the frames that it wants.
//!
//! On a machine in use the page cache has all frames, and any new page takes the place of some idle
//! cache. This only chooses which. It waits for nothing and moves nothing, so a preference may use it too.

use core::sync::atomic::Ordering::Relaxed;

use pagewright_core::reclaim::{Action, Level, Rules};
use pagewright_core::{Pfn, Placement};
use pagewright_sys::folio::{Folio, FolioList};
use pagewright_sys::request::AllocRequest;
use pagewright_sys::zone::{frame_kind, FrameKind};

use crate::group::{Counter, Group};
use crate::reclaim_state::Hand;

/// One search looks into so many windows, and at so many frames for each page that it is to drop.
const WINDOWS: usize = 64;
const FRAMES_PER_PAGE: usize = 64;
/// After a whole lap that found nothing, so long passes before the next search.
const REST_MS: u64 = 1000;

/// A search for clean cache that nobody maps, protects or has used lately.
pub(crate) struct IdleCache<'a> {
    pub(crate) group: Group,
    pub(crate) frames: &'a Placement,
    pub(crate) hand: &'a Hand,
    /// How many pages are enough.
    pub(crate) pages: usize,
    /// Whether to drop a large folio that lies partly elsewhere, and so frees more than is needed.
    pub(crate) takes_overhang: bool,
}

impl IdleCache<'_> {
    /// Returns the number of pages dropped.
    pub(crate) fn drop_for(&self, request: &AllocRequest<'_>) -> usize {
        let (hand, zones) = (self.hand, request.zones());
        if hand.resting.is_ahead() {
            return 0;
        }
        let can_go = |folio: &Folio| {
            let is_idle = |usage| Rules::default().judge(&usage, true) == Action::Reclaim;
            (self.takes_overhang || self.frames.contains(folio.frames().start, folio.order()))
                && folio.usage(self.group.id(), &zones).is_some_and(is_idle)
        };
        let (mut next, mut passed) = (Pfn(hand.next.load(Relaxed)), 0);
        let dropped = FolioList::with(|batch| {
            let (mut seen, mut held) = (0, 0);
            'search: for window in zones.windows(next).take(WINDOWS) {
                for pfn in self.frames.frames_in(window) {
                    let folio = (frame_kind(pfn) == FrameKind::Cache)
                        .then(|| Folio::at(pfn))
                        .flatten();
                    if let Some(folio) = folio.filter(can_go) {
                        let pages = folio.frames().len();
                        held += if batch.add(folio) { pages } else { 0 };
                    }
                    seen += 1;
                    if held >= self.pages || seen >= self.pages * FRAMES_PER_PAGE {
                        (next, passed) = (pfn + 1, passed + window.start.until(pfn + 1).len());
                        break 'search;
                    }
                }
                (next, passed) = (window.end, passed + window.len());
            }
            batch.reclaim(request.gfp(), Level::IdleCache)
        });
        hand.next.store(next.0, Relaxed);
        let lap: usize = zones.iter().map(|zone| zone.span().len()).sum();
        if dropped > 0 {
            hand.barren.store(0, Relaxed);
        } else if hand.barren.fetch_add(passed, Relaxed) + passed >= lap {
            hand.barren.store(0, Relaxed);
            hand.resting.set(REST_MS);
        }
        self.group.count(Counter::Reclaimed, dropped);
        dropped
    }
}
