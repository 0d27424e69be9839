// SPDX-License-Identifier: GPL-2.0-only
//! What can be known about a group without a lock: its placements, ancestors and counters.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicU8, AtomicUsize};

use kernel::prelude::*;
use pagewright_core::{GroupId, Placement, Shared};
use pagewright_sys::percpu::PerCpu;
use pagewright_sys::rcu::{self, Prepared, Rcu, Reading};
use pagewright_sys::request::Watermark;
use pagewright_sys::{cgroup, trace};

use crate::per_group::PerGroup;
use crate::preference::Preference;
use crate::reclaim_state::{Hand, ReclaimState};

/// How a group's frames stand to the root's, which are all that no exclusive group holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    /// They are the same, and no order is asked for. Linux's own lists and reclaim serve them.
    Rest,
    /// They are a part of those.
    Shared,
    /// They are an exclusive group's.
    Withheld,
}

/// A group's placements: that of its frames, and then one for each [`Preference`].
pub(crate) type Placements = [Option<Shared<Placement>>; PLACES];

pub(crate) const PLACES: usize = 1 + Preference::ALL.len();

/// Where [`Placements`] has the group's frames.
pub(crate) const FRAMES: usize = 0;

/// Where it has a preference's.
pub(crate) const fn place_of(preference: Preference) -> usize {
    1 + preference as usize
}

/// A snapshot of a group's settings. A placement that would constrain nothing is absent.
#[derive(Clone)]
pub(crate) struct View {
    /// See [`pagewright_core::hierarchy::Grant::domain`].
    pub(crate) domain: GroupId,
    pub(crate) standing: Standing,
    pub(crate) placements: Placements,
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
    /// New pages that went round the open or the unrestricted colours.
    InTurnPlaced,
    /// Those that were meant to, and went to the group's other colours.
    InTurnSpilled,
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
    /// Times that a request could use none of the nodes that have the frames.
    NodeConflict,
    /// Times that nothing but a kill could make room.
    Oom,
    /// Processes killed.
    OomKill,
}

const COUNTERS: usize = Counter::OomKill as usize + 1;

/// Where [`Slot::numbers`] has the allowance, and the debt.
const ALLOWANCE: usize = COUNTERS;
const DEBT: usize = COUNTERS + 1;

#[derive(Default)]
struct Slot {
    /// [`LIVE`], [`SHARED`], [`WITHHELD`], and a bit for each of its [`Placements`] that is there.
    state: AtomicU8,
    /// [`MADE`], [`WRITTEN`] and [`REMOVED`].
    life: AtomicU8,
    /// See [`Group::generation`].
    generation: AtomicU64,
    /// 0 for the root.
    parent: AtomicU32,
    view: Rcu<View>,
    /// Each [`Counter`], the [`Group::allowance`], and that of [`Group::add_debt`].
    numbers: PerCpu<{ DEBT + 1 }>,
    /// See [`Group::low_watermark`].
    low_watermark: AtomicUsize,
    reclaim: ReclaimState,
    cache_hand: Hand,
}

const LIVE: u8 = 2 << Preference::ALL.len();
const SHARED: u8 = LIVE << 1;
const WITHHELD: u8 = LIVE << 2;

