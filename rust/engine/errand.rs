// SPDX-License-Identifier: GPL-2.0-only
//! Works out whom an allocation is for, and picks frames for it.

use pagewright_core::pick::{pick, Choice, Cma, Terms};
use pagewright_core::{Class, Filter, Index, Pfn, Placement};
use pagewright_sys::rcu::{self, Reading};
use pagewright_sys::request::{Gfp, Offer, Pages, Request, Watermark};
use pagewright_sys::scope::{MappedPage, Move, Purpose, Scope, SwapSlot};
use pagewright_sys::{mm::Mm, zone::ZoneLock};

use crate::group::{Group, Mode};
use crate::indexes;
use crate::omit::{self, Hook};
use crate::owner::{self, Owner};

/// What a request is.
pub(crate) enum Need {
    /// One of an interrupt, of reclaim, of hugetlb, or for several kernel pages at once.
    Exempt,
    /// One for a single kernel page, by a task of this group.
    Kernel(Group),
    /// One for a user page.
    User(Errand),
    /// Swap readahead of a page that would be placed for the wrong owner.
    Unwanted,
}

/// Which of the allowed classes a page should get.
#[derive(Clone, Copy)]
enum Want {
    /// The next in the task's rotation.
    Next,
    /// The one that this offset in a mapping has in the rotation.
    Offset(usize),
    /// The one that it had before it was swapped out.
    Class(Class),
    /// That of this frame.
    Like(Pfn),
}

/// Why a page is being moved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Motive {
    /// Its frame is going away.
    Forced,
    /// Linux or a program wants it elsewhere.
    Asked,
    /// It is in the way of this owner.
    Evicted(Owner),
    /// We are putting it in its place.
    Gathered,
}

/// A request for a user page.
#[derive(Clone, Copy)]
pub(crate) struct Errand {
    pub(crate) owner: Owner,
    pub(crate) group: Group,
    pub(crate) mode: Mode,
    /// Where the page is now and why it moves, unless it is new.
    pub(crate) moving: Option<(Pfn, Motive)>,
    want: Want,
}

impl Need {
    #[inline(always)]
    pub(crate) fn of(request: &Request<'_>) -> Need {
        classify(request).unwrap_or(Need::Exempt)
    }
}

#[inline(always)]
fn classify(request: &Request<'_>) -> Option<Need> {
    let scope = request.scope();
    let purpose = scope.map(Scope::purpose).filter(omit::is_declared);
    // Reclaim's own needs are exempt, but not the pages that it moves or reads back.
    let applies = !request.in_reclaim()
        || matches!(purpose, Some(Purpose::Move(_) | Purpose::SwapSlot(_)))
            && scope?.entered_in_reclaim();
    if !request.in_task() || !applies || !Hook::Allocate.is_in() {
        return None;
    }
    let outer = || scope?.outer().map(Scope::purpose);
    let user = |errand: Option<Errand>| errand.map(Need::User);
    match purpose {
        Some(Purpose::Fault(page)) if request.gfp().has(Gfp::MOVABLE) => {
            user(Errand::for_page(request, page))
        }
        Some(Purpose::Exempt) => None,
        Some(Purpose::Move(what)) => user(Errand::for_move(what, outer())),
        Some(Purpose::SwapSlot(slot)) => for_slot(request, slot, outer()),
        Some(Purpose::PageCache) => user(Errand::plain(beneficiary(request, outer()))),
        _ if request.gfp().has(Gfp::MOVABLE) => user(Errand::plain(beneficiary(request, purpose))),
        _ if request.order() > 0 => None,
        Some(Purpose::Group(id)) => Group::or_root(id).map(Need::Kernel),
        _ => Group::or_root(request.task_group()).map(Need::Kernel),
    }
}

