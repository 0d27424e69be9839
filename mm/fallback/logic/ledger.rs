// SPDX-License-Identifier: GPL-2.0-only
//! What is known about each pageblock of a zone, so that choosing one reads no page struct.
//!
//! Only [`Ledger::new`] allocates. The rest runs under the zone's lock, in bounded time, and
//! ignores frames that the ledger does not cover.

use core::ops::Range;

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

/// Whether kernel pages may be in a pageblock although it is labelled for users.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taint {
    /// None is known of, so it can become a huge page.
    Clean,
    /// Some may be.
    Tainted,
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
/// The most blocks that [`Ledger::freest`] looks at.
const RANK_WALK: usize = 64;
/// The most records that [`Ledger::next_kernel_block`] looks at.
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

    taint: Taint,
    /// It has been counted, and lies wholly inside the zone.
    claimable: bool,
    /// It is listed whenever it has free pages.
    ranked: bool,
}

/// See the module's description. A pageblock is named by any frame in it, and returned as its first.
pub struct Ledger {
    blocks: Table<Block>,
    first: usize,
    block_order: Order,
    span: PfnRange,
    ranks_clean: bool,
    /// A list of user blocks for each number of free pages: the clean ones, then the tainted.
    heads: Table<u32>,
    occupied: SummaryBitmap,
    /// The one block that may be listed under an old rank. Changes come in runs, and a run is
    /// paid for once.
    unsettled: usize,
    queued: SummaryBitmap,
    postponed: Option<(Pfn, GroupId)>,
    hand: usize,
}

impl Ledger {
    /// A ledger whose blocks have yet to be [adopted](Ledger::adopt). Tainted user blocks are always
    /// ranked by their free pages; `ranks_clean` adds the other user blocks, at a cost.
    pub fn new(
        span: PfnRange,
        block_order: Order,
        ranks_clean: bool,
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
            taint: Taint::Clean,
            claimable: false,
            ranked: false,
        };
        Ok(Ledger {
            blocks: Table::build(count, |_| blank)?,
            first,
            block_order,
            span,
            ranks_clean,
            heads: Table::build(2 * block_order.pages(), |_| NONE)?,
            occupied: SummaryBitmap::new(2 * block_order.pages())?,
            unsettled: usize::MAX,
            queued: SummaryBitmap::new(count.max(1))?,
            postponed: None,
            hand: 0,
        })
    }

    /// Whether it was made with these arguments.
    pub fn is_for(&self, span: PfnRange, ranks_clean: bool) -> bool {
        self.span == span && self.ranks_clean == ranks_clean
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
    pub fn adopt(&mut self, pfn: Pfn, tally: Tally, label: Label, taint: Taint, zone: PfnRange) {
        let index = self.index(pfn);
        let claimable =
            self.start(index) >= zone.start && self.start(index.wrapping_add(1)) <= zone.end;
        let Some(block) = self.blocks.get_mut(index) else {
            return;
        };
        *block = Block {
            tally,
            label,
            taint,
            claimable,
            ..*block
        };
        self.rerank(index);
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
                (block.label, block.taint) = (Label::Other, Taint::Clean);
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
            block.taint = Taint::Tainted;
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
        let index = self.index(pfn);
        if let Some(block) = self
            .blocks
            .get_mut(index)
            .filter(|block| block.taint == Taint::Clean)
        {
            block.taint = Taint::Tainted;
            self.rerank(index);
        }
    }

    fn lane(&self, taint: Taint) -> Range<usize> {
        let len = self.heads.len() / 2;
        match taint {
            Taint::Clean => 0..len,
            Taint::Tainted => len..self.heads.len(),
        }
    }

    fn due_rank(&self, block: &Block) -> u32 {
        let rank = self.lane(block.taint).nth(block.tally.free());
        rank.filter(|_| block.ranked && block.tally.free() > 0)
            .map_or(NONE, |rank| rank as u32)
    }

    fn rerank(&mut self, index: usize) {
        let Some(mut block) = self.blocks.get(index).copied() else {
            return;
        };
        block.ranked = block.claimable
            && block.label == Label::User
            && (block.taint == Taint::Tainted || self.ranks_clean);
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

    /// Of the tainted user blocks, or of the clean ones, that with the most free pages which is
    /// known to serve `order`. Only the freest 64 are looked at.
    pub fn freest(&self, taint: Taint, order: Order) -> Option<Pfn> {
        let lane = self.lane(taint);
        let head_below = |end: usize| {
            let rank = self.occupied.at_or_below(end.checked_sub(1)?)?;
            self.heads
                .get(rank)
                .filter(|_| lane.contains(&rank))
                .map(|&head| head as usize)
        };
        let next = |&index: &usize| match self.blocks.get(index)? {
            Block {
                after: NONE, rank, ..
            } => head_below(*rank as usize),
            block => Some(block.after as usize),
        };
        core::iter::successors(head_below(lane.end), next)
            .take(RANK_WALK)
            .find(|&index| {
                self.blocks
                    .get(index)
                    .is_some_and(|block| block.tally.serves(order))
            })
            .map(|index| self.start(index))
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

    /// Goes round the kernel's blocks, past the postponed one. `None` only says that there was none
    /// in the stretch that this call covered.
    pub fn next_kernel_block(&mut self) -> Option<Pfn> {
        let postponed = self.postponed.map(|(pfn, _)| self.index(pfn));
        (0..self.blocks.len().min(SWEEP_WALK)).find_map(|_| {
            let next = self.hand.wrapping_add(1);
            self.hand = if next < self.blocks.len() { next } else { 0 };
            let block = self.blocks.get(self.hand)?;
            (block.label == Label::Kernel && block.claimable && postponed != Some(self.hand))
                .then(|| self.start(self.hand))
        })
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
    }
}
