// SPDX-License-Identifier: GPL-2.0-only
//! From what each cgroup asks for to what it gets.
//!
//! The result depends on the configs alone, never on the order in which they were written.

use crate::{
    Dimension, Frames, GroupId, Layout, OutOfMemory, Pair, PresentClasses, Set, Spread, Table,
};

/// What was written to a group's files. An empty set inherits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupConfig {
    /// Bins and colours.
    pub frames: Frames,
    /// The colours of restricted mappings.
    pub restricted: Set,
    /// The colours that ordinary anonymous mappings go round.
    pub open: Set,
    /// Whether `frames` are withdrawn from the groups outside this one's subtree.
    pub exclusive: bool,
}

/// What a group gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The frames of its pages.
    pub effective: Frames,
    /// The colours of its restricted mappings.
    pub restricted: Set,
    /// Those that its ordinary anonymous mappings go round. With none, they are placed like its other pages.
    pub open: Set,
    /// The bins and colours that it withdraws from others.
    pub claim: Frames,
    /// Those that its descendants withdraw.
    pub claimed_below: Frames,
    /// How its pages are dealt out.
    pub spread: Spread,
    /// Its config has no memory, and so acts as empty.
    pub starved: bool,
    /// The topmost ancestor with the same frames. When they fill up, that subtree pays.
    pub domain: GroupId,
    /// The effective colours that have memory in the effective bins.
    reachable: Set,
    /// The written restricted colours that apply, its own or inherited.
    written_restricted: Set,
}

impl Grant {
    /// The colours of the mappings that keep out of the restricted ones.
    pub fn unrestricted(&self) -> Set {
        (self.open - self.restricted).or(self.reachable - self.restricted)
    }

    /// What a new child of this group gets.
    pub fn inherited(&self) -> Grant {
        Grant {
            claim: Frames::default(),
            claimed_below: Frames::default(),
            starved: false,
            ..*self
        }
    }
}

/// Why the configs cannot all be met.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conflict {
    /// Two unrelated groups both claim this bin or colour.
    Claimed(Dimension, usize, [GroupId; 2]),
    /// This group would have no memory.
    NothingLeft(GroupId),
    /// No memory to work in.
    OutOfMemory,
}

impl From<OutOfMemory> for Conflict {
    fn from(_: OutOfMemory) -> Conflict {
        Conflict::OutOfMemory
    }
}

/// Each group's [`Grant`], by id.
pub type Grants = Table<Option<Grant>>;

/// A group, and its parent unless it is the root.
pub type Link = (GroupId, Option<GroupId>);

struct Node {
    parent: Option<GroupId>,
    depth: usize,
    config: GroupConfig,
}

/// The groups and their configs.
///
/// # Examples
///
/// ```
/// use pagewright_core::hierarchy::Hierarchy;
/// use pagewright_core::{Dimension::Bin, *};
///
/// let geometry = Geometry { page_shift: 12, max_order: Order(10) };
/// let banks = map_text::parse(b"12; 13; 19; 20", geometry).unwrap();
/// let layout = Layout::new(Pair([banks, AddressMap::default()]), geometry).unwrap();
/// let present = PresentClasses::new(&layout, layout.windows(Pfn(0).until(Pfn(1 << 18))))?;
///
/// let (mut groups, camera) = (Hierarchy::new()?, GroupId(2));
/// groups.add(camera, GroupId::ROOT)?;
/// let config = groups.config_mut(camera).unwrap();
/// (config.frames[Bin], config.exclusive) = (Set::below(4), true);
///
/// let grants = groups.resolve(&layout, &present, &[]).unwrap();
/// let bins = |id: GroupId| grants[id].unwrap().effective[Bin].to_string();
/// assert_eq!([bins(camera), bins(GroupId::ROOT)], ["0-3", "4-15"]);
/// # Ok::<(), OutOfMemory>(())
/// ```
pub struct Hierarchy(Table<Option<Node>>);

impl Hierarchy {
    /// A hierarchy of the root alone.
    pub fn new() -> Result<Hierarchy, OutOfMemory> {
        let mut nodes = Table::new();
        *nodes.entry(GroupId::ROOT.index())? = Some(Node {
            parent: None,
            depth: 0,
            config: GroupConfig::default(),
        });
        Ok(Hierarchy(nodes))
    }

    fn node(&self, id: GroupId) -> Option<&Node> {
        self.0.get(id.index())?.as_ref()
    }

    /// Adds a group with an empty config.
    pub fn add(&mut self, id: GroupId, parent: GroupId) -> Result<(), OutOfMemory> {
        let depth = self.node(parent).map_or(0, |parent| parent.depth + 1);
        *self.0.entry(id.index())? = Some(Node {
            parent: Some(parent),
            depth,
            config: GroupConfig::default(),
        });
        Ok(())
    }

    /// Removes a group that has no children.
    pub fn remove(&mut self, id: GroupId) {
        self.0.get_mut(id.index()).map(Option::take);
    }

