// SPDX-License-Identifier: GPL-2.0-only
//! Puts settings into force: the groups' views, the zones' indexes and the hooks.

use kernel::prelude::*;
use pagewright_core::hierarchy::{Conflict, Grant, Grants, Hierarchy};
use pagewright_core::withheld::Partition;
use pagewright_core::{
    share, Dimension, Frames, GroupId, Layout, Map, Pair, Pfn, PfnRange, Placement, PresentClasses,
    Shared, Spread, Table,
};
use pagewright_sys::machine::{cond_resched, set_balancing, set_owning, CpusLocked, GEOMETRY};
use pagewright_sys::rcu::Prepared;
use pagewright_sys::zone::{drain_placed_pages, frame_is_online, LockableZone, Zone};
use pagewright_sys::zone_set::ZoneSet;

use super::draft::{Draft, Outline};
use crate::group::{place_of, Group, Standing, View, FRAMES, PLACES};
use crate::indexes::{self, INDEXES};
use crate::preference::Preference;
use crate::{owner, pollution, ranker, withheld};

/// The maps, and the memory that they were laid over.
pub(super) struct Memory {
    pub(super) layout: Shared<Layout>,
    pub(super) present: Shared<PresentClasses>,
    /// Frames that are about to come online.
    pub(super) incoming: PfnRange,
}

impl Memory {
    pub(super) fn survey(layout: Shared<Layout>, incoming: PfnRange) -> Result<Memory> {
        let present = share(PresentClasses::new(&layout, windows(&layout, incoming))?)?;
        Ok(Memory {
            layout,
            present,
            incoming,
        })
    }

    /// Every group's grant on this memory.
    pub(super) fn resolve(&self, hierarchy: &Hierarchy) -> Result<Grants, Conflict> {
        hierarchy.resolve(&self.layout, &self.present)
    }

    /// Whether these frames, which have come or gone, change which classes have memory.
    pub(super) fn is_changed_by(&self, frames: PfnRange, online: bool) -> Result<bool> {
        let layout = &*self.layout;
        Ok(match online {
            true => layout
                .windows(frames)
                .any(|pfn| !self.present.has(layout, pfn)),
            false => !PresentClasses::new(layout, layout.windows(frames))?
                .are_all_in(layout, windows(layout, PfnRange::EMPTY)),
        })
    }

    /// Whether `zones` have any of these frames.
    pub(super) fn has_in(&self, frames: &Frames, zones: &ZoneSet) -> Result<bool> {
        let windows = zones
            .iter()
            .flat_map(|zone| self.layout.windows(zone.span()));
        let online = windows.filter(|&pfn| frame_is_online(pfn));
        Ok(PresentClasses::any(&self.layout, online, |class| {
            frames.allows(self.layout.values(class))
        })?)
    }
}

/// Whether the window at `pfn` has memory, or will have once `incoming` is online.
fn has_memory(pfn: Pfn, incoming: PfnRange) -> bool {
    incoming.contains(pfn) || frame_is_online(pfn)
}

fn windows(layout: &Layout, incoming: PfnRange) -> impl Iterator<Item = Pfn> + '_ {
    let all = Zone::all().flat_map(|zone| layout.windows(zone.span()));
    all.filter(move |&pfn| has_memory(pfn, incoming))
}

/// What is to be in force.
pub(super) struct Plan<'a> {
    pub(super) hierarchy: &'a Hierarchy,
    pub(super) grants: &'a [Option<Grant>],
    pub(super) memory: &'a Memory,
    pub(super) enabled: bool,
    /// Whether there are restricted or spread mappings.
    pub(super) restricting: bool,
    /// Whether the ranker is on.
    pub(super) ranking: bool,
    /// Whether the last config came from an unprivileged writer. Indexes and hooks are then kept,
    /// so that no such writer can have them rebuilt over and over.
    pub(super) lingering: bool,
}

