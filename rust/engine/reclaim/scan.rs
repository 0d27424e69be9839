// SPDX-License-Identifier: GPL-2.0-only
//! A clock hand over a placement's frames. Linux's LRU lists know nothing of frames, so the pages
//! that are in the way have to be found by address.

use core::iter::successors;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pagewright_core::{Order, Pfn, PfnRange, Placement};
use pagewright_sys::folio::{Batch, Folio};
use pagewright_sys::machine::{cond_resched, GEOMETRY};
use pagewright_sys::request::AllocRequest;

use crate::owner::{self, Owner};

const WINDOW: Order = GEOMETRY.max_order;

/// The frames of a placement, in the zones that can serve a request.
pub(super) struct Clock<'a> {
    pub(super) request: &'a AllocRequest<'a>,
    pub(super) placement: &'a Placement,
    pub(super) hand: &'a AtomicUsize,
}

impl Clock<'_> {
    /// How many pages are dealt with at once: enough to pay for draining the per-CPU lists, and
    /// little of a small group.
    pub(super) fn batch_size(&self) -> usize {
        let frames = self.request.zones().map(|zone| zone.span().len()).sum();
        (self.placement.share_of(frames) / 32).clamp(8, 256)
    }

    fn frames_from(&self, start: Pfn) -> impl Iterator<Item = Pfn> + '_ {
        let window_from = |pfn: Pfn| {
            let spans = self
                .request
                .zones()
                .map(|zone| zone.span())
                .filter(|span| span.end > pfn);
            spans
                .map(|span| span.start.max(pfn).align_down(WINDOW))
                .min()
        };
        successors(window_from(start), move |&window| {
            window_from(window + WINDOW.pages())
        })
        .inspect(|_| cond_resched())
        .flat_map(|window| self.placement.frames_in(window))
        .filter(move |&pfn| pfn >= start)
    }

    /// Goes on from where the hand stands, for one lap at most, and returns the pages freed.
    ///
    /// The folios that `owners` and then `folios` accept are handed to `free` in batches, until half
    /// a batch has been freed.
    pub(super) fn sweep(
        &self,
        mut owners: impl FnMut(Owner) -> bool,
        mut folios: impl FnMut(&Folio) -> bool,
        mut free: impl FnMut(&mut Batch<'_>) -> usize,
    ) -> usize {
        let (start, size) = (Pfn(self.hand.load(Relaxed)), self.batch_size());
        let lap = self
            .frames_from(start)
            .chain(self.frames_from(Pfn(0)).take_while(|&pfn| pfn < start));
        let mut verdict = None;
        let mut wanted = |owner: Owner| match verdict {
            Some((last, answer)) if last == owner => answer,
            _ => verdict.insert((owner, owners(owner))).1,
        };
        Batch::with(|batch| {
            let (mut held, mut freed, mut seen) = (0, 0, PfnRange::EMPTY);
            for pfn in lap {
                if seen.contains(pfn) || !wanted(owner::of(pfn)) {
                    continue;
                }
                let Some(folio) = Folio::at(pfn) else {
                    continue;
                };
                seen = folio.frames();
                if folios(&folio) && batch.add(folio) {
                    held += seen.len();
                }
                if held >= size {
                    self.hand.store(seen.end.0, Relaxed);
                    (held, freed) = (0, freed + free(batch));
                    if freed >= size / 2 {
                        break;
                    }
                }
            }
            freed + if held > 0 { free(batch) } else { 0 }
        })
    }
}
