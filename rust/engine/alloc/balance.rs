// SPDX-License-Identifier: GPL-2.0-only
//! Chooses the runs that fill Linux's own per-CPU lists: none with a withheld frame, and no more in
//! the restricted colours than their [`Share`]. All of it runs under the zone's lock.

use pagewright_core::share::Share;
use pagewright_core::{Found, GroupId, MigrateType, Order, Placement, Run};
use pagewright_sys::zone::ZoneLock;

use crate::group::Group;
use crate::preference::Preference;
use crate::{indexes, withheld};

/// A frame in a free block, and the order of the run around it.
type Choice = (Found, Order);

/// The next run of up to `pages`, for a task of this group. Linux would take from `first`.
#[inline(always)]
pub(crate) fn next_run(
    zone: &ZoneLock<'_>,
    group: GroupId,
    list: MigrateType,
    first: Found,
    pages: usize,
) -> Option<Choice> {
    let longest = Order(pages.checked_ilog2()?).min(Run::MAX_ORDER);
    let search =
        |within: &Placement| indexes::get(zone, within.layout())?.find_run(list, within, longest);
    let run = match withheld::common_frames(zone.rcu()) {
        Some(common) => search(common)?,
        None => (first, first.order.min(longest)),
    };
    // The kernel's own pages are no program's working set.
    let is_for_users = matches!(list, MigrateType::Movable | MigrateType::Cma);
    Some(
        is_for_users
            .then(|| balanced(zone, group, run, search))
            .flatten()
            .unwrap_or(run),
    )
}

/// As much of a run as the restricted colours may have now, or else one in the other colours.
#[inline(always)]
fn balanced(
    zone: &ZoneLock<'_>,
    group: GroupId,
    (found, order): Choice,
    search: impl Fn(&Placement) -> Option<Choice>,
) -> Option<Choice> {
    // These lists serve only groups that have the root's frames.
    let group = Group::get(group).filter(|group| !group.has_own_frames());
    let group = group.or_else(|| Group::get(GroupId::ROOT))?;
    let preferred = |preference: Preference| group.preferred(zone.rcu(), preference);
    let restricted = preferred(Preference::Restricted)?;
    let share = Share {
        restricted: restricted.lanes(),
        colors: preferred(Preference::Released)?.lanes(),
    };
    let (run, charge) = match share.afford(group.add_debt(0), order, |part| {
        restricted.pages_at(found.frame, part)
    }) {
        Some((part, charge)) => ((found, part), charge),
        None => search(preferred(Preference::Spread)?)
            .map(|run| (run, share.charge(run.1.pages(), 0)))?,
    };
    group.add_debt(charge);
    Some(run)
}
