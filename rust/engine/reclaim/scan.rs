// SPDX-License-Identifier: GPL-2.0-only
//! Finds the folios that are in the way by their frames, and frees those a batch at a time.

use pagewright_core::reclaim::{Action, Level, Rules, Watermarks};
use pagewright_core::{Order, Pfn, PfnRange};
use pagewright_sys::folio::{self, Folio, FolioList};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::zone::{frame_kind, FrameKind};

use super::frames::FrameSet;
use crate::group::{Counter, Group};
use crate::owner::{self, Owner};

/// The most frames that are looked at while folios are off their lists.
const STRETCH: usize = 4096;

/// What came of a batch.
#[derive(Clone, Copy, Default)]
pub(super) struct Harvest {
    /// The frame after the last that was looked at, if there was one.
    pub(super) next: Option<Pfn>,
    pub(super) freed: usize,
    /// The pages of cache that are dirty or under writeback.
    pub(super) unwritten: usize,
    /// Whether some pages would not move.
    pub(super) is_stuck: bool,
}

/// The frames of the folios that a batch has tried to move.
type Sources = [Option<Pfn>; Watermarks::LARGEST_BATCH];

pub(super) struct Scan<'a> {
    frames: &'a FrameSet,
    rules: Rules,
    /// Whether it takes idle cache from the confined groups too, instead of leaving that to Linux.
    takes_all_cache: bool,
    /// Neighbouring frames mostly have one owner. This is the last one, and whether it is mobile.
    last: Option<(Owner, bool)>,
}

impl<'a> Scan<'a> {
    pub(super) fn new(frames: &'a FrameSet, level: Level, takes_all_cache: bool) -> Scan<'a> {
        Scan {
            frames,
            rules: Rules {
                level,
                may_move: true,
                may_move_locked: folio::may_move_locked(),
                has_spare: frames.has_spare(),
            },
            takes_all_cache,
            last: None,
        }
    }

    /// Whether a frame's owner has frames elsewhere.
    #[inline(always)]
    fn is_mobile(&mut self, pfn: Pfn) -> bool {
        match (self.last, owner::of(pfn)) {
            (Some((last, is_mobile)), owner) if last == owner => is_mobile,
            (_, owner) => {
                let is_confined = owner.group().is_some_and(|it| self.frames.confines(it));
                self.last.insert((owner, !is_confined)).1
            }
        }
    }

    /// The folio in a frame, and what is to become of it.
    #[inline(always)]
    pub(super) fn judge(&mut self, pfn: Pfn) -> Option<(Folio, Action)> {
        let is_mobile = self.is_mobile(pfn);
        let folio = match is_mobile {
            true => Folio::movable_at(pfn),
            false if self.rules.level >= Level::Forced => Folio::at(pfn),
            false if self.takes_all_cache && frame_kind(pfn) == FrameKind::Cache => Folio::at(pfn),
            false => None,
        }?;
        let usage = folio.usage(self.frames.group.id(), &self.frames.zones);
        let action = usage.map_or(Action::Leave, |it| self.rules.judge(&it, is_mobile));
        Some((folio, action))
    }

    /// The same, except that a large folio is split rather than moved with frames that nobody needs.
    #[inline(always)]
    fn judge_piece(&mut self, pfn: Pfn) -> Option<(Folio, Action)> {
        let (folio, action) = self.judge(pfn)?;
        if action == Action::Move
            && folio.order() > Order::PAGE
            && !self.frames.placement.contains(pfn, folio.order())
        {
            folio.split();
            return self.judge(pfn);
        }
        Some((folio, action))
    }

    /// Frees a batch of the next frames, if they have so many that can be.
    ///
    /// A page cannot move while the rest of its owner's frames are full. `make_room` is then called
    /// with that group, and tells whether it has freed any. What still stays is judged again, as if
    /// it had nowhere to go.
    pub(super) fn batch(
        &mut self,
        frames: &mut dyn Iterator<Item = Pfn>,
        make_room: &mut dyn FnMut(Group) -> bool,
    ) -> Harvest {
        let mut sources = Sources::default();
        let mut harvest = self.free(frames, &mut sources);
        if harvest.is_stuck {
            let (mut last, mut has_room) = (None, false);
            for owner in sources.iter().flatten().map(|&pfn| owner::of(pfn)) {
                let is_new = last.replace(owner) != Some(owner);
                has_room |= is_new && owner.group().is_some_and(&mut *make_room);
            }
            harvest.is_stuck = !has_room || self.retry(&mut sources, &mut harvest);
        }
        if harvest.is_stuck {
            self.rules.may_move = false;
            self.retry(&mut sources, &mut harvest);
            self.rules.may_move = true;
        }
        harvest
    }

    /// Goes over the pages that stayed, and tells whether some still would not move.
    fn retry(&mut self, sources: &mut Sources, harvest: &mut Harvest) -> bool {
        for source in sources.iter_mut() {
            *source = source.filter(|&pfn| self.is_mobile(pfn));
        }
        let rest = self.free(&mut sources.iter().flatten().copied(), &mut []);
        harvest.freed += rest.freed;
        harvest.unwritten += rest.unwritten;
        rest.is_stuck
    }

    #[inline(never)]
    fn free(
        &mut self,
        frames: &mut dyn Iterator<Item = Pfn>,
        sources: &mut [Option<Pfn>],
    ) -> Harvest {
        let (mut harvest, mut places) = (Harvest::default(), sources.iter_mut());
        let (mut to_move, mut to_reclaim, mut seen) = (0, 0, PfnRange::EMPTY);
        let (moved, reclaimed) = FolioList::with(|moving| {
            let reclaimed = FolioList::with(|going| {
                for pfn in frames.take(STRETCH) {
                    harvest.next = Some(pfn + 1);
                    let judged = (!seen.contains(pfn)).then(|| self.judge_piece(pfn));
                    let Some((folio, action)) = judged.flatten() else {
                        continue;
                    };
                    seen = folio.frames();
                    match action {
                        Action::Leave => {}
                        Action::Await => harvest.unwritten += seen.len(),
                        Action::Reclaim => to_reclaim += usize::from(going.add(folio)) * seen.len(),
                        Action::Move => {
                            to_move += usize::from(moving.add(folio)) * seen.len();
                            if let Some(place) = places.next() {
                                *place = Some(pfn);
                            }
                        }
                    }
                    if to_move + to_reclaim >= self.frames.marks.batch {
                        break;
                    }
                }
                (to_reclaim > 0).then(|| going.reclaim(Gfp::KERNEL, self.rules.level))
            });
            let moved = (to_move > 0).then(|| moving.evict(self.frames.group.id()));
            (moved.unwrap_or(0), reclaimed.unwrap_or(0))
        });
        self.frames.group.count(Counter::Evicted, moved);
        self.frames.group.count(Counter::Reclaimed, reclaimed);
        Harvest {
            freed: moved + reclaimed,
            is_stuck: moved < to_move,
            ..harvest
        }
    }
}