/// The id of the group that pays for a page of `mm`. A task's own faults follow the task, as the
/// threads of one process can be in different groups.
#[inline(always)]
fn group_of(request: &Request<'_>, mm: Mm<'_>) -> usize {
    let own = request.task_mm() == Some(mm) && !request.by_kernel_thread();
    (!own).then(|| mm.group()).flatten().unwrap_or(request.task_group())
}

fn beneficiary(request: &Request<'_>, purpose: Option<Purpose<'_>>) -> usize {
    let mm = match purpose {
        Some(Purpose::Group(id)) => return id,
        Some(Purpose::Fault(page) | Purpose::SwapIn(page, _)) => Some(page.mm),
        Some(Purpose::Process(mm)) => Some(mm),
        _ => request.task_mm(),
    };
    mm.map_or(request.task_group(), |mm| group_of(request, mm))
}

/// The page that a mapping asks for follows the mapping, which may have changed group or mode
/// since. Any other follows the record of its slot.
fn for_slot(request: &Request<'_>, slot: SwapSlot, outer: Option<Purpose<'_>>) -> Option<Need> {
    let (owner, class) = owner::of_slot(slot);
    let recorded = Errand::new(owner, Want::Class(class))?;
    let Some(Purpose::SwapIn(page, asked)) = outer else { return Some(Need::User(recorded)) };
    let faulting = Errand::for_page(request, page)?;
    Some(match faulting.owner == recorded.owner {
        _ if slot == asked => Need::User(faulting),
        true => Need::User(recorded),
        false => Need::Unwanted,
    })
}

impl Errand {
    #[inline(always)]
    fn new(owner: Owner, want: Want) -> Option<Errand> {
        let group = owner.group()?;
        let owner = Owner::new(group.id(), owner.is_restricted());
        Some(Errand { owner, group, mode: owner.mode(group), moving: None, want })
    }

    pub(crate) fn plain(group: usize) -> Option<Errand> {
        Errand::new(Owner::new(group, false), Want::Next)
    }

    #[inline(always)]
    fn for_page(request: &Request<'_>, page: MappedPage<'_>) -> Option<Errand> {
        let want = if page.restricted { Want::Offset(page.index) } else { Want::Next };
        Errand::new(Owner::new(group_of(request, page.mm), page.restricted), want)
    }

    fn for_move(what: Move, outer: Option<Purpose<'_>>) -> Option<Errand> {
        let mut errand = Errand::new(owner::of(what.from), Want::Like(what.from))?;
        let motive = match outer {
            _ if what.forced => Motive::Forced,
            Some(Purpose::Batch { avoid: 0, spread }) => {
                if spread && errand.mode == Mode::Open && errand.group.has(Mode::Released) {
                    errand.mode = Mode::Released;
                }
                Motive::Gathered
            }
            Some(Purpose::Batch { avoid, .. }) => Motive::Evicted(Owner(avoid)),
            _ => Motive::Asked,
        };
        if errand.mode != Mode::Open {
            errand.want = Want::Offset(what.index);
        }
        Some(Errand { moving: Some((what.from, motive)), ..errand })
    }

    /// The same request, for anywhere in the group's frames.
    pub(crate) fn widened(self) -> Errand {
        Errand { mode: Mode::Open, want: Want::Next, ..self }
    }

    /// The same request, for anywhere in another group's frames.
    pub(crate) fn within(self, group: Group) -> Errand {
        Errand { group, ..self.widened() }
    }

    #[inline(always)]
    fn avoided(&self) -> Option<Owner> {
        match self.moving {
            Some((_, Motive::Evicted(owner))) => Some(owner),
            _ => None,
        }
    }

    #[inline(always)]
    pub(crate) fn is_constrained(&self) -> bool {
        self.group.has(self.mode) || self.avoided().is_some()
    }

