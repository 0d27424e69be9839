// SPDX-License-Identifier: GPL-2.0-only
//! Which pageblock serves a request whose own migratetype has run out. All of this runs under the
//! zone's lock.

use pagewright_core::{MigrateType, Order, Pfn};

use super::Ledger;

/// The values of `palloc.fallback`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Linux's own code.
    Stock,
    /// The block with the most free pages.
    Opbs,
    /// The block that Linux would look at first, which is then evacuated.
    Aaf,
    /// A rule for each [`Level`].
    Apbs,
}

impl Policy {
    /// Every policy, at the index of its number.
    pub const ALL: [Policy; 4] = [Policy::Stock, Policy::Opbs, Policy::Aaf, Policy::Apbs];
    /// Their names.
    pub const WORDS: [&'static str; 4] = ["stock", "opbs", "aaf", "apbs"];

    /// Whether it moves user pages out of the blocks that it claims.
    pub fn evacuates(self) -> bool {
        matches!(self, Policy::Aaf | Policy::Apbs)
    }

    /// Whether it gathers kernel pages that are already scattered.
    pub fn heals(self) -> bool {
        self == Policy::Apbs
    }

    /// Whether compaction for a free block of order `goal`, or for as many large ones as it can
    /// get, passes over the pageblocks that hold an unmovable page.
    pub fn spares_tainted_blocks(self, goal: Option<Order>, block_order: Order) -> bool {
        self != Policy::Stock && goal.map_or(true, |goal| goal >= block_order)
    }
}

/// How fragmented free memory is, by its largest block. The orders are for pageblocks of order 9.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// 9 and 10.
    Low,
    /// 7 and 8.
    Medium,
    /// 4 to 6.
    High,
    /// 0 to 3.
    Critical,
}

impl Level {
    /// The level at which `largest` is the highest order that is free.
    pub fn of(largest: Order, block_order: Order) -> Level {
        match block_order.0.saturating_sub(largest.0) {
            0 => Level::Low,
            1 | 2 => Level::Medium,
            _ if largest >= Order(4) => Level::High,
            _ => Level::Critical,
        }
    }
}

/// A request that its own free lists cannot serve.
#[derive(Clone, Copy, Debug)]
pub struct FallbackRequest {
    /// Its order.
    pub order: Order,
    /// Its migratetype.
    pub migratetype: MigrateType,
    /// The caller has its page, and this one would only stock a per-CPU list.
    pub spare: bool,
    /// Whether Linux would mix a pageblock now, rather than try the next zone first.
    pub may_fragment: bool,
    /// For the first three of [`MigrateType::ALL`], a bit for each order whose list has a block.
    pub stocked: [u32; 3],
}

impl FallbackRequest {
    /// The highest order on the lists of `migratetype`, if it is enough.
    fn largest(&self, migratetype: MigrateType) -> Option<Order> {
        let order = Order(self.stocked.get(migratetype as usize)?.checked_ilog2()?);
        (order >= self.order).then_some(order)
    }
}

/// When the user pages of a claimed block are moved out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evacuation {
    /// They stay.
    Never,
    /// At once.
    Now,
    /// Once another claim shows that the kernel is still growing.
    Later,
}

/// What the allocator is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Run Linux's own code.
    Linux,
    /// End the refill of the per-CPU list.
    Stop,
    /// Take the smallest free block of any other migratetype, and change no label.
    Steal,
    /// The same, from this migratetype alone, and so too for the rest of the refill.
    Borrow(MigrateType),
    /// Give a pageblock the request's migratetype, and serve the request from it.
    Claim {
        /// Its first frame.
        block: Pfn,
        /// It has kernel pages already, so no huge page is lost.
        steered: bool,
        /// What becomes of its user pages.
        evacuation: Evacuation,
    },
}

impl Action {
    /// Whether a kernel page that is served so is likely to cost a huge page.
    pub fn taints(self) -> bool {
        matches!(self, Action::Linux | Action::Claim { steered: false, .. })
    }
}