impl Plan<'_> {
    /// Whether something that was built for `layout` is built for this plan's.
    fn is_for(&self, layout: &Option<Shared<Layout>>) -> bool {
        (layout.as_ref()).is_some_and(|layout| Shared::ptr_eq(layout, &self.memory.layout))
    }

    /// That of a group's frames, unless it would change nothing.
    fn guarantee(&self, grant: &Grant) -> Option<Outline> {
        let is_confined = self.enabled && grant.effective != Frames::all(&self.memory.layout);
        is_confined.then_some((grant.effective, grant.spread))
    }

    /// The same for a preference.
    fn preferred(&self, grant: &Grant, preference: Preference) -> Option<Outline> {
        let all = grant.effective[Dimension::Color];
        let colors = match preference {
            _ if !self.enabled => return None,
            Preference::Open => grant.open,
            _ if !self.restricting || grant.restricted == all => return None,
            Preference::Restricted => grant.restricted,
            Preference::Spread => grant.unrestricted(),
            Preference::Released => all,
        };
        let frames = Pair([grant.effective[Dimension::Bin], colors]);
        (!colors.is_empty()).then_some((frames, Spread::InTurn))
    }

    /// That of the one at `place` among a group's [`Placements`](crate::group::Placements).
    fn outline(&self, grant: &Grant, place: usize) -> Option<Outline> {
        match Preference::ALL
            .into_iter()
            .find(|&it| place_of(it) == place)
        {
            Some(preference) => self.preferred(grant, preference),
            None => self.guarantee(grant),
        }
    }

    fn standing(&self, grant: &Grant) -> Standing {
        let root = self.grants[GroupId::ROOT].as_ref().unwrap_or(grant);
        match self.guarantee(grant) {
            None => Standing::Rest,
            Some(own) if own == (root.effective, Spread::Packed) => Standing::Rest,
            Some((frames, _)) if frames.overlaps(&root.effective) => Standing::Shared,
            Some(_) => Standing::Withheld,
        }
    }

    /// A group's view, which shares what it can with the `known` ones. With a `draft`, a placement
    /// that would have to be built is ordered there instead, and the view is of no use.
    fn view(
        &self,
        group: Group,
        grant: &Grant,
        known: [Option<&View>; 2],
        mut draft: Option<&mut Draft>,
    ) -> Result<View> {
        let Memory {
            layout, present, ..
        } = self.memory;
        let mut view = View {
            domain: grant.domain,
            standing: self.standing(grant),
            placements: Default::default(),
        };
        let above = group
            .parent()
            .and_then(|parent| self.grants[parent.id()].as_ref());
        for place in 0..view.placements.len() {
            let Some(outline @ (frames, spread)) = self.outline(grant, place) else {
                continue;
            };
            let fits = |placement: &&Shared<Placement>| {
                Shared::ptr_eq(placement.layout(), layout)
                    && (*placement.frames(), placement.spread()) == outline
            };
            let [old, above_view] = known.map(|view| view.map(|view| &view.placements));
            let built = draft.as_ref().and_then(|draft| draft.built(group.id()));
            let found = [old, above_view, built]
                .into_iter()
                .flatten()
                .filter_map(|placements| placements[place].as_ref())
                .find(fits)
                .cloned();
            view.placements[place] = match (found, &mut draft) {
                (Some(placement), _) => Some(placement),
                (None, None) => Some(share(Placement::new(layout, present, frames, spread)?)?),
                // It will share its parent's.
                _ if above.is_some_and(|above| self.outline(above, place) == Some(outline)) => None,
                (None, Some(draft)) => {
                    draft.order(
                        group.id(),
                        place,
                        outline,
                        (layout.clone(), present.clone()),
                    )?;
                    None
                }
            };
        }
        Ok(view)
    }

    /// Whether plain pages need owners, if they are `owned` now. They do from the first config on. A
    /// group that clears its config may write another, so that goes on for as long as there are groups.
    fn needs_owners(&self, owned: bool) -> bool {
        let has_groups = || self.hierarchy.ids().nth(1).is_some();
        self.ranking || self.hierarchy.has_configs() || owned && (self.lingering || has_groups())
    }
}

fn same(a: &View, b: &View) -> bool {
    let address =
        |placement: &Option<Shared<Placement>>| placement.as_deref().map(core::ptr::from_ref);
    (a.domain, a.standing) == (b.domain, b.standing)
        && a.placements
            .iter()
            .map(address)
            .eq(b.placements.iter().map(address))
}

/// A layout without maps. A ranker that sorts by it has neighbouring frames together.
#[inline(never)]
pub(super) fn plain_layout() -> Result<Shared<Layout>> {
    Ok(share(
        Layout::new(Pair::<Map>::default(), GEOMETRY).map_err(|_| ENOMEM)?,
    )?)
}

/// The groups whose views change, each with its old view and a copy of the new one to publish.
type Changed = Table<(Group, Option<View>, Option<Prepared<View>>)>;

