// SPDX-License-Identifier: GPL-2.0-only
//! What is known about each pageblock of a zone, so that choosing one reads no page struct.
//!
//! Only [`Ledger::new`] allocates. The rest runs under the zone's lock, in bounded time, and
//! ignores frames that the ledger does not cover.

use core::iter::successors;

use pagewright_core::bitmap::SummaryBitmap;
use pagewright_core::{GroupId, ListType, MigrateType, Order, OutOfMemory, Pfn, PfnRange, Table};

/// A pageblock's migratetype, as far as it matters here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    /// Movable.
    User,
    /// Unmovable or reclaimable.
    Kernel,
    /// The highatomic reserve.
    Reserve,
    /// CMA, isolated, or wholly free when it was last seen.
    Other,
}

impl From<ListType> for Label {
    #[inline(always)]
    fn from(list: ListType) -> Label {
        match list {
            ListType::Usable(MigrateType::Movable) => Label::User,
            ListType::Usable(MigrateType::Unmovable | MigrateType::Reclaimable) => Label::Kernel,
            ListType::HighAtomic => Label::Reserve,
            ListType::Usable(MigrateType::Cma) | ListType::Isolate => Label::Other,
        }
    }
}

/// A pageblock's free pages in 16 bits, and then in 12 bits each its free blocks of orders 1, 2, 3
/// and of all higher orders. One addition keeps all five.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally(u64);

impl Tally {
    const TOP_ORDER: usize = 4;
    const UNITS: [u64; Order::COUNT] = {
        let (mut units, mut order) = ([1; Order::COUNT], 1);
        while order < units.len() {
            let field = if order < Tally::TOP_ORDER {
                order
            } else {
                Tally::TOP_ORDER
            };
            units[order] = 1 << order | 1 << (4 + 12 * field);
            order += 1;
        }
        units
    };

    /// Counts one more free block.
    #[inline(always)]
    pub fn plus(self, order: Order) -> Tally {
        Tally(self.0.wrapping_add(Tally::UNITS[order.index()]))
    }

    #[inline(always)]
    fn minus(self, order: Order) -> Tally {
        Tally(self.0.wrapping_sub(Tally::UNITS[order.index()]))
    }

    fn free(self) -> usize {
        (self.0 & 0xffff) as usize
    }

    /// Whether a free block of this order or a higher one is known to be there.
    fn serves(self, order: Order) -> bool {
        match order.index() {
            0 => self.free() > 0,
            1..=Tally::TOP_ORDER => self.0 >> (4 + 12 * order.index()) != 0,
            _ => false,
        }
    }
}

const NONE: u32 = u32::MAX;
/// The most blocks that [`Ledger::freest`] and [`Ledger::fullest`] look at.
const RANK_WALK: usize = 64;
/// The most records that a step round the zone looks at.
const SWEEP_WALK: usize = 512;

#[derive(Clone, Copy)]
struct Block {
    tally: Tally,
    /// The rank that it is listed under, and its neighbours there.
    rank: u32,
    before: u32,
    after: u32,
    /// The group that had it queued.
    group: GroupId,
    label: Label,
    /// Its kernel pages when they were last counted, and those that it has had stolen since.
    kernel: u16,
    /// The grade that it is listed under.
    grade: Option<u8>,
    /// It has been counted, and lies wholly inside the zone.
    claimable: bool,
    /// It has a rank or a grade whenever it has free pages.
    ranked: bool,
}

impl Block {
    fn is_on_offer(&self) -> bool {
        self.ranked && self.tally.free() > 0
    }

    /// Each grade has twice the kernel pages of the one below.
    fn due_grade(&self) -> Option<u8> {
        let grade = self.kernel.checked_ilog2()?;
        self.is_on_offer().then_some(grade as u8)
    }
}

/// See the module's description. A pageblock is named by any frame in it, and returned as its first.
pub struct Ledger {
    blocks: Table<Block>,
    first: usize,
    block_order: Order,
    span: PfnRange,
    ranks_free: bool,
    /// A list of user blocks for each number of free pages, which is their rank.
    heads: Table<u32>,
    occupied: SummaryBitmap,
    /// For each grade in turn, a bit for each tainted user block that has it.
    graded: SummaryBitmap,
    /// The one block that may be listed under an old rank. Changes come in runs, and a run is
    /// paid for once.
    unsettled: usize,
    queued: SummaryBitmap,
    postponed: Option<(Pfn, GroupId)>,
    sweep_hand: usize,
    census_hand: usize,
    reserve_hand: usize,
}

