// SPDX-License-Identifier: GPL-2.0-only
//! Others' pages in exclusive frames. pagemap tells whose an anonymous page is. For any other, the
//! memory controller's charge has to, and it can only where the group has that controller.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use pagewright_core::{AddressMap, Dimension, Frames, Pair};
use serde::Serialize;

use crate::cgroups::{subtree, Cgroups};
use crate::frames::{for_each_frame, Entries, FREE, HUGETLB, KERNEL, PRIVATE, UNMANAGED, USER};
use crate::kernel::Dir;
use crate::maps::page_size;
use crate::memory::Memory;
use crate::model::Model;
use crate::process;

/// How many owners are shown as text.
const MOST_SHOWN: usize = 10;

#[derive(Serialize)]
pub struct Intruder {
    pub cgroup: String,
    /// Absent for page cache that nobody maps.
    pub pid: Option<u32>,
    pub command: Option<String>,
    /// A file system may hold on to these, as it does to its superblock, so they are no fault.
    pub has_buffers: bool,
    pub pages: u64,
}

impl fmt::Display for Intruder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.pid.zip(self.command.as_ref()) {
            Some((pid, command)) => write!(f, "{} of process {pid} {command:?}", self.pages),
            None if self.has_buffers => {
                write!(f, "also {} with a file system's buffers, which may not move,", self.pages)
            }
            None => write!(f, "{} of page cache", self.pages),
        }?;
        write!(f, " in {:?}", self.cgroup)
    }
}

/// What is in some groups' exclusive frames, and is not theirs.
#[derive(Default, Serialize)]
pub struct Intrusion {
    pub exclusive_groups: Vec<String>,
    pub intruding_pages: u64,
    /// The largest first.
    pub intruders: Vec<Intruder>,
    /// Page cache that may be the groups' own.
    pub unattributed_pages: u64,
    /// The kernel's and hugetlb's, which nothing can move. Some may be for the groups themselves.
    pub kernel_pages: u64,
}

/// The groups that claim frames, parents first.
struct Claims<'a> {
    groups: Vec<(Dir, Frames)>,
    maps: &'a Pair<AddressMap>,
}

impl Claims<'_> {
    /// The innermost group that claims a frame.
    fn holder(&self, frame: u64) -> Option<&Dir> {
        let values = Pair::build(|d| self.maps[d].of(frame * page_size()));
        let claims = |claim: &Frames| Dimension::BOTH.iter().any(|&d| claim[d].contains(values[d]));
        self.groups.iter().rfind(|(_, claim)| claims(claim)).map(|(group, _)| group)
    }
}

/// Who maps a claimed frame.
enum Mapper {
    /// The holder does, whoever else.
    Holder,
    /// It is an anonymous page of another's process.
    Other(Dir, u32),
}

fn mappers(cgroups: &Cgroups, claims: &Claims<'_>) -> Result<HashMap<u64, Mapper>> {
    let mut mappers = HashMap::new();
    process::for_each(cgroups.processes(&cgroups.root), |pid| {
        let group = cgroups.of_process(pid)?;
        process::for_each_page(pid, |_, page| match claims.holder(page.frame) {
            Some(holder) if group.0.starts_with(&holder.0) => {
                _ = mappers.insert(page.frame, Mapper::Holder)
            }
            Some(_) if page.is_anonymous => {
                mappers.entry(page.frame).or_insert_with(|| Mapper::Other(group.clone(), pid));
            }
            _ => {}
        })
    })?;
    Ok(mappers)
}

