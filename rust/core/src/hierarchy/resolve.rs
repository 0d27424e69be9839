// SPDX-License-Identifier: GPL-2.0-only
//! Works out grants, for no more groups than a change can reach.

use core::iter::successors;

use super::{Conflict, Grant, Grants, GroupConfig, Hierarchy};
use crate::{
    Dimension, Frames, GroupId, Layout, OutOfMemory, Pair, PresentClasses, Set, Spread, Table,
};

/// A group of the subtree that is being resolved.
struct Member {
    id: GroupId,
    /// Where its parent is among the members.
    parent: Option<usize>,
    /// What its own config and those of its ancestors allow.
    allowed: Frames,
    claim: Frames,
    claimed_below: Frames,
}

/// New grants for a subtree. Those of all other groups stay as they are.
pub struct Regrant {
    /// The top of the subtree.
    pub top: GroupId,
    grants: Table<(GroupId, Option<Grant>)>,
}

impl Regrant {
    /// Puts these into `all`, which has a place for each, and keeps the old ones. So a second call
    /// undoes the first.
    pub fn swap(&mut self, all: &mut [Option<Grant>]) {
        for (id, grant) in self.grants.iter_mut() {
            if let Some(place) = all.get_mut(id.index()) {
                core::mem::swap(place, grant);
            }
        }
    }
}

impl Hierarchy {
    /// Works out every group's grant.
    pub fn resolve(&self, layout: &Layout, present: &PresentClasses) -> Result<Grants, Conflict> {
        let mut all = Table::build(self.nodes.len(), |_| None)?;
        self.regrant(GroupId::ROOT, layout, present, &[])?
            .swap(&mut all);
        Ok(all)
    }

    /// The same after a change to one group's config, given the grants from before it. The change
    /// reaches past the group's subtree only if that now claims something else.
    pub fn regrant(
        &self,
        changed: GroupId,
        layout: &Layout,
        present: &PresentClasses,
        known: &[Option<Grant>],
    ) -> Result<Regrant, Conflict> {
        let known = |id: GroupId| known.get(id.index())?.as_ref();
        let (mut top, mut members) = (changed, self.members(changed, layout)?);
        let claims_the_same = members.first().zip(known(top)).is_some_and(|(new, old)| {
            let same =
                |d| new.claim[d] | new.claimed_below[d] == old.claim[d] | old.claimed_below[d];
            Dimension::BOTH.into_iter().all(same)
        });
        if top != GroupId::ROOT && !claims_the_same {
            (top, members) = (GroupId::ROOT, self.members(GroupId::ROOT, layout)?);
        }
        let mut grants = Table::collect(members.iter().map(|member| (member.id, None)))?;
        for (place, member) in members.iter().enumerate() {
            let Some(config) = self.config(member.id) else {
                continue;
            };
            let above = match member.parent {
                Some(parent) => grants[parent].1.as_ref(),
                None => self.lineage(top).nth(1).and_then(known),
            };
            let reach = |frames: &Frames| {
                let mut earlier = above.into_iter().chain(known(member.id));
                let same = earlier.find(|grant| grant.effective == *frames);
                same.map_or_else(|| reachable(frames, layout, present), |it| it.reachable)
            };
            grants[place].1 = Some(grant(member, config, above, layout, reach)?);
        }
        Ok(Regrant { top, grants })
    }

    /// A subtree, with what its groups claim. A group claims what it asked for itself and its
    /// ancestors' configs allow; others' claims do not shrink that, but conflict.
    #[inline(never)]
    fn members(&self, top: GroupId, layout: &Layout) -> Result<Table<Member>, Conflict> {
        let (mut members, inherited) = (Table::<Member>::new(), self.allowed_above(top, layout)?);
        for (id, parent) in self.subtree(top) {
            let Some(config) = self.config(id) else {
                continue;
            };
            let parent = upwards(&members, members.len().checked_sub(1))
                .find(|&place| Some(members[place].id) == parent);
            let above = parent.map_or(&inherited, |parent| &members[parent].allowed);
            let granted = Pair::build(|d| config.frames[d] & above[d]);
            let allowed = Pair::build(|d| granted[d].or(above[d]));
            members.push(Member {
                id,
                parent,
                allowed,
                claim: if config.exclusive {
                    granted
                } else {
                    Frames::default()
                },
                claimed_below: Frames::default(),
            })?;
        }
        add_up_claims(&mut members)?;
        Ok(members)
    }

