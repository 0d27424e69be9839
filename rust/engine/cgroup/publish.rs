// SPDX-License-Identifier: GPL-2.0-only
//! Puts settings into force: the groups' views, the zones' indexes and the hooks.

use kernel::prelude::*;
use pagewright_core::hierarchy::{Grant, GroupConfig, Hierarchy};
use pagewright_core::withheld::Partition;
use pagewright_core::{
    share, Dimension, Frames, GroupId, Layout, Pair, Pfn, PfnRange, Placement, PresentClasses,
    Shared, Spread, Table,
};
use pagewright_sys::machine::{cond_resched, set_balancing, set_owning, CpusLocked, GEOMETRY};
use pagewright_sys::rcu::Prepared;
use pagewright_sys::zone::{drain_placed_pages, frame_is_online, LockableZone, Zone};
use pagewright_sys::zone_set::ZoneSet;

use super::draft::{Draft, Outline};
use crate::group::{place_of, Group, Standing, View, FRAMES};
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
        let present =
            PresentClasses::new(&self.layout, windows.filter(|&pfn| frame_is_online(pfn)))?;
        let found = present
            .classes()
            .any(|class| frames.allows(self.layout.values(class)));
        Ok(found)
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
            Preference::Ordered => grant.open,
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
    #[inline(never)]
    fn needs_owners(&self, owned: bool) -> bool {
        let asks = |id: GroupId| self.hierarchy.config(id) != Some(&GroupConfig::default());
        self.ranking
            || owned && self.lingering
            || self.hierarchy.ids().any(asks)
            || owned && self.hierarchy.ids().count() > 1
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
fn plain_layout() -> Result<Shared<Layout>> {
    Ok(share(
        Layout::new(Pair::default(), GEOMETRY).map_err(|_| ENOMEM)?,
    )?)
}

type Changed = Table<(Group, Option<Prepared<View>>)>;

/// What is in force.
#[derive(Default)]
pub(super) struct Published {
    views: Table<Option<View>>,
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
    /// The open frames, while any are withheld.
    partition: Option<Shared<Partition>>,
}

impl Published {
    fn view(&self, id: GroupId) -> Option<&View> {
        self.views.get(id.index())?.as_ref()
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
        let (copy, entry) = (
            Prepared::new(view.clone())?,
            self.views.entry(group.id().index())?,
        );
        group.publish(entry.insert(view), copy);
        Ok(())
    }

    /// Ends a group that has left `plan`.
    pub(super) fn remove(&mut self, cpus: CpusLocked<'_>, plan: &Plan<'_>, group: Group) {
        group.withdraw();
        self.views.get_mut(group.id().index()).map(Option::take);
        self.unhook_if_idle(cpus, plan);
    }

    /// Every group's view under `plan`, and a copy to publish of each that is new.
    #[inline(never)]
    fn prepare_views(&mut self, plan: &Plan<'_>) -> Result<(Table<Option<View>>, Changed)> {
        let mut views: Table<Option<View>> = Table::build(plan.grants.len(), |_| None)?;
        let mut changed = Table::new();
        for &(id, parent) in plan.hierarchy.top_down()?.iter() {
            let (group, grant) = Group::get(id).zip(plan.grants[id].as_ref()).ok_or(ENODEV)?;
            let old = self.views.get(id.index()).and_then(Option::as_ref);
            let above = parent.and_then(|parent| views[parent].as_ref());
            let view = plan.view(group, grant, [old, above], self.draft.as_mut())?;
            if !old.is_some_and(|old| same(old, &view)) {
                changed.push((group, Some(Prepared::new(view.clone())?)))?;
            }
            views[id] = Some(view);
            cond_resched();
        }
        if self.draft.as_ref().is_some_and(Draft::has_orders) {
            return Err(EAGAIN);
        }
        Ok((views, changed))
    }

    /// Has the ranker prepare anew at the next [`Published::replace`].
    pub(super) fn forget_ranking(&mut self) {
        self.ranked = None;
    }

    /// Puts `plan` into force. On failure every group keeps its view.
    pub(super) fn replace(&mut self, cpus: CpusLocked<'_>, plan: &Plan<'_>) -> Result {
        let (views, mut changed) = self.prepare_views(plan)?;
        let open =
            |views: &[Option<View>]| views[GroupId::ROOT].as_ref()?.placements[FRAMES].clone();
        let partition = match (open(&self.views), open(&views)) {
            (Some(old), Some(new)) if Shared::ptr_eq(&old, &new) => None,
            (_, new) => new.as_ref().map(withheld::prepare).transpose()?,
        };

        let (layout, incoming) = (&plan.memory.layout, plan.memory.incoming);
        let is_current = |known: &Option<Shared<Layout>>| {
            known.as_ref().is_some_and(|l| Shared::ptr_eq(l, layout))
        };
        let (was_hooked, needs_owners) = (self.hooked.is_some(), plan.needs_owners(self.owned));
        if (needs_owners || plan.restricting) && !is_current(&self.hooked) {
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
        if plan.restricting
            || views
                .iter()
                .flatten()
                .any(|view| view.placements[place_of(Preference::Ordered)].is_some())
        {
            owner::keep_colorings(windows(layout, incoming))?;
        }
        let needs_index = plan.lingering && self.owned && self.indexed.is_some()
            || views
                .iter()
                .flatten()
                .any(|view| view.placements.iter().any(Option::is_some));
        // Pages outlive the settings that placed them, so this stays until all hooks go.
        if needs_index || plan.restricting {
            cpus.set_free_hook_active(true);
        }
        let rerank = if plan.ranking {
            !is_current(&self.ranked) || self.ranks_classes != needs_index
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
        let reindex = if needs_index {
            !is_current(&self.indexed)
        } else {
            self.indexed.is_some()
        };
        if reindex && needs_index {
            indexes::rebuild(cpus, layout, incoming)?;
        }

        if withheld::is_active() && open(&views).is_none() {
            withheld::stop(cpus);
            self.partition = None;
        }
        for (group, copy) in changed.iter_mut() {
            if let Some((view, copy)) = views[group.id()].as_ref().zip(copy.take()) {
                group.publish(view, copy);
            }
        }
        self.views = views;
        set_balancing(plan.restricting);
        pollution::set_colors(layout.maps()[Dimension::Color].count());
        drain_placed_pages();
        if reindex {
            if needs_index {
                INDEXES.drop_outgoing()
            } else {
                INDEXES.clear(cpus)
            }
            self.indexed = needs_index.then(|| layout.clone());
        }
        if let Some(partition) = partition {
            withheld::start(cpus, self.partition.insert(partition));
        }
        self.unhook_if_idle(cpus, plan);
        Ok(())
    }

    fn set_owned(&mut self, owned: bool) {
        self.owned = owned;
        set_owning(owned);
    }

    fn unhook_if_idle(&mut self, cpus: CpusLocked<'_>, plan: &Plan<'_>) {
        let is_confined = |view: &View| view.placements[FRAMES].is_some();
        if plan.needs_owners(self.owned) || self.views.iter().flatten().any(is_confined) {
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
