// SPDX-License-Identifier: GPL-2.0-only
//! `palloc.cma.max` and `palloc.cma.current`.
//!
//! A buffer is charged for life to the group that asked for it, and to that group's ancestors.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicUsize};
use core::{fmt, iter};

use kernel::new_mutex;
use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use kernel::sync::Mutex;
use pagewright::cgroup::{counters::Counters, observer::GroupObserver, settings};
use pagewright::per_group::PerGroup;
use pagewright_core::text::{parse_limit, trim, Quoted};
use pagewright_core::GroupId;

use pagewright_sys::files::{Refusal, Write};
use pagewright_sys::lazy::Once;
use pagewright_sys::refuse;

use crate::logic::Failure;
use crate::sys::areas::HeldGroup;

const NO_LIMIT: usize = usize::MAX >> PAGE_SHIFT;

/// In pages.
#[derive(Default)]
struct Account {
    /// 0 for the root.
    parent: AtomicU32,
    max: AtomicUsize,
    current: AtomicUsize,
}

struct Accounts(PerGroup<Account>);

static ACCOUNTS: Accounts = Accounts(PerGroup::new());
/// The place of the only key of [`REFUSED`].
const CMA_REFUSED: usize = 0;
static REFUSED: Counters<1> = Counters::new(["cma_refused"]);
/// Makes a charge's check and its additions one step.
static CHARGING: Once<Mutex<()>> = Once::new();

impl GroupObserver for Accounts {
    fn group_added(&self, group: GroupId, parent: Option<GroupId>) -> Result {
        // `current` is 0 already: an id is not reused while a buffer is charged to it.
        let account = self.0.ensure(group)?;
        account
            .parent
            .store(parent.map_or(0, |parent| parent.0), Relaxed);
        account.max.store(NO_LIMIT, Relaxed);
        Ok(())
    }
}

pub(crate) fn init() -> Result {
    CHARGING.set(new_mutex!(()))?;
    settings::add_observer(&ACCOUNTS)?;
    settings::add_observer(&REFUSED)
}

fn account(group: GroupId) -> Result<&'static Account> {
    ACCOUNTS.0.get(group).ok_or(ENODEV)
}

fn lineage(group: &HeldGroup) -> impl Iterator<Item = &'static Account> {
    iter::successors(account(group.id()).ok(), |below| {
        account(GroupId::unless_zero(below.parent.load(Relaxed))?).ok()
    })
}

/// Pages that count against a group until this is dropped.
pub(crate) struct Charge {
    group: HeldGroup,
    pages: usize,
}

impl Charge {
    /// Charges the current task's group.
    pub(crate) fn new(pages: usize) -> Result<Charge, Failure> {
        let group = HeldGroup::current();
        let _charging = CHARGING.get().ok_or(Failure::Memory)?.lock();
        if lineage(&group).any(|it| it.current.load(Relaxed) + pages > it.max.load(Relaxed)) {
            REFUSED.add(group.id(), CMA_REFUSED, 1);
            return Err(Failure::Quota);
        }
        for account in lineage(&group) {
            account.current.fetch_add(pages, Relaxed);
        }
        Ok(Charge { group, pages })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        for account in lineage(&self.group) {
            account.current.fetch_sub(self.pages, Relaxed);
        }
    }
}

pub(crate) fn show_current(group: GroupId, out: &mut dyn fmt::Write) -> Result {
    Ok(writeln!(
        out,
        "{}",
        account(group)?.current.load(Relaxed) << PAGE_SHIFT
    )?)
}

pub(crate) fn show_max(group: GroupId, out: &mut dyn fmt::Write) -> Result {
    Ok(match account(group)?.max.load(Relaxed) {
        NO_LIMIT => writeln!(out, "max"),
        pages => writeln!(out, "{}", pages << PAGE_SHIFT),
    }?)
}

/// A limit below the present use takes nothing away, and refuses whatever comes next.
pub(crate) fn store_max(write: &Write<'_>) -> Result<(), Refusal> {
    let bytes = parse_limit(write.text).ok_or_else(|| {
        refuse!(
            EINVAL,
            "{} is neither max nor a size such as 64M",
            Quoted(trim(write.text))
        )
    })?;
    account(write.group)?
        .max
        .store(bytes as usize >> PAGE_SHIFT, Relaxed);
    Ok(())
}