/// What is in force.
#[derive(Default)]
pub(super) struct Published {
    views: Table<Option<View>>,
    /// For each of a group's placements, how many of the views have it.
    placed: [usize; PLACES],
    /// That of the change which is under way, if it has one.
    pub(super) draft: Option<Draft>,
    /// The layout whose memory has owner records, while the hooks are active.
    hooked: Option<Shared<Layout>>,
    /// Whether plain pages get such records. Otherwise their allocations pass the hooks by.
    owned: bool,
    /// The layout of the zones' indexes, while any group has a placement.
    indexed: Option<Shared<Layout>>,
    /// The layout whose memory the ranker covers, while it is on.
    ranked: Option<Shared<Layout>>,
    /// Whether the ranker sorts by that layout, as it must for placements.
    ranks_classes: bool,
    /// The common frames, while any are withheld.
    partition: Option<Shared<Partition>>,
}

impl Published {
    fn view(&self, id: GroupId) -> Option<&View> {
        self.views.get(id.index())?.as_ref()
    }

    /// Exchanges a group's view, for which there is a place, with `view`. Allocations do not see that.
    fn swap_view(&mut self, id: GroupId, view: &mut Option<View>) {
        let Some(held) = self.views.get_mut(id.index()) else {
            return;
        };
        core::mem::swap(held, view);
        for (place, count) in self.placed.iter_mut().enumerate() {
            let has =
                |view: &Option<View>| view.iter().flat_map(|it| &it.placements[place]).count();
            *count = *count + has(held) - has(view);
        }
    }

    /// The root's frames, if any are withheld.
    fn common(&self) -> Option<Shared<Placement>> {
        self.view(GroupId::ROOT)?.placements[FRAMES].clone()
    }

    /// Follows frames that have come or gone, where the mirrors have room and no placement changes.
    pub(super) fn set_online(
        &self,
        cpus: CpusLocked<'_>,
        zone: LockableZone,
        frames: PfnRange,
        online: bool,
    ) -> Result {
        if online {
            let mut windows = self.hooked.iter().flat_map(|layout| layout.windows(frames));
            windows.try_for_each(owner::cover)?;
            self.partition
                .as_ref()
                .map_or(Ok(()), |_| withheld::prepare_zones())?;
        }
        indexes::set_online(zone, frames, online);
        self.partition
            .as_ref()
            .inspect(|partition| withheld::start(cpus, partition));
        Ok(())
    }

    /// Gives a new group its first view.
    pub(super) fn add(&mut self, plan: &Plan<'_>, group: Group, grant: &Grant) -> Result {
        let above = group.parent().and_then(|parent| self.view(parent.id()));
        let view = plan.view(group, grant, [above, None], None)?;
        let copy = Prepared::new(view.clone())?;
        self.views.entry(group.id().index())?;
        group.publish(&view, copy);
        self.swap_view(group.id(), &mut Some(view));
        Ok(())
    }

    /// Ends a group that has left `plan`.
    pub(super) fn remove(&mut self, cpus: CpusLocked<'_>, plan: &Plan<'_>, group: Group) {
        group.withdraw();
        self.swap_view(group.id(), &mut None);
        self.unhook_if_idle(cpus, plan);
    }

    /// Gives a subtree its views under `plan`, and lists those that are new.
    #[inline(never)]
    fn change_views(&mut self, plan: &Plan<'_>, top: GroupId, changed: &mut Changed) -> Result {
        for (id, parent) in plan.hierarchy.subtree(top) {
            let (group, grant) = Group::get(id).zip(plan.grants[id].as_ref()).ok_or(ENODEV)?;
            let known = [Some(id), parent].map(|id| self.views.get(id?.index())?.as_ref());
            let view = plan.view(group, grant, known, self.draft.as_mut())?;
            if !known[0].is_some_and(|old| same(old, &view)) {
                changed.push((group, known[0].cloned(), Some(Prepared::new(view.clone())?)))?;
                self.swap_view(id, &mut Some(view));
            }
            cond_resched();
        }
        if self.draft.as_ref().is_some_and(Draft::has_orders) {
            return Err(EAGAIN);
        }
        Ok(())
    }

    /// Has the ranker prepare anew at the next [`Published::replace`].
    pub(super) fn forget_ranking(&mut self) {
        self.ranked = None;
    }