    /// The ids of all groups.
    pub fn ids(&self) -> impl Iterator<Item = GroupId> + '_ {
        (0..self.0.len() as u32)
            .map(GroupId)
            .filter(|&id| self.node(id).is_some())
    }

    /// A group's config.
    pub fn config(&self, id: GroupId) -> Option<&GroupConfig> {
        self.node(id).map(|node| &node.config)
    }

    /// A group's config, to be changed.
    pub fn config_mut(&mut self, id: GroupId) -> Option<&mut GroupConfig> {
        self.0
            .get_mut(id.index())?
            .as_mut()
            .map(|node| &mut node.config)
    }

    /// Every group with its parent, parents first.
    pub fn top_down(&self) -> Result<Table<Link>, OutOfMemory> {
        let with_parent = |id: GroupId| Some((id, self.node(id)?.parent));
        let mut order = Table::collect(self.ids().filter_map(with_parent))?;
        crate::sort_by(&mut order, |&(id, _)| self.node(id).map(|node| node.depth));
        Ok(order)
    }

    /// Whether each id is that of `top` or of a descendant. `order` is [`Hierarchy::top_down`].
    fn membership(&self, order: &[Link], top: GroupId) -> Result<Table<bool>, OutOfMemory> {
        let mut inside = Table::build(self.0.len(), |id| id == top.index())?;
        for &(id, parent) in order {
            inside[id] |= parent.is_some_and(|parent| inside[parent]);
        }
        Ok(inside)
    }

    /// The ids of a group and its descendants.
    pub fn subtree(&self, top: GroupId) -> Result<Table<GroupId>, OutOfMemory> {
        let inside = self.membership(&self.top_down()?, top)?;
        Table::collect(self.ids().filter(|&id| inside[id]))
    }

    /// Works out every group's grant. `known` may hold earlier grants for the same layout and
    /// memory; it only saves work.
    pub fn resolve(
        &self,
        layout: &Layout,
        present: &PresentClasses,
        known: &[Option<Grant>],
    ) -> Result<Grants, Conflict> {
        let order = self.top_down()?;
        let (claims, below) = self.claims(&order, layout)?;
        let mut grants: Grants = Table::build(self.0.len(), |_| None)?;
        for &(id, parent) in order.iter() {
            let Some(config) = self.config(id) else {
                continue;
            };
            let above = parent.and_then(|parent| grants[parent].as_ref());
            let reach = |frames: &Frames| {
                let mut earlier = [above, known.get(id.index()).and_then(Option::as_ref)]
                    .into_iter()
                    .flatten();
                earlier
                    .find(|grant| grant.effective == *frames)
                    .map(|grant| grant.reachable)
                    .unwrap_or_else(|| {
                        let values = present.classes().map(|class| layout.values(class));
                        values
                            .filter(|&v| frames.allows(v))
                            .map(|v| v[Dimension::Color])
                            .collect()
                    })
            };
            // What the parent has, and what it gave up to this subtree.
            let pool = above.map_or(Frames::all(layout), |above| {
                Pair::build(|d| above.effective[d] | claims[id][d] | below[id][d])
            });
            let mut granted = Pair::build(|d| config.frames[d] & pool[d]);
            let keep = |granted: &Frames| Pair::build(|d| granted[d].or(pool[d]) - below[id][d]);
            let mut reachable = reach(&keep(&granted));
            let starved = reachable.is_empty();
            if starved && claims[id] == Frames::default() && below[id] == Frames::default() {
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
            grants[id] = Some(Grant {
                effective,
                restricted: written_restricted.or(highest_eighth(&reachable)),
                open: narrow(config.open, |above| above.open),
                claim: claims[id],
                claimed_below: below[id],
                spread: spread(&granted, above.map_or(Spread::Packed, |above| above.spread)),
                starved,
                domain: above
                    .filter(|above| above.effective == effective)
                    .map_or(id, |a| a.domain),
                reachable,
                written_restricted,
            });
        }
        Ok(grants)
    }

    /// What each group claims, and what its descendants claim. A group claims what it asked for
    /// itself and its ancestors' configs allow; others' claims do not shrink that, but conflict.
    fn claims(
        &self,
        order: &[Link],
        layout: &Layout,
    ) -> Result<(Table<Frames>, Table<Frames>), Conflict> {
        let blank = || Table::build(self.0.len(), |_| Frames::default());
        let (mut allowed, mut claims, mut below) = (blank()?, blank()?, blank()?);

        for &(id, parent) in order {
            let Some(config) = self.config(id) else {
                continue;
            };
            let above = parent.map_or(Frames::all(layout), |parent| allowed[parent]);
            for d in Dimension::BOTH {
                let granted = config.frames[d] & above[d];
                allowed[id][d] = granted.or(above[d]);
                claims[id][d] = if config.exclusive {
                    granted
                } else {
                    Set::EMPTY
                };
            }
        }
        for &(id, parent) in order.iter().rev() {
            let Some(parent) = parent else { continue };
            for d in Dimension::BOTH {
                let subtree = claims[id][d] | below[id][d];
                if let Some(value) = (subtree & below[parent][d]).iter().next() {
                    let is_inside = self.membership(order, id)?;
                    let claimant = |inside: bool| {
                        let all = order.iter().rev().map(|&(group, _)| group);
                        let mut all = all.filter(|&group| claims[group][d].contains(value));
                        all.find(|&group| is_inside[group] == inside).unwrap_or(id)
                    };
                    return Err(Conflict::Claimed(
                        d,
                        value,
                        [claimant(true), claimant(false)],
                    ));
                }
                below[parent][d] = below[parent][d] | subtree;
            }
        }
        Ok((claims, below))
    }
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
