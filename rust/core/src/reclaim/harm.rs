// SPDX-License-Identifier: GPL-2.0-only
//! The steps by which room is made, and what becomes of one folio that is found by its frame.

/// How much harm making room may do. Each level includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Drop the idle, clean cache of those who have frames elsewhere.
    #[default]
    IdleCache,
    /// Move their other pages out.
    Move,
    /// Let Linux reclaim from the LRU lists of those who have no frames elsewhere.
    Lists,
    /// Reclaim whatever is left in the frames, even if it has just been used.
    Forced,
    /// Reclaim what `memory.low` protects.
    Low,
    /// Shrink slab caches.
    Slab,
}

impl Level {
    /// All of them, the mildest first.
    pub const ALL: [Level; 6] = [
        Level::IdleCache,
        Level::Move,
        Level::Lists,
        Level::Forced,
        Level::Low,
        Level::Slab,
    ];
}

/// What a folio holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// What can be had again without swap: a file's data, or pages given up with `MADV_FREE`.
    Cache,
    /// Anonymous memory or tmpfs, for which there is swap.
    Swappable,
    /// What can only be moved: the same without swap, or the pages of zram and zswap.
    Resident,
}

/// What the memory controller promises a folio's cgroup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    /// Nothing, or it uses more than that.
    None,
    /// It is within `memory.low`.
    Low,
    /// It is within `memory.min`.
    Min,
}

/// What Linux says of a folio.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// See [`Content`].
    pub content: Content,
    /// See [`Protection`].
    pub protection: Protection,
    /// Whether it is on the inactive list, or in an old generation and its lowest tier.
    pub idle: bool,
    /// Whether a page table maps it.
    pub mapped: bool,
    /// Whether it is dirty or under writeback.
    pub unwritten: bool,
    /// Whether it is locked in memory.
    pub locked: bool,
}

/// What is done with a folio.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Nothing.
    Leave,
    /// Nothing yet: it can be dropped once it has been written.
    Await,
    /// It is migrated out of the frames.
    Move,
    /// It is reclaimed.
    Reclaim,
}

/// What a scan may do. The default only drops idle, clean cache.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rules {
    /// See [`Level`].
    pub level: Level,
    /// Whether pages can be moved at all.
    pub may_move: bool,
    /// Whether locked ones may be: `vm.compact_unevictable_allowed`.
    pub may_move_locked: bool,
    /// Whether the machine has memory to spare, so that a move costs nobody a page.
    pub has_spare: bool,
}

impl Rules {
    /// Decides on one folio. It `is_mobile` if its owner has frames elsewhere, or may have.
    pub fn judge(&self, folio: &Usage, is_mobile: bool) -> Action {
        let movable = is_mobile && self.may_move && (!folio.locked || self.may_move_locked);
        let is_protected = match folio.protection {
            Protection::None => false,
            Protection::Low => self.level < Level::Low,
            Protection::Min => true,
        };
        let reclaimable = !folio.locked && !is_protected && folio.content != Content::Resident;
        let is_cache = reclaimable && folio.content == Content::Cache;
        // A mapped page may be in use for all that its list says, so a move is better.
        let is_idle_cache =
            is_cache && folio.idle && !folio.unwritten && !(folio.mapped && is_mobile);
        match self.level {
            _ if movable && self.has_spare && !folio.locked => Action::Move,
            _ if is_idle_cache => Action::Reclaim,
            level if movable && level >= Level::Move => Action::Move,
            _ if is_cache && folio.unwritten => Action::Await,
            level if reclaimable && level >= Level::Forced => Action::Reclaim,
            _ => Action::Leave,
        }
    }
}
