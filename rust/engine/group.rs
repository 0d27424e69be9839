// SPDX-License-Identifier: GPL-2.0-only
//! What can be known about a group without a lock: its placements, ancestors and counters.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicU8, AtomicUsize};

use kernel::prelude::*;
use pagewright_core::{GroupId, Placement, Shared};
use pagewright_sys::cgroup;
use pagewright_sys::rcu::{self, Prepared, Rcu, Reading};

use crate::per_group::PerGroup;

/// Which of a group's placements a page takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// The group's frames. This one is the guarantee; the others are hints within it.
    Open,
    /// Its restricted colours.
    Restricted,
    /// Its frames, a colour at a time, for pages that cease to be restricted.
    Released,
}

impl Mode {
    pub(crate) const ALL: [Mode; 3] = [Mode::Open, Mode::Restricted, Mode::Released];
}

/// A snapshot of a group's settings. A placement that would constrain nothing is absent.
#[derive(Clone)]
pub(crate) struct View {
    /// See [`pagewright_core::hierarchy::Grant::domain`].
    pub(crate) domain: GroupId,
    pub(crate) placements: [Option<Shared<Placement>>; 3],
}

impl View {
    /// See [`Placement::is_narrow`].
    pub(crate) fn is_narrow(&self) -> bool {
        self.placements[Mode::Open as usize]
            .as_ref()
            .is_some_and(|open| open.is_narrow())
    }
}

/// What is counted for each group, in pages unless it says otherwise.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Counter {
    /// New user pages in the group's frames.
    Placed,
    /// User pages that had to go outside them.
    Outside,
    /// Kernel pages in the group's frames.
    KernelPlaced,
    /// Kernel pages outside them.
    KernelOutside,
    /// New pages in the restricted colours.
    RestrictedPlaced,
    /// Pages of restricted mappings that went to the group's other colours.
    RestrictedSpilled,
    /// Large folios that were refused, one each.
    LargeRefused,
    /// Targets that migrations got.
    Moved,
    /// Migrations that got none, one each.
    MoveRefused,
    /// Others' pages that were moved to make room.
    Evicted,
    /// Pages that were reclaimed to make room.
    Reclaimed,
    /// Times that the frames were full.
    Full,
    /// Times that nothing but a kill could make room.
    Oom,
    /// Processes killed.
    OomKill,
}

const COUNTERS: usize = Counter::OomKill as usize + 1;

/// How reclaim stands. Tasks that run out together share it.
#[derive(Default)]
pub(crate) struct ReclaimState {
    /// The frame at which the next scan starts.
    pub(crate) hand: AtomicUsize,
    /// Until when, in milliseconds, there is no point in looking for pages to evict.
    pub(crate) dry_until: AtomicU64,
    /// Goes up whenever frames are freed.
    pub(crate) progress: AtomicUsize,
    /// Scans in a row that freed next to nothing.
    pub(crate) strikes: AtomicUsize,
}

#[derive(Default)]
struct Slot {
    /// [`LIVE`], [`NARROW`], and a bit for each [`Mode`] that has a placement.
    state: AtomicU8,
    /// See [`Group::generation`].
    generation: AtomicU64,
    /// 0 for the root.
    parent: AtomicU32,
    view: Rcu<View>,
    counters: [AtomicU64; COUNTERS],
    /// For the guarantee, and for the hints.
    reclaim: [ReclaimState; 2],
}

const LIVE: u8 = 1 << Mode::ALL.len();
const NARROW: u8 = LIVE << 1;

static NEXT_GENERATION: AtomicU64 = AtomicU64::new(1);

static SLOTS: PerGroup<Slot> = PerGroup::new();

/// A group. Holding one does not keep the cgroup alive; once it is gone, it constrains nothing.
#[derive(Clone, Copy)]
pub struct Group {
    id: GroupId,
    slot: &'static Slot,
}

impl Group {
    /// The group with this id.
    #[inline]
    pub fn get(id: GroupId) -> Option<Group> {
        let slot = SLOTS.get(id)?;
        (slot.state.load(Acquire) != 0).then_some(Group { id, slot })
    }

    /// The group with this id, or else the root.
    #[inline]
    pub fn or_root(id: GroupId) -> Option<Group> {
        Group::get(id).or_else(|| Group::get(GroupId::ROOT))
    }