impl Intrusion {
    /// Looks into the frames of the exclusive groups that are `wanted`.
    pub fn find(
        cgroups: &Cgroups,
        maps: &Pair<AddressMap>,
        wanted: impl Fn(&Dir) -> bool,
    ) -> Result<Intrusion> {
        let (model, mut claims) = (Model::in_force(cgroups)?, Claims { groups: Vec::new(), maps });
        for (path, grant) in model.resolve(&Memory::here(*maps)?)?.by_path {
            let group = cgroups.group(path)?;
            if grant.claim != Frames::default() && wanted(&group) {
                claims.groups.push((group, grant.claim));
            }
        }
        let exclusive_groups = claims.groups.iter().map(|(group, _)| cgroups.name(group)).collect();
        let mut found = Intrusion { exclusive_groups, ..Intrusion::default() };
        if claims.groups.is_empty() {
            return Ok(found);
        }

        let (mappers, mut used) = (mappers(cgroups, &claims)?, Vec::new());
        for_each_frame(|frame, flags| {
            let holder = (flags & (FREE | UNMANAGED) == 0).then(|| claims.holder(frame)).flatten();
            used.extend(holder.map(|holder| (frame, flags, holder)));
        })?;
        let inode = |group: Dir| Some((group.0.metadata().ok()?.ino(), group));
        let by_inode: HashMap<u64, Dir> =
            subtree(&cgroups.root).into_iter().filter_map(inode).collect();
        // In version 1 the memory controller can have a hierarchy of its own.
        let charges_tell = cgroups.root.has("memory.stat");
        let has_controller: BTreeMap<&Dir, bool> =
            claims.groups.iter().map(|(g, _)| (g, g.has("memory.stat"))).collect();
        let mut owners: BTreeMap<(&Dir, Option<u32>, bool), u64> = BTreeMap::new();
        let mut used = used.into_iter().peekable();
        Entries::open("/proc/kpagecgroup")?.read(0..u64::MAX / 8, |frame, inode| {
            let Some((_, flags, holder)) = used.next_if(|next| next.0 == frame) else { return };
            let charged = by_inode.get(&inode).filter(|_| charges_tell);
            match (mappers.get(&frame), charged) {
                (Some(Mapper::Holder), _) => {}
                _ if flags & (KERNEL | HUGETLB) != 0 || flags & USER == 0 => {
                    found.kernel_pages +=
                        u64::from(!charged.is_some_and(|g| g.0.starts_with(&holder.0)));
                }
                (Some(Mapper::Other(group, pid)), _) => {
                    *owners.entry((group, Some(*pid), false)).or_default() += 1
                }
                (None, Some(group)) if group.0.starts_with(&holder.0) => {}
                (None, Some(group))
                    if has_controller[holder] || !holder.0.starts_with(&group.0) =>
                {
                    *owners.entry((group, None, flags & PRIVATE != 0)).or_default() += 1;
                }
                (None, _) => found.unattributed_pages += 1,
            }
        })?;
        for ((group, pid, has_buffers), pages) in owners {
            found.intruding_pages += if has_buffers { 0 } else { pages };
            found.intruders.push(Intruder {
                cgroup: cgroups.name(group),
                pid,
                command: pid.map(process::name),
                has_buffers,
                pages,
            });
        }
        found.intruders.sort_by_key(|intruder| (intruder.has_buffers, u64::MAX - intruder.pages));
        Ok(found)
    }
}

impl fmt::Display for Intrusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.exclusive_groups.is_empty() {
            return Ok(());
        }
        writeln!(
            f,
            "Others' pages in the exclusive frames of {:?}: {}",
            self.exclusive_groups, self.intruding_pages
        )?;
        self.intruders
            .iter()
            .take(MOST_SHOWN)
            .try_for_each(|intruder| writeln!(f, "  {intruder}"))?;
        if self.intruders.len() > MOST_SHOWN {
            writeln!(f, "  --json lists all {} owners", self.intruders.len())?;
        }
        if self.unattributed_pages > 0 {
            writeln!(
                f,
                "Cached pages there whose owner only the memory controller could tell: {}",
                self.unattributed_pages
            )?;
        }
        writeln!(f, "The kernel's pages there, which cannot be moved: {}", self.kernel_pages)
    }
}
