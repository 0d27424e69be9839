// SPDX-License-Identifier: GPL-2.0-only
//! Moves pages that already exist into place, on request. All of this sleeps.

use kernel::prelude::*;
use pagewright_core::{Dimension, Frames, GroupId, Layout, Order, Pfn};
use pagewright_sys::cgroup::for_each_mm;
use pagewright_sys::files::{File, Place, Refusal};
use pagewright_sys::folio::{drain_lru_batches, Caller, Folio, FolioList, MoveGoal};
use pagewright_sys::machine::{cond_resched, task_is_dying};
use pagewright_sys::mm::{LiveMm, Mapped, MappingKind};
use pagewright_sys::refuse;
use pagewright_sys::zone::{frame_is_online, Zone};

use crate::cgroup::{files::parse_switch, settings};
use crate::group::Group;
use crate::owner::{self, Coloring, Owner};

/// A page can be busy at one moment, and a large folio is split in one pass and moved in the next.
pub(super) const PASSES: usize = 5;
const BATCH: usize = 512;

static FILES: [File; 1] = [
    File::new(Place::Groups, c"migrate").store(|write| match parse_switch(write.text)? {
        true => group(write.group),
        false => Ok(()),
    }),
];

pub(crate) fn register() -> Result {
    File::register(&FILES)
}

/// `palloc.migrate`: puts the pages of a group's subtree in place, and moves others' pages out of
/// what the subtree has claimed. Only its own that stay behind are an error.
fn group(id: GroupId) -> Result<(), Refusal> {
    let (members, claimed, layout) = settings::read(|settings| -> Result<_> {
        let grant = settings.grant(id)?;
        let claimed = Frames::build(|d| grant.claim[d] | grant.claimed_below[d]);
        Ok((settings.subtree(id)?, claimed, settings.layout().clone()))
    })??;
    let group = Group::get(id).ok_or(ENODEV)?;
    for &member in members.iter() {
        for_each_mm(member, |mm| adopt(mm, member).is_ok());
    }
    let sweep = Sweep {
        group,
        claimed,
        layout: &layout,
    };
    for _ in 0..PASSES {
        if sweep.run(Pass::Move)? == (0, 0) {
            return Ok(());
        }
    }
    match sweep.run(Pass::Count)? {
        (0, _) => Ok(()),
        (own, _) => Err(refuse!(
            EBUSY,
            "{own} pages stay misplaced: they are pinned, or the frames are full"
        )),
    }
}

/// Gives a group the pages that its process brought along. A page that others map too, or that
/// another group is known to have brought into the page cache, stays theirs.
fn adopt(mm: LiveMm<'_>, id: GroupId) -> Result {
    let group = Group::or_root(id).ok_or(ENODEV)?;
    let visit = |pages: &Mapped| {
        let owner = owner::of(pages.frames().start);
        let (unknown, anonymous) = (owner == Owner::UNKNOWN, pages.anon || pages.shared_anon);
        // A relative can have a shared page that it does not map just now.
        let is_given = |other: Group| other.has_own_frames() && !group.is_under(other);
        let is_others = !pages.anon && owner.group().is_some_and(is_given);
        if !is_others && (anonymous && (pages.exclusive || unknown) || pages.exclusive && unknown) {
            let kind = if anonymous {
                pages.kind()
            } else {
                MappingKind::Shared
            };
            let coloring = Coloring::of(kind, pages.folio_order(), group);
            owner::set(pages.frames(), Owner::new(id, coloring));
        }
        false
    };
    FolioList::with(|unused| mm.walk(0..usize::MAX, unused, visit))
}

/// What a sweep does with the pages that are misplaced.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    Move,
    Count,
}

struct Sweep<'a> {
    group: Group,
    claimed: Frames,
    layout: &'a Layout,
}

impl Sweep<'_> {
    /// Looks at every frame, and returns how many pages of the subtree and of others were misplaced.
    fn run(&self, pass: Pass) -> Result<(usize, usize)> {
        drain_lru_batches(Caller::SystemCall);
        let windows = Zone::all().flat_map(|zone| self.layout.windows(zone.span()));
        let size = self.layout.geometry().max_order.pages();
        FolioList::with(|batch| {
            let (mut own, mut others, mut held) = (0, 0, 0);
            for window in windows.filter(|&pfn| frame_is_online(pfn)) {
                let mut next = window;
                while next < window + size {
                    let folio = Folio::movable_at(next);
                    next = folio.as_ref().map_or(next + 1, |folio| folio.frames().end);
                    let Some((is_own, folio)) = folio.and_then(|f| Some((self.judge(&f)?, f)))
                    else {
                        continue;
                    };
                    let pages = folio.frames().len();
                    *(if is_own { &mut own } else { &mut others }) += pages;
                    held += if pass == Pass::Move && !folio.is_pinned() && batch.add(folio) {
                        pages
                    } else {
                        0
                    };
                }
                if held >= BATCH {
                    held = 0;
                    batch.migrate(Caller::SystemCall, MoveGoal::Place);
                }
                if task_is_dying() {
                    return Err(EINTR);
                }
                cond_resched();
            }
            batch.migrate(Caller::SystemCall, MoveGoal::Place);
            Ok((own, others))
        })
    }

    /// If the folio should move: whether it is the subtree's own and outside its guarantee.
    fn judge(&self, folio: &Folio) -> Option<bool> {
        let of_block = |owner: Owner, pfn: Pfn, order: Order| {
            let group = owner.group().filter(|_| !owner.accepts(pfn, order))?;
            if group.is_under(self.group) {
                return Some(!Owner::plain(group.id()).accepts(pfn, order));
            }
            let claimed = |pfn: Pfn| {
                let values = self.layout.values_of(pfn);
                Dimension::BOTH
                    .iter()
                    .any(|&d| self.claimed[d].contains(values[d]))
            };
            pfn.block(order).iter().any(claimed).then_some(false)
        };
        match owner::of_all(folio.frames()) {
            Some(owner) => of_block(owner, folio.frames().start, folio.order()),
            None => folio
                .frames()
                .iter()
                .filter_map(|pfn| of_block(owner::of(pfn), pfn, Order::PAGE))
                .max(),
        }
    }
}