/// The cgroup exists. It is *new* until it is [`LIVE`] too.
const MADE: u8 = 1;
/// It may have settings.
const WRITTEN: u8 = 2;
const REMOVED: u8 = 4;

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

    /// The group with this id. In place of a [new](Group::new_ones) one it is the nearest ancestor,
    /// and in place of one that is gone it is the root.
    #[inline]
    pub fn or_root(id: GroupId) -> Option<Group> {
        Group::get(id).or_else(|| Group::stand_in(id))
    }

    #[inline(never)]
    fn stand_in(id: GroupId) -> Option<Group> {
        let above = |&id: &GroupId| Group::made(id)?.parent_id();
        let mut lineage = core::iter::successors(Some(id), above).take(GroupId::LIMIT);
        lineage
            .find_map(Group::get)
            .or_else(|| Group::get(GroupId::ROOT))
    }

    /// The group with this id, even if it is new.
    pub(crate) fn made(id: GroupId) -> Option<Group> {
        let slot = SLOTS.get(id)?;
        (slot.life.load(Acquire) & MADE != 0).then_some(Group { id, slot })
    }

    /// Every group.
    pub(crate) fn all() -> impl Iterator<Item = Group> {
        SLOTS.ids().filter_map(Group::get)
    }

    /// The groups that have been made, and that the settings do not know of yet.
    pub(crate) fn new_ones() -> impl Iterator<Item = Group> {
        SLOTS
            .ids()
            .filter(|&id| Group::get(id).is_none())
            .filter_map(Group::made)
    }

    /// Lets others find a group that has been [prepared](Group::prepare).
    pub(crate) fn set_made(self) {
        self.slot.life.store(MADE, Release);
    }

    /// Comes before a change of the group's settings, and fails if it is being removed.
    pub(crate) fn set_written(self) -> Result {
        let is_removed = self.slot.life.fetch_or(WRITTEN, Relaxed) & REMOVED != 0;
        (!is_removed).then_some(()).ok_or(ENODEV)
    }

    /// Refuses all further changes, and tells whether there may have been any.
    pub(crate) fn set_removed(self) -> bool {
        self.slot.life.fetch_or(REMOVED, Relaxed) & WRITTEN != 0
    }

    pub(crate) fn is_removed(self) -> bool {
        self.slot.life.load(Relaxed) & REMOVED != 0
    }

    /// Resets the slot for `id`.
    pub(crate) fn prepare(id: GroupId, parent: Option<GroupId>) -> Result<Group> {
        let slot = SLOTS.ensure(id)?;
        slot.numbers.ensure()?;
        slot.parent
            .store(parent.map_or(0, |parent| parent.0), Relaxed);

        Ok(Group { id, slot })
    }

    pub(crate) fn publish(self, view: &View, copy: Prepared<View>) {
        let bit = |place: usize| u8::from(view.placements[place].is_some()) << place;
        self.slot.view.publish(Some(copy));
        self.slot
            .generation
            .store(NEXT_GENERATION.fetch_add(1, Relaxed), Release);
        self.slot.reclaim.reset();
        self.set_low_watermark(usize::MAX);
        self.slot.numbers.take(ALLOWANCE);
        self.slot.numbers.take(DEBT);
        let flags = LIVE
            | match view.standing {
                Standing::Rest => 0,
                Standing::Shared => SHARED,
                Standing::Withheld => WITHHELD,
            };
        self.slot.state.store(
            (0..view.placements.len()).map(bit).sum::<u8>() | flags,
            Release,
        );
    }

    /// Ends the group. Its parent keeps its counts.
    pub(crate) fn withdraw(self) {
        self.slot.life.store(0, Release);
        self.slot.state.store(0, Release);
        self.slot.view.publish(None);
        for counter in 0..COUNTERS {
            let count = self.slot.numbers.take(counter);
            self.parent()
                .map(|parent| parent.slot.numbers.add(counter, count));
        }
    }

    /// The id.
    #[inline]
    pub fn id(self) -> GroupId {
        self.id
    }

    /// The parent, except of the root.
    pub fn parent(self) -> Option<Group> {
        Group::get(self.parent_id()?)
    }

    fn parent_id(self) -> Option<GroupId> {
        GroupId::unless_zero(self.slot.parent.load(Relaxed))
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

    /// Whether there are frames that the group may not have.
    #[inline]
    pub fn is_confined(self) -> bool {
        self.slot.state.load(Acquire) & 1 << FRAMES != 0
    }

    /// Whether a preference makes a difference in this group.
    #[inline]
    pub fn has(self, preference: Preference) -> bool {
        self.slot.state.load(Acquire) & 1 << place_of(preference) != 0
    }

    #[inline]
    pub(crate) fn standing(self) -> Standing {
        match self.slot.state.load(Relaxed) {
            state if state & SHARED != 0 => Standing::Shared,
            state if state & WITHHELD != 0 => Standing::Withheld,
            _ => Standing::Rest,
        }
    }

    /// Whether its frames differ from the root's, or are dealt out in another order.
    #[inline]
    pub(crate) fn has_own_frames(self) -> bool {
        self.slot.state.load(Relaxed) & (SHARED | WITHHELD) != 0
    }

    /// How far a pick of the group's frames runs a zone down at first.
    #[inline]
    pub(crate) fn watermark(self) -> Watermark {
        match self.slot.state.load(Relaxed) & WITHHELD {
            0 => Watermark::Low,
            _ => Watermark::None,
        }
    }

    /// A number that no other group or setting has had. Whoever reads it sees placements that are
    /// at least as new.
    #[inline]
    pub(crate) fn generation(self) -> u64 {
        self.slot.generation.load(Acquire)
    }

    /// The frames that the group is guaranteed, unless those are all.
    #[inline]
    pub fn frames(self, rcu: Reading<'_>) -> Option<&Shared<Placement>> {
        self.slot.view.get(rcu)?.placements[FRAMES].as_ref()
    }

    /// The same as they are now, to keep while sleeping.
    pub fn held_frames(self) -> Option<Shared<Placement>> {
        rcu::read(|rcu| self.frames(rcu).cloned())
    }

    /// The frames of a preference.
    #[inline]
    pub(crate) fn preferred(
        self,
        rcu: Reading<'_>,
        preference: Preference,
    ) -> Option<&Shared<Placement>> {
        self.slot.view.get(rcu)?.placements[place_of(preference)].as_ref()
    }

    /// The same, or the group's frames if there is no preference or it has just been withdrawn.
    #[inline]
    pub(crate) fn narrowest(
        self,
        rcu: Reading<'_>,
        preference: Option<Preference>,
    ) -> Option<&Shared<Placement>> {
        let placements = &self.slot.view.get(rcu)?.placements;
        placements[preference.map_or(FRAMES, place_of)]
            .as_ref()
            .or(placements[FRAMES].as_ref())
    }

    /// The topmost ancestor with the same frames.
    pub fn domain(self) -> Group {
        rcu::read(|rcu| Group::get(self.slot.view.get(rcu)?.domain)).unwrap_or(self)
    }

    /// The ancestors that have more frames than the group below them, and yet not all, upwards.
    pub(crate) fn wider_ones(self) -> impl Iterator<Item = Group> {
        let above = |group: &Group| {
            group
                .domain()
                .parent()
                .filter(|parent| parent.is_confined())
        };
        core::iter::successors(above(&self), above).take(GroupId::LIMIT)
    }

    /// The state of this group's own worker.
    pub(crate) fn reclaim_state(self) -> &'static ReclaimState {
        &self.slot.reclaim
    }

    /// Where its preferences look for idle cache.
    pub(crate) fn cache_hand(self) -> &'static Hand {
        &self.slot.cache_hand
    }

    /// How many pages this CPU may take from the zones before it looks at how many frames are free.
    #[inline]
    pub(crate) fn allowance(self) -> usize {
        self.slot.numbers.add(ALLOWANCE, 0).max(0) as usize
    }

    /// Sets that.
    pub(crate) fn allow(self, pages: usize) {
        self.slot.numbers.set(ALLOWANCE, pages as i64);
    }

    /// Takes pages out of it, and tells whether it is time to look.
    #[inline(always)]
    pub(crate) fn draw(self, pages: usize) -> bool {
        self.slot.numbers.add(ALLOWANCE, -(pages as i64)) < 0
    }

    /// Adds to this CPU's [debt](mod@pagewright_core::share), and returns it.
    #[inline(always)]
    pub(crate) fn add_debt(self, amount: i64) -> i64 {
        let debt = self.slot.numbers.add(DEBT, amount);
        if debt < 0 {
            self.slot.numbers.set(DEBT, 0);
        }
        debt.max(0)
    }

    /// The low watermark of the group's frames at the last look. Before the first, all are below it.
    pub(crate) fn low_watermark(self) -> usize {
        self.slot.low_watermark.load(Relaxed)
    }

    pub(crate) fn set_low_watermark(self, pages: usize) {
        if self.low_watermark() != pages {
            self.slot.low_watermark.store(pages, Relaxed);
        }
    }

    /// Adds to a counter.
    #[inline]
    pub fn count(self, counter: Counter, amount: usize) {
        self.slot.numbers.add(counter as usize, amount as i64);
    }

    /// Adds to a counter of `palloc.events`, and wakes those who poll it here or above.
    pub fn announce(self, counter: Counter, amount: usize) {
        self.count(counter, amount);
        self.lineage().for_each(|group| cgroup::notify(group.id));
    }

    /// Announces pages that have gone outside the group's frames.
    pub(crate) fn count_outside(self, pages: usize) {
        trace::outside(self.id, pages);
        self.announce(Counter::Outside, pages);
    }

    /// Announces pages that have gone elsewhere than they prefer.
    pub(crate) fn count_spill(self, preference: Preference, pages: usize) {
        match preference {
            Preference::Restricted => self.announce(Counter::RestrictedSpilled, pages),
            Preference::Spread | Preference::Open => self.announce(Counter::InTurnSpilled, pages),
            Preference::Released => {}
        }
    }

    /// The group's own count, without its live descendants'.
    pub fn counted(self, counter: Counter) -> u64 {
        self.slot.numbers.sum(counter as usize) as u64
    }
}