/// Decides a fallback, unless there is none to be had. `lists` gives the first frames of the blocks
/// on a free list, from its head. The ledger must be [settled](Ledger::settle).
#[inline]
pub fn decide<I: Iterator<Item = Pfn>>(
    ledger: &Ledger,
    policy: Policy,
    request: &FallbackRequest,
    lists: impl Fn(MigrateType, Order) -> I,
) -> Option<(Level, Action)> {
    let others = request.migratetype.fallbacks();
    let largest = request.largest(others[0]).max(request.largest(others[1]))?;
    let level = Level::of(largest, ledger.block_order());
    let action = match level {
        Level::Low => match to_tainted(ledger, policy, request) {
            Some(_) if request.spare => Action::Stop,
            claim => claim.unwrap_or(Action::Linux),
        },
        _ if !request.may_fragment => return None,
        _ if policy == Policy::Stock => Action::Linux,
        // A block that is relabelled with kernel pages in it would pass for a clean one.
        _ if request.migratetype == MigrateType::Movable => Action::Steal,
        _ if request.spare => Action::Stop,
        _ => match request.largest(others[0]) {
            Some(order) => from_sibling(ledger, others[0], lists(others[0], order).next()),
            None => {
                let orders = request.order.through(largest).rev();
                let free_blocks = orders.flat_map(|order| lists(MigrateType::Movable, order));
                to_tainted(ledger, policy, request)
                    .or_else(|| from_users(ledger, policy, level, request.order, free_blocks))
                    .unwrap_or(Action::Linux)
            }
        },
    };
    Some((level, action))
}

/// The kernel's two migratetypes are one domain. A block changes hands if it is half free.
fn from_sibling(ledger: &Ledger, sibling: MigrateType, head: Option<Pfn>) -> Action {
    let half = ledger.block_order().pages() / 2;
    match head.filter(|&pfn| ledger.free_pages(pfn) >= Some(half)) {
        Some(pfn) => Action::Claim {
            block: ledger.start(ledger.index(pfn)),
            steered: true,
            evacuation: Evacuation::Never,
        },
        None => Action::Borrow(sibling),
    }
}

/// A user block that is tainted already costs no huge page. The fullest is taken, so that the thinly
/// tainted ones get no new kernel pages, and come clean as their old ones are freed.
fn to_tainted(ledger: &Ledger, policy: Policy, request: &FallbackRequest) -> Option<Action> {
    if !policy.heals() || request.migratetype == MigrateType::Movable {
        return None;
    }
    Some(Action::Claim {
        block: ledger.fullest(request.order)?,
        steered: true,
        evacuation: Evacuation::Now,
    })
}

fn from_users(
    ledger: &Ledger,
    policy: Policy,
    level: Level,
    order: Order,
    free_blocks: impl Iterator<Item = Pfn>,
) -> Option<Action> {
    let (sample, evacuation) = match (policy, level) {
        (Policy::Opbs, _) => (64, Evacuation::Never),
        (Policy::Aaf, _) | (_, Level::High) => (1, Evacuation::Now),
        (_, Level::Medium) => (4, Evacuation::Later),
        _ => (64, Evacuation::Later),
    };
    let ranked = (policy == Policy::Opbs).then(|| ledger.freest(order));
    let block = ranked
        .flatten()
        .or_else(|| best_of(ledger, sample, free_blocks))?;
    Some(Action::Claim {
        block,
        steered: ledger.kernel_pages(block) > 0,
        evacuation,
    })
}

/// The freest of the first `count` pageblocks that `free_blocks` lie in.
fn best_of(ledger: &Ledger, count: usize, free_blocks: impl Iterator<Item = Pfn>) -> Option<Pfn> {
    /// Bounds the walk where a few pageblocks fill the head of a list.
    const WALK: usize = 256;
    // Two blocks that share a bit pass for one, which only changes the sample.
    let mut seen = [0u64; 16];
    let is_new = |&index: &usize| {
        let (word, bit) = (&mut seen[index / 64 % 16], 1 << (index % 64));
        core::mem::replace(word, *word | bit) & bit == 0
    };
    let blocks = free_blocks
        .take(WALK)
        .map(|pfn| ledger.index(pfn))
        .filter(is_new);
    let counted = blocks
        .filter_map(|index| Some((ledger.start(index), ledger.free_pages(ledger.start(index))?)));
    counted
        .take(count)
        .min_by_key(|&(_, free)| core::cmp::Reverse(free))
        .map(|(pfn, _)| pfn)
}