    /// Puts `plan` into force, which differs only for the subtree of `top`. On failure every group
    /// keeps its view.
    pub(super) fn replace(
        &mut self,
        cpus: CpusLocked<'_>,
        plan: &Plan<'_>,
        top: GroupId,
    ) -> Result {
        let (mut changed, was_common) = (Table::new(), self.common());
        let ready = self.change_views(plan, top, &mut changed).and_then(|()| {
            let partition = match (was_common, self.common()) {
                (Some(old), Some(new)) if Shared::ptr_eq(&old, &new) => None,
                (_, new) => new.as_ref().map(withheld::prepare).transpose()?,
            };
            self.make_ready(cpus, plan).map(|()| partition)
        });
        let partition = ready.inspect_err(|_| {
            (changed.iter_mut()).for_each(|(group, old, _)| self.swap_view(group.id(), old));
        })?;

        if withheld::is_active() && self.common().is_none() {
            withheld::stop(cpus);
            self.partition = None;
        }
        for (group, _, copy) in changed.iter_mut() {
            if let Some((view, copy)) = self.view(group.id()).zip(copy.take()) {
                group.publish(view, copy);
            }
        }
        let (layout, needs_index) = (&plan.memory.layout, self.needs_index(plan));
        set_balancing(plan.restricting);
        pollution::set_colors(layout.maps()[Dimension::Color].count());
        drain_placed_pages();
        if needs_index && !plan.is_for(&self.indexed) {
            INDEXES.drop_outgoing();
        } else if !needs_index && self.indexed.is_some() {
            INDEXES.clear(cpus);
        }
        self.indexed = needs_index.then(|| layout.clone());
        if let Some(partition) = partition {
            withheld::start(cpus, self.partition.insert(partition));
        }
        self.unhook_if_idle(cpus, plan);
        Ok(())
    }

    fn needs_index(&self, plan: &Plan<'_>) -> bool {
        plan.lingering && self.owned && self.indexed.is_some() || self.placed != [0; PLACES]
    }

    /// Sets up the owner records, the hooks, the ranker and the indexes that the new views need.
    #[inline(never)]
    fn make_ready(&mut self, cpus: CpusLocked<'_>, plan: &Plan<'_>) -> Result {
        let (layout, incoming) = (&plan.memory.layout, plan.memory.incoming);
        let (was_hooked, needs_owners) = (self.hooked.is_some(), plan.needs_owners(self.owned));
        if (needs_owners || plan.restricting) && !plan.is_for(&self.hooked) {
            windows(layout, incoming).try_for_each(owner::cover)?;
            self.hooked = Some(layout.clone());
        }
        if !was_hooked && self.hooked.is_some() {
            owner::forget_all();
            cpus.set_hooks_active(true);
        } else if needs_owners && !self.owned {
            owner::forget_plain();
        }
        self.set_owned(self.owned || needs_owners);
        if plan.restricting || self.placed[place_of(Preference::Open)] > 0 {
            owner::keep_colorings(windows(layout, incoming))?;
        }
        let needs_index = self.needs_index(plan);
        // Pages outlive the settings that placed them, so this stays until all hooks go.
        if needs_index || plan.restricting {
            cpus.set_free_hook_active(true);
        }
        let rerank = if plan.ranking {
            !plan.is_for(&self.ranked) || self.ranks_classes != needs_index
        } else {
            ranker::active().is_some()
        };
        if rerank {
            let sorted_by = || {
                if needs_index {
                    Ok(layout.clone())
                } else {
                    plain_layout()
                }
            };
            ranker::follow(cpus, plan.ranking.then(sorted_by).transpose()?.as_ref())?;
            (self.ranked, self.ranks_classes) = (plan.ranking.then(|| layout.clone()), needs_index);
        }
        if needs_index && !plan.is_for(&self.indexed) {
            indexes::rebuild(cpus, layout, incoming)?;
        }
        Ok(())
    }

    fn set_owned(&mut self, owned: bool) {
        self.owned = owned;
        set_owning(owned);
    }

    fn unhook_if_idle(&mut self, cpus: CpusLocked<'_>, plan: &Plan<'_>) {
        if plan.needs_owners(self.owned) || self.placed[FRAMES] > 0 {
            return;
        }
        self.set_owned(false);
        if self.indexed.is_none() && !plan.restricting && self.hooked.take().is_some() {
            cpus.set_free_hook_active(false);
            cpus.set_hooks_active(false);
            pollution::reset();
        }
    }
}
