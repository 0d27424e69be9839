// SPDX-License-Identifier: GPL-2.0-only
//! Lets one policy choose among the frames that bins and colours leave to a request.

use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kernel::prelude::*;
use pagewright_core::pick::Choice;
use pagewright_core::wear::Wish;
use pagewright_core::{Filter, Kind, Layout, Pfn, Shared};
use pagewright_sys::lazy::Once;
use pagewright_sys::request::{Offer, Pages, Request, Watermark};
use pagewright_sys::zone::ZoneLock;

use crate::allocate;
use crate::errand::{terms, Errand, Need};
use crate::group::{Counter, Group, Mode};
use crate::owner::{self, Owner};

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

/// See the module's description. It is called only after [`crate::settings::set_ranking`] has
/// turned it on, and in any context unless it says otherwise.
pub trait Ranker: Sync {
    /// Prepares for this layout and the windows that have memory, or with `None` for being off.
    /// This may sleep, under the settings mutex. Nothing is changed on failure.
    fn follow(&self, layout: Option<&Shared<Layout>>, has_memory: &dyn Fn(Pfn) -> bool) -> Result;
    /// A block has joined or left a free list.
    fn block_changed(&self, zone: &ZoneLock<'_>, kind: Kind, order: usize, pfn: Pfn, free: bool);
    /// See [`Role`].
    fn role(&self, subject: Subject) -> Role;
    /// Chooses frames, under the zone's lock.
    fn pick(&self, zone: &ZoneLock<'_>, ask: &Ask<'_>) -> Option<Choice>;
    /// These frames have been allocated, whoever chose them, and not for a migration.
    fn allocated(&self, frames: Range<Pfn>);
    /// A folio is about to be copied to `to`.
    fn moved(&self, from: Range<Pfn>, to: Pfn);
    /// Whether the page at `pfn` may become part of a huge page.
    fn may_collapse(&self, pfn: Pfn) -> bool;
}

/// A request, as it stands in one zone.
pub struct Ask<'a> {
    /// What it may take.
    pub wish: Wish<'a>,
    /// The pages that the zone manages.
    pub managed: usize,
    /// Where the page is now, unless it is new.
    pub moving: Option<Pfn>,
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
    is_on().then(|| RANKER.get().copied())?
}

#[inline(always)]
pub(crate) fn is_on() -> bool {
    ON.load(Relaxed)
}

/// See [`Ranker::follow`].
pub(crate) fn follow(layout: Option<&Shared<Layout>>, has_memory: &dyn Fn(Pfn) -> bool) -> Result {
    let ranker = RANKER.get().ok_or(ENODEV)?;
    // The ranker takes each zone's lock after this, and so misses no change that it has not seen.
    let before = ON.swap(layout.is_some(), Relaxed);
    ranker.follow(layout, has_memory).inspect_err(|_| ON.store(before, Relaxed))
}

/// Serves a request while the ranker is on.
#[inline(never)]
pub(crate) fn serve(ranker: &dyn Ranker, request: &Request<'_>) -> Option<Pages> {
    let need = Need::of(request);
    let subject = match &need {
        Need::User(errand) if errand.moving.is_some() => Subject::Moving(errand.group),
        Need::User(errand) => Subject::User(errand.group),
        Need::Kernel(group) => Subject::Kernel(Some(*group)),
        Need::Exempt => Subject::Kernel(None),
        Need::Unwanted => return None,
    };
    let role = ranker.role(subject);
    let ranked = match &need {
        _ if role == Role::Ignore => None,
        Need::User(errand) => user_page(ranker, request, errand, role),
        Need::Kernel(group) => kernel_page(ranker, request, Some(*group)),
        _ => kernel_page(ranker, request, None),
    };
    let pages = match (ranked, &need) {
        (Some(pages), _) => pages,
        (None, Need::User(_)) if role == Role::Decide => {
            request.scope()?.refuse_move();
            return None;
        }
        (None, _) => allocate::serve(request)?,
    };
    if !matches!(subject, Subject::Moving(_)) {
        ranker.allocated(pages.pfn()..pages.pfn() + (1 << (request.order() % 16)));
    }
    Some(pages)
}

/// Asks the ranker in each zone, or in only the first: a preference is no reason to go to another
/// zone or node while Linux could still serve the request from this one.
fn pick(
    ranker: &dyn Ranker,
    request: &Request<'_>,
    any_zone: bool,
    ask: impl for<'z> Fn(&'z ZoneLock<'_>, &Offer) -> Ask<'z>,
) -> Option<Pages> {
    let mut first = true;
    request.pick(Watermark::Low, |zone: &ZoneLock<'_>, offer: &Offer| {
        let wanted = core::mem::take(&mut first) || any_zone;
        wanted.then(|| ranker.pick(zone, &ask(zone, offer)))?
    })
}

fn user_page(
    ranker: &dyn Ranker,
    request: &Request<'_>,
    errand: &Errand,
    role: Role,
) -> Option<Pages> {
    let (turn, constrained) = (errand.turn(request), errand.is_constrained());
    let pages = pick(ranker, request, constrained || role == Role::Decide, |zone, offer| {
        let filter = errand.filter(zone.rcu());
        let within = filter.within.filter(|_| filter.avoid.is_none());
        let wanted = within.and_then(|within| errand.class(within, offer.order, turn));
        let (wish, moving) = (Wish { terms: terms(offer), filter, wanted }, errand.moving);
        Ask { wish, managed: offer.managed, moving: moving.map(|(from, _)| from) }
    })?;
    owner::set(pages.pfn(), 1 << (request.order() % 16), errand.owner);
    Some(if constrained { allocate::placed(request, errand, pages) } else { pages })
}

fn kernel_page(ranker: &dyn Ranker, request: &Request<'_>, group: Option<Group>) -> Option<Pages> {
    let placed = group.filter(|group| group.has(Mode::Open));
    let pages = pick(ranker, request, placed.is_some(), |zone, offer| {
        let within = placed.and_then(|group| group.placement(zone.rcu(), Mode::Open));
        let filter = Filter { within: within.map(|placement| &**placement), avoid: None };
        let wish = Wish { terms: terms(offer), filter, wanted: None };
        Ask { wish, managed: offer.managed, moving: None }
    })?;
    if group.is_none() {
        owner::set(pages.pfn(), 1 << (request.order() % 16), Owner::UNKNOWN);
    }
    placed.inspect(|group| group.count(Counter::KernelPlaced, 1));
    Some(pages)
}
