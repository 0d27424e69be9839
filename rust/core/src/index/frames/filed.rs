// SPDX-License-Identifier: GPL-2.0-only
//! For each migratetype and class, how many frames are free and which pageblocks have any.

use core::ops::Range;

use super::Frames;
use crate::bitmap::{ones, Bitmap, SummaryBitmap, WORD};
use crate::index::End;
use crate::{Class, MigrateType, OutOfMemory, Table};

/// The pageblocks that are wholly free are kept apart, so that they are broken up last.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tier {
    Partial,
    Whole,
}

/// The free frames of one migratetype and class.
#[derive(Clone, Copy, Default)]
struct Stock {
    pages: usize,
    /// The word in which one was last seen.
    hint: usize,
}

/// See the module's description.
pub(super) struct Filed {
    stocks: Table<[Stock; 4]>,
    /// A bit for each class, migratetype, tier and pageblock: see [`Filed::bit`].
    stocked: SummaryBitmap,
    pageblocks: usize,
    /// A bit for each pageblock and migratetype in which it is [`Tier::Whole`].
    whole: Bitmap,
    /// The flips that are not filed yet. They are all in one window, and in the `unsettled` words.
    flipped: Table<[u64; 4]>,
    unsettled: Range<usize>,
    /// A bit for each migratetype that may have any.
    migratetypes: u64,
    /// Where the next search for any class starts, so that successive pages differ.
    pub(super) next_class: u16,
}

impl Filed {
    pub(super) fn new(frames: &Frames) -> Result<Filed, OutOfMemory> {
        let (classes, pageblocks) = (
            frames.layout.class_count(),
            frames.len() >> frames.pageblock.bits(),
        );
        Ok(Filed {
            stocks: Table::build(classes, |_| Default::default())?,
            stocked: SummaryBitmap::new(classes * 4 * 2 * pageblocks)?,
            pageblocks,
            whole: Bitmap::new(4 * pageblocks)?,
            flipped: Table::build(frames.window.pages() >> WORD.bits(), |_| [0; 4])?,
            unsettled: 0..0,
            migratetypes: 0,
            next_class: 0,
        })
    }

    #[inline(always)]
    fn stock(&self, migratetype: MigrateType, class: Class) -> Stock {
        (self.stocks.get(usize::from(class.0)))
            .map_or(Stock::default(), |it| it[migratetype as usize])
    }

    #[inline(always)]
    pub(super) fn pages(&self, migratetype: MigrateType, class: Class) -> usize {
        self.stock(migratetype, class).pages
    }

    /// A word that is likely to have such a frame.
    #[inline(always)]
    pub(super) fn hint(&self, migratetype: MigrateType, class: Class) -> usize {
        self.stock(migratetype, class).hint
    }

    #[inline(always)]
    pub(super) fn tier(&self, migratetype: MigrateType, pageblock: usize) -> Tier {
        match self.whole.get(pageblock << 2 | migratetype as usize) {
            true => Tier::Whole,
            false => Tier::Partial,
        }
    }

    /// The bit in `stocked` of one pageblock. Those of the others are on either side of it.
    #[inline(always)]
    fn bit(&self, migratetype: MigrateType, class: Class, tier: Tier, pageblock: usize) -> usize {
        let list = (usize::from(class.0) * 4 + migratetype as usize) * 2 + tier as usize;
        list.wrapping_mul(self.pageblocks).wrapping_add(pageblock)
    }

    pub(super) fn has(
        &self,
        migratetype: MigrateType,
        class: Class,
        tier: Tier,
        pageblock: usize,
    ) -> bool {
        self.stocked
            .get(self.bit(migratetype, class, tier, pageblock))
    }