impl Ledger {
    /// A ledger whose blocks have yet to be [adopted](Ledger::adopt). Tainted user blocks are always
    /// graded by their kernel pages; `ranks_free` ranks all user blocks by their free pages, at a cost.
    pub fn new(
        span: PfnRange,
        block_order: Order,
        ranks_free: bool,
    ) -> Result<Ledger, OutOfMemory> {
        let first = span.start.block_number(block_order);
        let count = span
            .end
            .align_up(block_order)
            .block_number(block_order)
            .saturating_sub(first);
        let blank = Block {
            tally: Tally::default(),
            rank: NONE,
            before: NONE,
            after: NONE,
            group: GroupId::ROOT,
            label: Label::Other,
            kernel: 0,
            grade: None,
            claimable: false,
            ranked: false,
        };
        Ok(Ledger {
            blocks: Table::build(count, |_| blank)?,
            first,
            block_order,
            span,
            ranks_free,
            heads: Table::build(block_order.pages(), |_| NONE)?,
            occupied: SummaryBitmap::new(block_order.pages())?,
            graded: SummaryBitmap::new(count.max(1) * (block_order.index() + 1))?,
            unsettled: usize::MAX,
            queued: SummaryBitmap::new(count.max(1))?,
            postponed: None,
            sweep_hand: 0,
            census_hand: 0,
            reserve_hand: 0,
        })
    }

    /// Whether it was made with these arguments.
    pub fn is_for(&self, span: PfnRange, ranks_free: bool) -> bool {
        self.span == span && self.ranks_free == ranks_free
    }

    /// The order of a pageblock.
    pub fn block_order(&self) -> Order {
        self.block_order
    }

    #[inline(always)]
    pub(super) fn index(&self, pfn: Pfn) -> usize {
        pfn.block_number(self.block_order).wrapping_sub(self.first)
    }

    pub(super) fn start(&self, index: usize) -> Pfn {
        Pfn::of_block(index.wrapping_add(self.first), self.block_order)
    }

    /// Sets a block's record from a count that was made under the same hold of the lock.
    /// `zone` is the zone's span.
    pub fn adopt(&mut self, pfn: Pfn, tally: Tally, label: Label, kernel: usize, zone: PfnRange) {
        let index = self.index(pfn);
        let claimable =
            self.start(index) >= zone.start && self.start(index.wrapping_add(1)) <= zone.end;
        let Some(block) = self.blocks.get_mut(index) else {
            return;
        };
        (block.tally, block.claimable) = (tally, claimable);
        self.record(pfn, label, kernel);
    }

    /// Notes a block's label, and how many kernel pages it has been found to hold, unless the ledger
    /// has it for wholly free or out of use.
    pub fn recount(&mut self, pfn: Pfn, label: Label, kernel: usize) {
        let block = self.blocks.get(self.index(pfn));
        if block.is_some_and(|block| block.label != Label::Other) {
            self.record(pfn, label, kernel);
        }
    }

    fn record(&mut self, pfn: Pfn, label: Label, kernel: usize) {
        let (index, kernel) = (self.index(pfn), kernel.min(self.block_order.pages()));
        if let Some(block) = self.blocks.get_mut(index) {
            (block.label, block.kernel) = (label, kernel as u16);
            self.rerank(index);
        }
    }

    /// A free block has joined a free list.
    #[inline(always)]
    pub fn add(&mut self, pfn: Pfn, order: Order, label: Label) {
        let index = self.index(pfn);
        if order >= self.block_order() {
            return self.wholly_free(index, order);
        }
        let Some(block) = self.blocks.get_mut(index) else {
            return;
        };
        block.tally = block.tally.plus(order);
        if block.label != label {
            self.relabel(index, label);
        } else if block.ranked && self.unsettled != index {
            self.unsettle(index);
        }
    }

    /// A free block has left a free list.
    #[inline(always)]
    pub fn remove(&mut self, pfn: Pfn, order: Order) {
        let (index, partial) = (self.index(pfn), order < self.block_order());
        let Some(block) = self.blocks.get_mut(index).filter(|_| partial) else {
            return;
        };
        block.tally = block.tally.minus(order);
        if block.ranked && self.unsettled != index {
            self.unsettle(index);
        }
    }

    #[inline(never)]
    fn wholly_free(&mut self, first: usize, order: Order) {
        for offset in 0..(order.bits() - self.block_order.bits()).values() {
            let index = first.wrapping_add(offset);
            if let Some(block) = self.blocks.get_mut(index) {
                (block.label, block.kernel) = (Label::Other, 0);
                self.rerank(index);
            }
        }
    }