    /// Resets the slot for `id`. The group exists once it has a view.
    pub(crate) fn prepare(id: GroupId, parent: Option<GroupId>) -> Result<Group> {
        let slot = SLOTS.ensure(id)?;
        slot.parent
            .store(parent.map_or(0, |parent| parent.0), Relaxed);
        for state in &slot.reclaim {
            state.dry_until.store(0, Relaxed);
            state.strikes.store(0, Relaxed);
        }
        Ok(Group { id, slot })
    }

    pub(crate) fn publish(self, view: &View, copy: Prepared<View>) {
        let bit = |mode: Mode| u8::from(view.placements[mode as usize].is_some()) << mode as u8;
        self.slot.view.publish(Some(copy));
        self.slot
            .generation
            .store(NEXT_GENERATION.fetch_add(1, Relaxed), Release);
        let flags = if view.is_narrow() {
            LIVE | NARROW
        } else {
            LIVE
        };
        self.slot
            .state
            .store(Mode::ALL.into_iter().map(bit).sum::<u8>() | flags, Release);
    }

    /// Ends the group. Its parent keeps its counts.
    pub(crate) fn withdraw(self) {
        self.slot.state.store(0, Release);
        self.slot.view.publish(None);
        for (i, counter) in self.slot.counters.iter().enumerate() {
            let count = counter.swap(0, Relaxed);
            self.parent()
                .map(|parent| parent.slot.counters[i].fetch_add(count, Relaxed));
        }
    }

    /// The id.
    #[inline]
    pub fn id(self) -> GroupId {
        self.id
    }

    /// The parent, except of the root.
    pub fn parent(self) -> Option<Group> {
        Group::get(GroupId::unless_zero(self.slot.parent.load(Relaxed))?)
    }

    /// This group and its ancestors, upwards.
    pub fn lineage(self) -> impl Iterator<Item = Group> {
        // Ids are reused, so a walk that races with removals is given a bound.
        core::iter::successors(Some(self), |group| group.parent()).take(GroupId::LIMIT)
    }

    /// Whether this group is in the subtree of `ancestor`.
    pub fn is_under(self, ancestor: Group) -> bool {
        self.lineage().any(|group| group.id == ancestor.id)
    }

    /// Whether there is a placement for `mode`.
    #[inline]
    pub fn has(self, mode: Mode) -> bool {
        self.slot.state.load(Acquire) & 1 << mode as u8 != 0
    }

    #[inline]
    pub(crate) fn is_narrow(self) -> bool {
        self.slot.state.load(Relaxed) & NARROW != 0
    }

    /// A number that no other group or setting has had. Whoever reads it sees placements that are
    /// at least as new.
    #[inline]
    pub(crate) fn generation(self) -> u64 {
        self.slot.generation.load(Acquire)
    }

    /// The placement for `mode`.
    #[inline]
    pub fn placement(self, rcu: Reading<'_>, mode: Mode) -> Option<&Shared<Placement>> {
        self.slot.view.get(rcu)?.placements[mode as usize].as_ref()
    }

    /// The placement for `mode` as it is now, to keep while sleeping.
    pub fn held_placement(self, mode: Mode) -> Option<Shared<Placement>> {
        rcu::read(|rcu| self.placement(rcu, mode).cloned())
    }

    /// The topmost ancestor with the same frames.
    pub fn domain(self) -> Group {
        rcu::read(|rcu| Group::get(self.slot.view.get(rcu)?.domain)).unwrap_or(self)
    }

    pub(crate) fn reclaim_state(self, mode: Mode) -> &'static ReclaimState {
        match mode {
            Mode::Open => &self.domain().slot.reclaim[0],
            _ => &self.slot.reclaim[1],
        }
    }

    /// Adds to a counter.
    #[inline]
    pub fn count(self, counter: Counter, amount: usize) {
        self.slot.counters[counter as usize].fetch_add(amount as u64, Relaxed);
    }

    /// Adds to a counter of `palloc.events`, and wakes those who poll it here or above.
    pub fn announce(self, counter: Counter, amount: usize) {
        self.count(counter, amount);
        self.lineage().for_each(|group| cgroup::notify(group.id));
    }

    /// The group's own count, without its live descendants'.
    pub fn counted(self, counter: Counter) -> u64 {
        self.slot.counters[counter as usize].load(Relaxed)
    }
}