    /// What the configs of a group's ancestors allow.
    #[inline(never)]
    fn allowed_above(&self, id: GroupId, layout: &Layout) -> Result<Frames, OutOfMemory> {
        let ancestors = Table::collect(self.lineage(id).skip(1))?;
        let configs = ancestors.iter().rev().filter_map(|&id| self.config(id));
        Ok(configs.fold(Frames::all(layout), |above, config| {
            Pair::build(|d| (config.frames[d] & above[d]).or(above[d]))
        }))
    }
}

/// The place of a member, and those of its ancestors.
fn upwards(members: &[Member], place: Option<usize>) -> impl Iterator<Item = usize> + '_ {
    successors(place, |&place| members[place].parent)
}

#[inline(never)]
fn add_up_claims(members: &mut [Member]) -> Result<(), Conflict> {
    for place in (0..members.len()).rev() {
        let Some(parent) = members[place].parent else {
            continue;
        };
        for d in Dimension::BOTH {
            let subtree = members[place].claim[d] | members[place].claimed_below[d];
            if let Some(value) = (subtree & members[parent].claimed_below[d]).iter().next() {
                // The siblings that have been added up so far follow this member's own subtree.
                let claimant = |inside: bool| {
                    let is_inside = |other| upwards(members, Some(other)).any(|it| it == place);
                    let mut later = place..members.len();
                    let found = later.find(|&it| {
                        members[it].claim[d].contains(value) && is_inside(it) == inside
                    });
                    members[found.unwrap_or(place)].id
                };
                return Err(Conflict::Claimed(d, value, [true, false].map(claimant)));
            }
            members[parent].claimed_below[d] = members[parent].claimed_below[d] | subtree;
        }
    }
    Ok(())
}

/// The colours that have memory in these frames. Frames that a table does not know count for nothing.
fn reachable(frames: &Frames, layout: &Layout, present: &PresentClasses) -> Set {
    let known = present.classes().filter(|&class| layout.is_known(class));
    known
        .map(|class| layout.values(class))
        .filter(|&v| frames.allows(v))
        .map(|v| v[Dimension::Color])
        .collect()
}

/// One group's grant, given its parent's.
#[inline(never)]
fn grant(
    member: &Member,
    config: &GroupConfig,
    above: Option<&Grant>,
    layout: &Layout,
    reach: impl Fn(&Frames) -> Set,
) -> Result<Grant, Conflict> {
    let (id, claim, below) = (member.id, &member.claim, &member.claimed_below);
    // What the parent has, and what it gave up to this subtree.
    let pool = above.map_or(Frames::all(layout), |above| {
        Pair::build(|d| above.effective[d] | claim[d] | below[d])
    });
    let mut granted = Pair::build(|d| config.frames[d] & pool[d]);
    let keep = |granted: &Frames| Pair::build(|d| granted[d].or(pool[d]) - below[d]);
    let mut reachable = reach(&keep(&granted));
    let starved = reachable.is_empty();
    if starved && *claim == Frames::default() && *below == Frames::default() {
        granted = Frames::default();
        reachable = reach(&keep(&granted));
    }
    if reachable.is_empty() {
        return Err(Conflict::NothingLeft(id));
    }
    let effective = keep(&granted);
    // A group chooses among its parent's, if that has any that it can reach.
    let narrow = |own: Set, of: fn(&Grant) -> Set| {
        let inherited = above.map_or(Set::EMPTY, of) & reachable;
        (own & inherited.or(reachable)).or(inherited)
    };
    let written_restricted = narrow(config.restricted, |above| above.written_restricted);
    Ok(Grant {
        effective,
        restricted: written_restricted.or(highest_eighth(&reachable)),
        open: narrow(config.open, |above| above.open),
        claim: *claim,
        claimed_below: *below,
        spread: spread(&granted, above.map_or(Spread::Packed, |above| above.spread)),
        starved,
        domain: above
            .filter(|above| above.effective == effective)
            .map_or(id, |a| a.domain),
        reachable,
        written_restricted,
    })
}

fn highest_eighth(colors: &Set) -> Set {
    colors
        .iter()
        .skip(colors.len().saturating_sub((colors.len() / 8).max(1)))
        .collect()
}

/// Pages go round the bins if any were asked for, and otherwise round such colours.
fn spread(granted: &Frames, inherited: Spread) -> Spread {
    let asked = |d: &Dimension| !granted[*d].is_empty() || inherited == Spread::Even(*d);
    Dimension::BOTH
        .into_iter()
        .find(asked)
        .map_or(Spread::Packed, Spread::Even)
}
