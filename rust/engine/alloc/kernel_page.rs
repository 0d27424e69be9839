// SPDX-License-Identifier: GPL-2.0-only
//! A single kernel page for a task of a group that has a placement.

use pagewright_core::lists::Batch;
use pagewright_core::pick::{pick, Search, ZoneRequest};
use pagewright_core::{Filter, Order, Run};
use pagewright_sys::request::{AllocRequest, Pages};

use super::{linux, lists};
use crate::group::{Counter, Group, Standing};
use crate::owner::{self, Owner};

#[inline(never)]
pub(super) fn serve(request: &AllocRequest<'_>, group: Group) -> Option<Pages> {
    if let Some(page) = (group.standing() != Standing::Rest)
        .then(|| in_frames(request, group))
        .flatten()
    {
        return Some(count_placed(group, page));
    }
    let page = linux::ask(request)?;
    let inside = Owner::open(group.id()).accepts(page.pfn(), Order::PAGE);
    group.count(
        if inside {
            Counter::KernelPlaced
        } else {
            Counter::KernelOutside
        },
        1,
    );
    Some(page)
}

pub(super) fn count_placed(group: Group, page: Pages) -> Pages {
    owner::set_one(page.pfn(), Owner::open(group.id()));
    group.count(Counter::KernelPlaced, 1);
    page
}

/// Takes a page from the group's frames, if that costs no huge page that it need not.
///
/// A preference is not worth a mixed pageblock. It is worth converting a free one, but a narrow
/// placement can use little of each, so that stops once an eighth of the zone lies idle in them.
fn in_frames(request: &AllocRequest<'_>, group: Group) -> Option<Pages> {
    lists::refill(
        request,
        group,
        group.watermark(),
        |index, placement, in_zone, batch| {
            if batch.taken >= Batch::SMALL {
                return None;
            }
            let may_claim =
                batch.taken == 0 && index.free_pages(in_zone.migratetype) < in_zone.managed / 8;
            let request = ZoneRequest {
                may_claim,
                may_steal: false,
                ..*in_zone
            };
            let choice = pick(
                index,
                &Search {
                    request,
                    filter: Filter::within(placement),
                    wanted: None,
                },
            )?;
            Some((choice, Run::default()))
        },
    )
}
