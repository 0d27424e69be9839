// SPDX-License-Identifier: GPL-2.0-only
//! What becomes of one folio that is in the way.

/// How much harm reclaim may do. Each level includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Drop others' idle, clean cache.
    #[default]
    OthersCache,
    /// Drop the group's own.
    OwnCache,
    /// Move out pages whose owners have frames elsewhere.
    Move,
    /// Reclaim active cache and anonymous pages, by swappiness, unless they have just been used.
    Active,
    /// Reclaim them even if they have.
    Referenced,
    /// Reclaim what `memory.low` protects.
    Low,
    /// Shrink slab caches.
    Slab,
}

impl Level {
    /// All of them, the mildest first.
    pub const ALL: [Level; 7] = [
        Level::OthersCache,
        Level::OwnCache,
        Level::Move,
        Level::Active,
        Level::Referenced,
        Level::Low,
        Level::Slab,
    ];
}

/// How a folio's owner stands to the frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kin {
    /// It is the group that needs them, or a descendant.
    Own,
    /// It is another that has no frames elsewhere.
    Confined,
    /// It has frames elsewhere.
    Mobile,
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

/// A folio in the frames.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    /// See [`Kin`].
    pub kin: Kin,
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
    /// Its cgroup's, from 0 to 200.
    pub swappiness: u8,
    /// A random number, drawn anew for each lap.
    pub lot: u8,
}

/// What is done with a [`Candidate`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Nothing.
    Leave,
    /// Nothing yet: it can be dropped once it has been written.
    Await,
    /// It is made idle, and so is dropped on the next lap unless it is used meanwhile.
    Age,
    /// It is migrated out of the frames.
    Move,
    /// It is reclaimed, unless a process has used it since the last look.
    Reclaim,
    /// It is reclaimed regardless.
    Force,
}

/// What a scan may do.
#[derive(Clone, Copy, Debug)]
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
    /// Whether any folio of such an owner could be taken. This saves looking at the folio.
    pub fn concerns(&self, kin: Kin) -> bool {
        kin != Kin::Own || self.level >= Level::OwnCache
    }

    /// Decides on one folio.
    pub fn judge(&self, folio: &Candidate) -> Action {
        let movable =
            folio.kin == Kin::Mobile && self.may_move && (!folio.locked || self.may_move_locked);
        let is_protected = match folio.protection {
            Protection::None => false,
            Protection::Low => self.level < Level::Low,
            Protection::Min => true,
        };
        let reclaimable = !folio.locked && !is_protected && folio.content != Content::Resident;
        let is_cache = reclaimable && folio.content == Content::Cache;
        // Another's mapped page may be in use for all that its list says, and can often be moved.
        let is_idle_cache =
            is_cache && folio.idle && !folio.unwritten && (!folio.mapped || folio.kin == Kin::Own);
        match self.level {
            _ if !self.concerns(folio.kin) => Action::Leave,
            _ if movable && self.has_spare && !folio.locked => Action::Move,
            level if is_idle_cache && level < Level::Referenced => Action::Reclaim,
            level if movable && level >= Level::Move && !is_idle_cache => Action::Move,
            _ if is_cache && folio.unwritten => Action::Await,
            level if !reclaimable || level < Level::Active => Action::Leave,
            Level::Active if !folio.is_drawn() => Action::Leave,
            Level::Active if is_cache && !folio.mapped => Action::Age,
            Level::Active => Action::Reclaim,
            _ => Action::Force,
        }
    }
}

impl Candidate {
    /// Whether it is this folio's turn. Of cache and anonymous memory, that which swappiness weighs
    /// more always has its turn, and the other in proportion.
    fn is_drawn(&self) -> bool {
        let anonymous = u32::from(self.swappiness.min(200));
        let (cache, is_cache) = (200 - anonymous, self.content == Content::Cache);
        u32::from(self.lot) * anonymous.max(cache) < 256 * if is_cache { cache } else { anonymous }
    }
}