    #[inline(never)]
    fn relabel(&mut self, index: usize, label: Label) {
        let Some(block) = self.blocks.get_mut(index) else {
            return;
        };
        if matches!(block.label, Label::Kernel | Label::Reserve) {
            block.kernel = block.kernel.max(1);
        } else if label == Label::Kernel {
            // The next census then finds it filling, and does not give it straight back.
            block.kernel = 0;
        }
        block.label = label;
        self.rerank(index);
    }

    #[inline(never)]
    fn unsettle(&mut self, index: usize) {
        self.settle();
        self.unsettled = index;
    }

    /// Brings the ranks up to date. Call it before a decision.
    pub fn settle(&mut self) {
        let index = core::mem::replace(&mut self.unsettled, usize::MAX);
        self.rerank(index);
    }

    /// A kernel page has been taken from a block that keeps its label.
    pub fn taint(&mut self, pfn: Pfn) {
        if let Some(&Block { label, kernel, .. }) = self.blocks.get(self.index(pfn)) {
            self.record(pfn, label, usize::from(kernel) + 1);
        }
    }

    fn due_rank(&self, block: &Block) -> u32 {
        if self.ranks_free && block.is_on_offer() {
            block.tally.free() as u32
        } else {
            NONE
        }
    }

    fn grade_bit(&self, grade: u8, index: usize) -> usize {
        usize::from(grade)
            .wrapping_mul(self.blocks.len())
            .wrapping_add(index)
    }

    fn rerank(&mut self, index: usize) {
        let Some(mut block) = self.blocks.get(index).copied() else {
            return;
        };
        block.ranked =
            block.claimable && block.label == Label::User && (block.kernel > 0 || self.ranks_free);
        if block.grade != block.due_grade() {
            for (grade, is_listed) in [(block.grade, false), (block.due_grade(), true)] {
                if let Some(grade) = grade {
                    self.graded.put(self.grade_bit(grade, index), is_listed);
                }
            }
            block.grade = block.due_grade();
        }
        let rank = self.due_rank(&block);
        if rank != block.rank {
            self.unlist(&block);
            (block.rank, block.before, block.after) = (rank, NONE, NONE);
            if let Some(head) = self.heads.get_mut(rank as usize) {
                block.after = core::mem::replace(head, index as u32);
                match self.blocks.get_mut(block.after as usize) {
                    Some(next) => next.before = index as u32,
                    None => self.occupied.put(rank as usize, true),
                }
            }
        }
        if let Some(place) = self.blocks.get_mut(index) {
            *place = block;
        }
    }

    fn unlist(&mut self, block: &Block) {
        let Some(head) = self.heads.get_mut(block.rank as usize) else {
            return;
        };
        match self.blocks.get_mut(block.before as usize) {
            Some(previous) => previous.after = block.after,
            None => *head = block.after,
        }
        if let Some(next) = self.blocks.get_mut(block.after as usize) {
            next.before = block.before;
        }
        if *head == NONE {
            self.occupied.put(block.rank as usize, false);
        }
    }

    /// The free pages of a partly used block, unless it cannot be claimed.
    pub fn free_pages(&self, pfn: Pfn) -> Option<usize> {
        let block = self
            .blocks
            .get(self.index(pfn))
            .filter(|block| block.claimable)?;
        Some(block.tally.free())
    }

    /// A block's kernel pages, as far as they are known.
    pub fn kernel_pages(&self, pfn: Pfn) -> usize {
        let block = self.blocks.get(self.index(pfn));
        block.map_or(0, |block| block.kernel.into())
    }

    /// Of the user blocks, that with the most free pages which is known to serve `order`. Only the
    /// freest 64 are looked at, and none unless the ledger ranks them.
    pub fn freest(&self, order: Order) -> Option<Pfn> {
        let head_below = |end: usize| {
            let rank = self.occupied.at_or_below(end.checked_sub(1)?)?;
            self.heads.get(rank).map(|&head| head as usize)
        };
        let next = |&index: &usize| match self.blocks.get(index)? {
            Block {
                after: NONE, rank, ..
            } => head_below(*rank as usize),
            block => Some(block.after as usize),
        };
        self.first_to_serve(successors(head_below(self.heads.len()), next), order)
    }

    /// Of the tainted user blocks that have free pages, one of the highest grade which is known to
    /// serve `order`. Only the fullest 64 are looked at.
    pub fn fullest(&self, order: Order) -> Option<Pfn> {
        let below = |end: &usize| self.graded.at_or_below(end.checked_sub(1)?);
        let end = self.grade_bit(self.block_order.index() as u8 + 1, 0);
        let bits = successors(below(&end), below);
        self.first_to_serve(
            bits.filter_map(|bit| bit.checked_rem(self.blocks.len())),
            order,
        )
    }

