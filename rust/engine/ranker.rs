// SPDX-License-Identifier: GPL-2.0-only
//! Lets one policy choose among the frames that bins and colours leave to a request, on the
//! nodes of [`pagewright_sys::ranked`].

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::pick::{Choice, Search};
use pagewright_core::{Layout, Order, Pfn, PfnRange, Shared};
use pagewright_sys::lazy::Once;
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::zone::ZoneLock;

use crate::group::Group;

/// Whom a request is for.
#[derive(Clone, Copy)]
pub enum Subject {
    /// A new user page of this group.
    User(Group),
    /// A user page of this group that is being migrated.
    Moving(Group),
    /// The kernel: a single page for a task of this group, or anything else.
    Kernel(Option<Group>),
}

/// What a ranker wants of a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Nothing.
    Ignore,
    /// To choose first. If it finds nothing, the request is served as usual.
    Prefer,
    /// To choose alone. If it finds nothing, the page that was to move stays.
    Decide,
}

/// See the module's description. It is called only after [`crate::cgroup::settings::set_ranking`] has
/// turned it on, and in any context unless it says otherwise.
pub trait Ranker: Sync {
    /// Prepares for this layout and the zones' [`crate::coverage`], or with `None` for being off.
    /// This may sleep, under the settings mutex. Nothing is changed on failure.
    fn follow(&self, cpus: CpusLocked<'_>, layout: Option<&Shared<Layout>>) -> Result;

    /// See [`Role`].
    fn role(&self, subject: Subject) -> Role;
    /// Chooses frames, under the zone's lock. `moving` is where the page is now, unless it is new.
    fn pick(&self, zone: &ZoneLock<'_>, search: &Search<'_>, moving: Option<Pfn>)
        -> Option<Choice>;
    /// How many new pages it may choose ahead of their requests. They wait on a per-CPU list.
    fn lookahead(&self) -> usize;
    /// [`Ranker::pick`] for such a page, and the order of the largest block around it, up to
    /// `longest`, whose frames would all do as well.
    fn pick_ahead(
        &self,
        zone: &ZoneLock<'_>,
        search: &Search<'_>,
        longest: Order,
    ) -> Option<(Choice, Order)>;
    /// These frames have been allocated, whoever chose them, and not for a migration.
    fn allocated(&self, frames: PfnRange);
    /// A folio is about to be copied to `to`.
    fn moved(&self, from: PfnRange, to: Pfn);
    /// Whether the page at `pfn` may become part of a huge page.
    fn may_collapse(&self, pfn: Pfn) -> bool;
}

static RANKER: Once<&'static dyn Ranker> = Once::new();
static ON: AtomicBool = AtomicBool::new(false);

/// Sets the ranker, once.
pub fn register(ranker: &'static dyn Ranker) -> Result {
    RANKER.set(ranker).map(drop)
}

/// The ranker, if it is on.
#[inline(always)]
pub(crate) fn active() -> Option<&'static dyn Ranker> {
    ON.load(Relaxed).then(|| RANKER.get().copied())?
}

/// See [`Ranker::follow`].
pub(crate) fn follow(cpus: CpusLocked<'_>, layout: Option<&Shared<Layout>>) -> Result {
    let ranker = RANKER.get().ok_or(ENODEV)?;

    let before = ON.swap(layout.is_some(), Relaxed);
    ranker
        .follow(cpus, layout)
        .inspect_err(|_| ON.store(before, Relaxed))
}
