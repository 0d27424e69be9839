// SPDX-License-Identifier: GPL-2.0-only
//! From what each cgroup asks for to what it gets.
//!
//! The result depends on the configs alone, never on the order in which they were written.

mod resolve;

use core::iter::successors;

use crate::{Dimension, Frames, GroupId, OutOfMemory, Set, Spread, Table};
pub use resolve::Regrant;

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

#[derive(Default)]
struct Node {
    parent: Option<GroupId>,
    first_child: Option<GroupId>,
    /// Its siblings on either side.
    previous: Option<GroupId>,
    next: Option<GroupId>,
    config: GroupConfig,
}

/// The groups and their configs.
///
/// # Examples
///
/// ```
/// use pagewright_core::hierarchy::{GroupConfig, Hierarchy};
/// use pagewright_core::{Dimension::Bin, *};
///
/// let geometry = Geometry { page_shift: 12, max_order: Order(10) };
/// let banks = map_text::parse(b"12; 13; 19; 20", geometry).unwrap();
/// let layout = Layout::new(Pair([banks, AddressMap::default()]), geometry).unwrap();
/// let present = PresentClasses::new(&layout, layout.windows(Pfn(0).until(Pfn(1 << 18))))?;
///
/// let (mut groups, camera) = (Hierarchy::new()?, GroupId(2));
/// groups.add(camera, GroupId::ROOT)?;
/// let mut config = GroupConfig::default();
/// (config.frames[Bin], config.exclusive) = (Set::below(4), true);
/// groups.swap_config(camera, &mut config);
///
/// let grants = groups.resolve(&layout, &present).unwrap();
/// let bins = |id: GroupId| grants[id].unwrap().effective[Bin].to_string();
/// assert_eq!([bins(camera), bins(GroupId::ROOT)], ["0-3", "4-15"]);
/// # Ok::<(), OutOfMemory>(())
/// ```
pub struct Hierarchy {
    nodes: Table<Option<Node>>,
    /// How many groups have a config that is not empty.
    configured: usize,
}

impl Hierarchy {
    /// A hierarchy of the root alone.
    pub fn new() -> Result<Hierarchy, OutOfMemory> {
        let mut nodes = Table::new();
        *nodes.entry(GroupId::ROOT.index())? = Some(Node::default());
        Ok(Hierarchy {
            nodes,
            configured: 0,
        })
    }

    fn node(&self, id: GroupId) -> Option<&Node> {
        self.nodes.get(id.index())?.as_ref()
    }

    fn node_mut(&mut self, id: Option<GroupId>) -> Option<&mut Node> {
        self.nodes.get_mut(id?.index())?.as_mut()
    }

    /// Adds a group with an empty config.
    pub fn add(&mut self, id: GroupId, parent: GroupId) -> Result<(), OutOfMemory> {
        let next = self.node(parent).and_then(|parent| parent.first_child);
        *self.nodes.entry(id.index())? = Some(Node {
            parent: Some(parent),
            next,
            ..Node::default()
        });
        if let Some(parent) = self.node_mut(Some(parent)) {
            parent.first_child = Some(id);
        }
        if let Some(next) = self.node_mut(next) {
            next.previous = Some(id);
        }
        Ok(())
    }

    /// Removes a group that has no children.
    pub fn remove(&mut self, id: GroupId) {
        self.swap_config(id, &mut GroupConfig::default());
        let Some(node) = self.node(id) else { return };
        let (parent, previous, next) = (node.parent, node.previous, node.next);
        self.nodes[id] = None;
        if let Some(next) = self.node_mut(next) {
            next.previous = previous;
        }
        if let Some(previous) = self.node_mut(previous) {
            previous.next = next;
        } else if let Some(parent) = self.node_mut(parent) {
            parent.first_child = next;
        }
    }

    /// A group's config.
    pub fn config(&self, id: GroupId) -> Option<&GroupConfig> {
        self.node(id).map(|node| &node.config)
    }

    /// Exchanges a group's config with `config`.
    pub fn swap_config(&mut self, id: GroupId, config: &mut GroupConfig) {
        let count = |config: &GroupConfig| usize::from(*config != GroupConfig::default());
        let added = count(config);
        if let Some(node) = self.node_mut(Some(id)) {
            core::mem::swap(&mut node.config, config);
            self.configured = self.configured + added - count(config);
        }
    }

    /// Whether any group has a config that is not empty.
    pub fn has_configs(&self) -> bool {
        self.configured > 0
    }

    /// A group and its ancestors, upwards.
    fn lineage(&self, id: GroupId) -> impl Iterator<Item = GroupId> + '_ {
        successors(Some(id), |&id| self.node(id)?.parent)
    }

    /// A group and its descendants. Each is followed at once by its own descendants.
    pub fn subtree(&self, top: GroupId) -> impl Iterator<Item = Link> + Clone + '_ {
        let after = move |&id: &GroupId| {
            let mut below_top = self.lineage(id).take_while(|&id| id != top);
            (self.node(id)?.first_child).or_else(|| below_top.find_map(|id| self.node(id)?.next))
        };
        successors(Some(top), after).map_while(|id| Some((id, self.node(id)?.parent)))
    }

    /// The ids of all groups, parents first.
    pub fn ids(&self) -> impl Iterator<Item = GroupId> + '_ {
        self.subtree(GroupId::ROOT).map(|(id, _)| id)
    }
}
