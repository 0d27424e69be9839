// SPDX-License-Identifier: GPL-2.0-only
//! Frees frames a batch at a time. Linux's LRU lists know nothing of frames, so the folios that are
//! in the way are found by address, and judged by what those lists say of them.

use pagewright_core::reclaim::{Action, Candidate, Content, Kin, Level, Rules, Watermarks};
use pagewright_core::{Order, Pfn, PfnRange};
use pagewright_sys::folio::{self, Batch, Folio};
use pagewright_sys::gfp::Gfp;
use pagewright_sys::machine::now_ms;

use super::frames::FrameSet;
use crate::group::Counter;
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
}

pub(super) struct Scan<'a> {
    frames: &'a FrameSet,
    rules: Rules,
    /// What the caller may do to reclaim.
    gfp: Gfp,
    seed: usize,
    /// Neighbouring frames mostly have one owner.
    last_kin: Option<(Owner, Kin)>,
}

impl<'a> Scan<'a> {
    /// A scan by the worker.
    pub(super) fn new(frames: &'a FrameSet, level: Level) -> Scan<'a> {
        let may_move_locked = folio::may_move_locked();
        let rules = Rules {
            level,
            may_move: true,
            may_move_locked,
            has_spare: frames.has_spare(),
        };
        Scan::with(frames, rules, Gfp::KERNEL)
    }

    /// A scan by a task that allocates with `gfp`. It takes idle, clean cache and nothing else.
    pub(super) fn direct(frames: &'a FrameSet, level: Level, gfp: Gfp) -> Scan<'a> {
        let level = level.min(Level::OwnCache);
        Scan::with(
            frames,
            Rules {
                level,
                may_move: false,
                may_move_locked: false,
                has_spare: false,
            },
            gfp,
        )
    }

    fn with(frames: &'a FrameSet, rules: Rules, gfp: Gfp) -> Scan<'a> {
        Scan {
            frames,
            rules,
            gfp,
            seed: (now_ms() as usize) << 20,
            last_kin: None,
        }
    }

    #[inline(always)]
    fn concerns(&mut self, pfn: Pfn) -> bool {
        let kin = self.kin(pfn);
        self.rules.concerns(kin)
    }

    #[inline(always)]
    fn kin(&mut self, pfn: Pfn) -> Kin {
        match (self.last_kin, owner::of(pfn)) {
            (Some((last, kin)), owner) if last == owner => kin,
            (_, owner) => self.last_kin.insert((owner, self.frames.kin(owner))).1,
        }
    }

    /// The folio in a frame, and what is to become of it.
    pub(super) fn judge(&mut self, pfn: Pfn) -> Option<(Folio, Action)> {
        let kin = self.kin(pfn);
        let folio = if kin == Kin::Mobile {
            Folio::movable_at(pfn)
        } else {
            Folio::at(pfn)
        }?;
        let usage = folio.usage(self.frames.group.id());
        let candidate = Candidate {
            kin,
            content: match (usage.needs_swap, usage.can_swap) {
                (false, _) => Content::Cache,
                (true, true) => Content::Swappable,
                (true, false) => Content::Resident,
            },
            protection: usage.protection,
            idle: usage.idle,
            mapped: usage.mapped,
            unwritten: folio.is_unwritten(),
            locked: folio.is_unevictable(),
            swappiness: usage.swappiness,
            lot: ((pfn.0 ^ self.seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8,
        };
        let helps = !folio.is_pinned() && (!usage.cma || self.frames.zones.has_cma());
        Some((
            folio,
            if helps {
                self.rules.judge(&candidate)
            } else {
                Action::Leave
            },
        ))
    }

    /// The same, except that a large folio is split rather than moved with frames that nobody needs.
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

    /// Frees about `size` of the next frames, if they have so many that can be.
    pub(super) fn batch(&mut self, frames: &mut dyn Iterator<Item = Pfn>, size: usize) -> Harvest {
        let (mut harvest, mut sources) =
            (Harvest::default(), [Pfn::MAX; Watermarks::LARGEST_BATCH]);
        let (mut to_move, mut moved, mut reclaimed) = (0, 0, 0);
        Batch::with(|moving| {
            Batch::with(|going| {
                let (mut held, mut seen, mut places) = (0, PfnRange::EMPTY, sources.iter_mut());
                for pfn in frames.take(STRETCH) {
                    harvest.next = Some(pfn + 1);
                    if seen.contains(pfn) || !self.concerns(pfn) {
                        continue;
                    }
                    let Some((folio, action)) = self.judge_piece(pfn) else {
                        continue;
                    };
                    seen = folio.frames();
                    match action {
                        Action::Leave => {}
                        Action::Await => harvest.unwritten += seen.len(),
                        Action::Age => folio.age(),
                        Action::Reclaim | Action::Force => {
                            held += if going.add(folio) { seen.len() } else { 0 }
                        }
                        Action::Move => {
                            let pages = if moving.add(folio) { seen.len() } else { 0 };
                            (held, to_move) = (held + pages, to_move + pages);
                            if let Some(place) = places.next() {
                                *place = pfn;
                            }
                        }
                    }
                    if held >= size {
                        break;
                    }
                }
                if held > to_move {
                    reclaimed = going.reclaim(self.gfp, self.rules.level >= Level::Referenced);
                }
            });
            if to_move > 0 {
                moved = moving.evict(self.frames.group.id());
            }
        });
        self.frames.group.count(Counter::Evicted, moved);
        self.frames.group.count(Counter::Reclaimed, reclaimed);
        harvest.freed = moved + reclaimed;
        if moved < to_move {
            let rest = self.without_moving(&sources);
            (harvest.freed, harvest.unwritten) = (
                harvest.freed + rest.freed,
                harvest.unwritten + rest.unwritten,
            );
        }
        harvest
    }

    /// What would not move is judged again, as if it had nowhere to go.
    fn without_moving(&mut self, sources: &[Pfn]) -> Harvest {
        let frames = self.frames;
        let stayed = |pfn: &Pfn| *pfn != Pfn::MAX && frames.kin(owner::of(*pfn)) == Kin::Mobile;
        let rules = Rules {
            may_move: false,
            ..self.rules
        };
        Scan { rules, ..*self }.batch(&mut sources.iter().copied().filter(stayed), sources.len())
    }
}
