// SPDX-License-Identifier: GPL-2.0-only
//! When reclaim turns to more harm, and when it goes back to less.

use super::{Level, Watermarks};

/// What came of one lap round the frames, or of one round of Linux's reclaim.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lap {
    /// The pages that it moved out or reclaimed.
    pub freed: usize,
    /// The pages of cache that it found dirty or under writeback.
    pub unwritten: usize,
}

/// What follows a lap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// Another, at the level that the ladder now has.
    Lap,
    /// The same, after starting writeback and waiting [`Ladder::NAP_MS`].
    Writeback,
    /// Nothing: no level that is allowed gives any more.
    Stop,
}

/// The level at which a placement is being reclaimed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ladder {
    /// See [`Level`].
    pub level: Level,
    /// The pages that were freed since the ladder was last at its foot.
    pub freed: usize,
    poor_laps: usize,
    naps: usize,
}

impl Ladder {
    /// How long one wait for writeback is.
    pub const NAP_MS: u32 = 20;
    /// How many of them come before more harm, when much of the frames is dirty.
    const NAPS: usize = 10;
    /// How many come before a kill, when anything is: 30 seconds.
    const LAST_NAPS: usize = 1500;
    /// Linux's `DEF_PRIORITY`.
    const MILDEST_PRIORITY: usize = 12;

    /// A ladder where an earlier pass left it.
    pub fn at(level: Level, freed: usize) -> Ladder {
        Ladder {
            level,
            freed,
            ..Ladder::default()
        }
    }

    /// At [`Level::Lists`], Linux is to look at one page in two to the power of this.
    pub fn priority(&self) -> usize {
        Ladder::MILDEST_PRIORITY.saturating_sub(self.poor_laps)
    }

    /// Notes that `pages` have been freed. After an eighth of the capacity there may be cheaper ones
    /// again, so the ladder then goes back to its foot, and tells so.
    pub fn note(&mut self, pages: usize, capacity: usize) -> bool {
        self.freed += pages;
        if pages > 0 && self.level == Level::Slab {
            self.naps = 0;
        }
        let starts_over = self.freed > capacity / 8;
        if starts_over {
            *self = Ladder::default();
        }
        starts_over
    }

    /// Decides what follows a lap that did not free enough, where `limit` is the most harm allowed.
    pub fn after(&mut self, lap: Lap, limit: Level, capacity: usize, marks: Watermarks) -> Next {
        if self.level == Level::Lists && lap.freed >= marks.batch {
            self.naps = 0;
            return Next::Lap;
        }
        if lap.freed >= marks.low.max(marks.batch) {
            (self.poor_laps, self.naps) = (0, 0);
            return Next::Lap;
        }
        let is_last = self.level == Level::Slab;
        let naps = match lap.unwritten {
            _ if self.level == Level::IdleCache => 0,
            1.. if is_last => Ladder::LAST_NAPS,
            pages if pages > capacity / 8 => Ladder::NAPS,
            _ => 0,
        };
        if self.naps < naps {
            self.naps += 1;
            return Next::Writeback;
        }
        let laps = match self.level {
            // One for each priority, and two more because a round may do nothing but age pages.
            Level::Lists => Ladder::MILDEST_PRIORITY + 3,
            // Before a kill, a second lap finds the pages that were off their lists for a moment.
            Level::Slab => 2,
            _ => 1,
        };
        self.poor_laps += 1;
        if self.poor_laps < laps {
            return Next::Lap;
        }
        self.poor_laps = 0;
        match Level::ALL.get(self.level as usize + 1) {
            Some(&next) if next <= limit => {
                self.level = next;
                Next::Lap
            }
            _ => Next::Stop,
        }
    }
}
