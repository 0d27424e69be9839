// SPDX-License-Identifier: GPL-2.0-only
//! `palloc.wear`: which groups are levelled, on which nodes, and starting and stopping for them.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kernel::new_mutex;
use kernel::prelude::*;
use kernel::sync::Mutex;
use pagewright::cgroup::inherited::InheritedSetting;
use pagewright::cgroup::settings;
use pagewright_core::text::trim;
use pagewright_core::{GroupId, Set, Table};
use pagewright_sys::files::{File, Place, Refusal, Write};
use pagewright_sys::lazy::Once;
use pagewright_sys::ranked;

use crate::knobs::EXCHANGE_PAGES;
use crate::sys::{start_worker, wake_worker};
use crate::{records, suggestions};

const ON: usize = 1;

/// Whether any group is on. It changes under the engine's mutex, where the ranker cannot be
/// stopped, so that is left to whoever comes next.
static WANTED: AtomicBool = AtomicBool::new(false);

static WEAR: InheritedSetting = InheritedSetting::new(&["off", "on"], |_, in_use| {
    let wanted = in_use >> ON & 1 != 0;
    if WANTED.swap(wanted, Relaxed) != wanted {
        wake_worker();
    }
    Ok(())
});

static FILES: [File; 2] = [
    File::new(Place::Groups, c"wear")
        .show(|id, out| WEAR.show(id, out))
        .store(set),
    File::new(Place::Groups, c"wear.effective").show(|id, out| WEAR.show_effective(id, out)),
];

#[derive(Default)]
struct Running {
    worker: bool,
    ranker: bool,
}

static RUNNING: Once<Mutex<Running>> = Once::new();

impl Running {
    fn start(&mut self) -> Result {
        suggestions::prepare(EXCHANGE_PAGES.get())?;
        if !self.worker {
            start_worker()?;
            self.worker = true;
        }
        if !self.ranker {
            settings::set_ranking(true)?;
            self.ranker = true;
        }
        Ok(())
    }

    /// A ranker that cannot be stopped, for want of memory, does no harm.
    fn stop_if_unused(&mut self) -> bool {
        let unused = !WANTED.load(Relaxed);
        if unused && self.ranker {
            self.ranker = settings::set_ranking(false).is_err();
        }
        unused
    }
}

pub(crate) fn init() -> Result {
    RUNNING.set(new_mutex!(Running::default(), "wbuddy_groups"))?;
    settings::add_observer(&WEAR)?;
    File::register(&FILES)
}

/// Takes a write to a group's `palloc.wear`.
pub fn set(write: &Write<'_>) -> Result<(), Refusal> {
    let mut running = RUNNING.get().ok_or(ENODEV)?.lock();
    // No other word can turn on a group while none is on.
    if trim(write.text) == b"on" {
        running.start()?;
    }
    let outcome = WEAR.store(write);
    running.stop_if_unused();
    outcome
}

/// Changes which nodes wear. Nothing is changed on failure.
pub(crate) fn set_nodes(nodes: &Set) -> Result {
    let running = RUNNING.get().ok_or(ENODEV)?.lock();
    let before = ranked::nodes();
    records::set_nodes(nodes);
    match running.ranker {
        true => settings::refresh_ranking().inspect_err(|_| records::set_nodes(&before)),
        false => Ok(()),
    }
}

/// Frees the trees and ends the counting if no group is on, and tells whether that is so.
pub(crate) fn stop_if_unused() -> bool {
    RUNNING
        .get()
        .map_or(true, |running| running.lock().stop_if_unused())
}

/// Whether a group is levelled, in any context.
#[inline]
pub(crate) fn is_on(group: GroupId) -> bool {
    WEAR.effective(group) == ON
}

/// The ids of the groups that are levelled.
pub(crate) fn levelled() -> Result<Table<GroupId>> {
    let all = settings::read(|settings| settings.subtree(GroupId::ROOT))??;
    Ok(Table::collect(all.iter().copied().filter(|&id| is_on(id)))?)
}
