// SPDX-License-Identifier: GPL-2.0-only
//! The free lists of a zone.

/// The migratetypes whose free blocks can be handed out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MigrateType {
    /// Kernel memory.
    Unmovable,
    /// User memory.
    Movable,
    /// Kernel caches.
    Reclaimable,
    /// Reserved for contiguous allocations, and lent to movable pages meanwhile.
    Cma,
}

impl MigrateType {
    /// All of them.
    pub const ALL: [MigrateType; 4] =
        [Self::Unmovable, Self::Movable, Self::Reclaimable, Self::Cma];

    /// Those that a request turns to when its own has run out, as in Linux's `fallbacks[]`.
    #[inline]
    pub fn fallbacks(self) -> [MigrateType; 2] {
        match self {
            Self::Unmovable => [Self::Reclaimable, Self::Movable],
            Self::Movable | Self::Cma => [Self::Reclaimable, Self::Unmovable],
            Self::Reclaimable => [Self::Unmovable, Self::Movable],
        }
    }
}

/// Any of Linux's migratetypes, as a pageblock and its free blocks have one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListType {
    /// One that can be handed out.
    Usable(MigrateType),
    /// The reserve for atomic requests of several pages.
    HighAtomic,
    /// Out of use while it is emptied.
    Isolate,
}

impl ListType {
    /// The migratetype, if its blocks can be handed out.
    #[inline(always)]
    pub fn usable(self) -> Option<MigrateType> {
        match self {
            ListType::Usable(migratetype) => Some(migratetype),
            ListType::HighAtomic | ListType::Isolate => None,
        }
    }
}