    /// The pageblocks of a tier that have such a frame, from one end of the zone.
    #[inline]
    pub(super) fn pageblocks(
        &self,
        migratetype: MigrateType,
        class: Class,
        tier: Tier,
        end: End,
    ) -> impl Iterator<Item = usize> + '_ {
        let first = self.bit(migratetype, class, tier, 0);
        let mut left = first..first.wrapping_add(self.pageblocks);
        core::iter::from_fn(move || {
            let bit = match end {
                End::Lowest => self.stocked.at_or_above(left.start),
                End::Highest => self.stocked.at_or_below(left.end.checked_sub(1)?),
            };
            let bit = bit.filter(|bit| left.contains(bit))?;
            match end {
                End::Lowest => left.start = bit.wrapping_add(1),
                End::Highest => left.end = bit,
            }
            Some(bit.wrapping_sub(first))
        })
    }

    /// Notes that these bits, of these words of one window, are about to flip.
    #[inline(always)]
    pub(super) fn will_flip(
        &mut self,
        frames: &Frames,
        migratetype: MigrateType,
        words: Range<usize>,
        mask: u64,
    ) {
        let in_window = self.flipped.len().wrapping_sub(1);
        if (words.start ^ self.unsettled.start) > in_window {
            self.settle(frames);
        }
        self.unsettled = match self.migratetypes {
            0 => words.clone(),
            _ => self.unsettled.start.min(words.start)..self.unsettled.end.max(words.end),
        };
        self.migratetypes |= 1 << migratetype as u8;
        for word in words {
            if let Some(flipped) = self.flipped.get_mut(word & in_window) {
                flipped[migratetype as usize] ^= mask;
            }
        }
    }

    /// Files the flips.
    #[inline(always)]
    pub(super) fn settle(&mut self, frames: &Frames) {
        for migratetype in ones(core::mem::take(&mut self.migratetypes)) {
            self.settle_one(frames, MigrateType::ALL[migratetype % 4]);
        }
    }

    #[inline(never)]
    fn settle_one(&mut self, frames: &Frames, migratetype: MigrateType) {
        let in_window = self.flipped.len().wrapping_sub(1);
        let mut changed = None;
        for word in self.unsettled.clone() {
            let flipped = self.flipped.get_mut(word & in_window);
            let flipped = flipped.map_or(0, |it| core::mem::take(&mut it[migratetype as usize]));
            if flipped == 0 {
                continue;
            }
            let pageblock = frames.pageblock_of(word);
            if changed != Some(pageblock) {
                if let Some(done) = changed.replace(pageblock) {
                    self.promote(frames, migratetype, done);
                }
                self.set_tier(migratetype, pageblock, Tier::Partial);
            }
            self.file(frames, migratetype, word, flipped);
        }
        if let Some(done) = changed {
            self.promote(frames, migratetype, done);
        }
    }

    #[inline(always)]
    fn promote(&mut self, frames: &Frames, migratetype: MigrateType, pageblock: usize) {
        if (frames.words_of(pageblock)).all(|word| frames.free_word(migratetype, word) == !0) {
            self.set_tier(migratetype, pageblock, Tier::Whole);
        }
    }

    #[inline(always)]
    fn set_tier(&mut self, migratetype: MigrateType, pageblock: usize, new: Tier) {
        let old = self.tier(migratetype, pageblock);
        if old != new {
            self.move_classes(migratetype, pageblock, [old, new]);
        }
    }

    #[cold]
    fn move_classes(&mut self, migratetype: MigrateType, pageblock: usize, tiers: [Tier; 2]) {
        self.whole.put(
            pageblock << 2 | migratetype as usize,
            tiers[1] == Tier::Whole,
        );
        for class in (0..self.stocks.len() as u16).map(Class) {
            let [from, to] = tiers.map(|tier| self.bit(migratetype, class, tier, pageblock));
            if self.stocked.get(from) {
                self.stocked.put(from, false);
                self.stocked.put(to, true);
            }
        }
    }

    /// Files the flips of one word, a class at a time.
    #[inline(always)]
    fn file(&mut self, frames: &Frames, migratetype: MigrateType, word: usize, mut flipped: u64) {
        let (first, free) = (
            frames.at(word << WORD.bits()),
            frames.free_word(migratetype, word),
        );
        let pageblock = frames.pageblock_of(word);
        while let Some(bit) = ones(flipped).next() {
            let class = frames.layout.class_of(first + bit);
            let like = match flipped == 1 << bit {
                true => flipped,
                false => flipped & frames.layout.word_of(first, class) | 1 << bit,
            };
            flipped &= !like;
            let (came, went) = (ones(like & free).count(), ones(like & !free).count());
            let has_one = |&word: &usize| frames.free_of(migratetype, word, class) != 0;
            let Range { start, end } = frames.words_of(pageblock);
            let seen = match came {
                0 => (word..end)
                    .find(has_one)
                    .or_else(|| (start..word).find(has_one)),
                _ => Some(word),
            };
            if came > 0 || seen.is_none() {
                let bit = self.bit(migratetype, class, Tier::Partial, pageblock);
                self.stocked.put(bit, seen.is_some());
            }
            if let Some(stocks) = self.stocks.get_mut(usize::from(class.0)) {
                let Stock { pages, hint } = &mut stocks[migratetype as usize];
                (*pages, *hint) = (
                    pages.wrapping_add(came).wrapping_sub(went),
                    seen.unwrap_or(*hint),
                );
            }
        }
    }
}