    #[inline(always)]
    pub(crate) fn filter<'a>(&self, rcu: Reading<'a>) -> Filter<'a> {
        let avoid = self.avoided().and_then(|owner| owner.placement(rcu));
        Filter {
            within: self.group.placement(rcu, self.mode).map(|p| &**p),
            avoid: avoid.map(|p| &**p),
        }
    }

    /// Whether the block of this order around `pfn` would do.
    pub(crate) fn accepts(&self, pfn: Pfn, order: usize) -> bool {
        rcu::read(|rcu| self.filter(rcu).accepts(pfn, order))
    }

    /// Whether any block of this order could do.
    pub(crate) fn can_fit(&self, order: usize) -> bool {
        rcu::read(|rcu| self.filter(rcu).within.map_or(true, |within| within.fits(order)))
    }

    #[inline(always)]
    pub(crate) fn class(&self, placement: &Placement, order: usize, turn: usize) -> Option<Class> {
        let allowed = |class: &Class| placement.allows(*class, order);
        let before = match self.want {
            Want::Next | Want::Offset(_) => None,
            Want::Class(class) => Some(class),
            Want::Like(pfn) => Some(placement.layout().class_of(pfn)),
        };
        let in_turn = || placement.class_at(turn).filter(|class| order == 0 || allowed(class));
        before.filter(allowed).or_else(in_turn)
    }

    #[inline(always)]
    pub(crate) fn turn(&self, request: &Request<'_>) -> usize {
        if let Want::Offset(index) = self.want {
            index
        } else {
            request.next_turn()
        }
    }

    /// Takes acceptable frames that are free now.
    #[inline(always)]
    pub(crate) fn pick(&self, request: &Request<'_>, watermark: Watermark) -> Option<Pages> {
        let turn = self.turn(request);
        request.pick(watermark, |zone: &ZoneLock<'_>, offer: &Offer| self.choose(zone, offer, turn))
    }

    /// Chooses acceptable frames in one zone.
    pub(crate) fn choose(&self, zone: &ZoneLock<'_>, offer: &Offer, turn: usize) -> Option<Choice> {
        let filter = self.filter(zone.rcu());
        let wanted = match filter {
            Filter { within: Some(within), avoid: None } => self.class(within, offer.order, turn),
            _ => None,
        };
        pick(index_for(zone, filter)?, &terms(offer), filter, wanted)
    }
}

/// For a moment during a change of map, two placements can disagree on the layout.
#[inline(always)]
fn index_for<'a>(zone: &'a ZoneLock<'_>, filter: Filter<'_>) -> Option<&'a Index> {
    let layout = &**filter.within.or(filter.avoid)?.layout();
    let agreed = filter.avoid.map_or(true, |avoid| core::ptr::eq(&**avoid.layout(), layout));
    indexes::get(zone, layout).filter(|_| agreed)
}

#[inline(always)]
pub(crate) fn terms(offer: &Offer) -> Terms {
    Terms {
        order: offer.order,
        kind: offer.kind,
        cma: match offer.free_cma {
            0 => Cma::No,
            pages if pages > offer.free / 2 => Cma::First,
            _ => Cma::Second,
        },
        may_claim: true,
        may_steal: offer.may_fragment,
        pageblock_order: offer.pageblock_order,
    }
}

/// Takes a kernel page from the group's frames, if that costs no huge page that it need not.
///
/// A preference is not worth a mixed pageblock. It is worth converting a free one, but a narrow
/// placement can use little of each, so that stops once an eighth of the zone lies idle in them.
pub(crate) fn pick_kernel_page(request: &Request<'_>, group: Group) -> Option<Pages> {
    request.pick(Watermark::Low, |zone: &ZoneLock<'_>, offer: &Offer| {
        let filter = Filter { within: Some(group.placement(zone.rcu(), Mode::Open)?), avoid: None };
        let index = index_for(zone, filter)?;
        let may_claim = index.free_pages(offer.kind) < offer.managed / 8;
        pick(index, &Terms { may_claim, may_steal: false, ..terms(offer) }, filter, None)
    })
}