    fn first_to_serve(&self, indexes: impl Iterator<Item = usize>, order: Order) -> Option<Pfn> {
        let serves = |&index: &usize| {
            let block = self.blocks.get(index);
            block.is_some_and(|block| block.tally.serves(order))
        };
        let index = indexes.take(RANK_WALK).find(serves)?;
        Some(self.start(index))
    }

    /// Queues a block for evacuation, on a group's account.
    pub fn enqueue(&mut self, pfn: Pfn, group: GroupId) {
        let index = self.index(pfn);
        if let Some(block) = self.blocks.get_mut(index) {
            block.group = group;
            self.queued.put(index, true);
        }
    }

    /// Queues the block that was postponed last, and postpones `next` in its place.
    pub fn postpone(&mut self, next: Option<(Pfn, GroupId)>) {
        if let Some((pfn, group)) = core::mem::replace(&mut self.postponed, next) {
            self.enqueue(pfn, group);
        }
    }

    /// Takes a block off the queue, with its group.
    pub fn dequeue(&mut self) -> Option<(Pfn, GroupId)> {
        let index = self.queued.at_or_above(0)?;
        self.queued.put(index, false);
        Some((self.start(index), self.blocks.get(index)?.group))
    }

    /// Takes over the evacuations that the ledger which this one replaces still owes, up to 64.
    pub fn take_over_queue(&mut self, old: &mut Ledger) {
        self.postponed = old.postponed.take();
        for (pfn, group) in core::iter::from_fn(|| old.dequeue()).take(64) {
            self.enqueue(pfn, group);
        }
    }

    /// Goes round the kernel's blocks. `None` only says that there was none in the stretch that
    /// this call covered.
    pub fn next_kernel_block(&mut self) -> Option<Pfn> {
        let found;
        (self.sweep_hand, found) = self.step(self.sweep_hand, |block| block.label == Label::Kernel);
        found
    }

    /// Likewise goes round those and the tainted user blocks.
    pub fn next_tainted_block(&mut self) -> Option<Pfn> {
        let found;
        (self.census_hand, found) = self.step(self.census_hand, |block| {
            block.label == Label::Kernel || block.label == Label::User && block.kernel > 0
        });
        found
    }

    /// The tainted user block with the most kernel pages, with free pages or without, in one
    /// stretch of the zone. If there is none, the next call looks at the next stretch.
    pub fn fullest_ahead(&mut self) -> Option<Pfn> {
        let (count, hand) = (self.blocks.len(), self.reserve_hand);
        let stretch = self.blocks.iter().enumerate().skip(hand).take(SWEEP_WALK);
        let tainted = stretch.filter(|(_, block)| block.ranked && block.kernel > 0);
        let found = tainted.max_by_key(|(_, block)| block.kernel);
        if found.is_none() {
            self.reserve_hand = Some(hand.wrapping_add(SWEEP_WALK))
                .filter(|&next| next < count)
                .unwrap_or(0);
        }
        found.map(|(index, _)| self.start(index))
    }

    /// Moves a hand to the next block that is `wanted`, past any that waits for its evacuation.
    fn step(&self, mut hand: usize, wanted: impl Fn(&Block) -> bool) -> (usize, Option<Pfn>) {
        let postponed = self.postponed.map(|(pfn, _)| self.index(pfn));
        let found = (0..self.blocks.len().min(SWEEP_WALK)).find_map(|_| {
            let next = hand.wrapping_add(1);
            hand = if next < self.blocks.len() { next } else { 0 };
            let block = self.blocks.get(hand)?;
            let waits = || postponed == Some(hand) || self.queued.get(hand);
            (wanted(block) && block.claimable && !waits()).then(|| self.start(hand))
        });
        (hand, found)
    }

    /// Whether a block's record matches a fresh count and is listed where it should be. The ledger
    /// must be [settled](Ledger::settle).
    pub fn validate(&self, pfn: Pfn, tally: Tally, label: Label) -> bool {
        let index = self.index(pfn);
        let Some(block) = self.blocks.get(index) else {
            return false;
        };
        let pointer = match self.blocks.get(block.before as usize) {
            Some(previous) => Some(previous.after),
            None => self.heads.get(block.rank as usize).copied(),
        };
        let listed = pointer == Some(index as u32) && self.occupied.get(block.rank as usize);
        block.tally == tally
            && (tally.free() == 0 || block.label == label)
            && block.rank == self.due_rank(block)
            && (block.rank == NONE || listed)
            && (0..=self.block_order.index() as u8).all(|grade| {
                self.graded.get(self.grade_bit(grade, index)) == (block.due_grade() == Some(grade))
            })
    }
}
