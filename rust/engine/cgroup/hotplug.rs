// SPDX-License-Identifier: GPL-2.0-only
//! Keeps the settings in force while memory comes and goes.

use kernel::prelude::*;
use pagewright_core::hierarchy::Conflict;
use pagewright_core::{GroupId, PfnRange, Table};
use pagewright_sys::hooks::{Hotplug, Step};
use pagewright_sys::machine::{CpusLocked, GEOMETRY};
use pagewright_sys::zone::{LockableZone, Zone};

use super::maps::{lay_out, CacheMap};
use super::observer::observers;
use super::publish::Memory;
use super::settings::{explain, with_state, State};
use crate::coverage;

/// Follows memory hotplug. Memory that cannot be indexed does not come online.
pub(crate) fn follow_memory(
    cpus: CpusLocked<'_>,
    Hotplug { step, zone, frames }: Hotplug,
) -> Result {
    let follow = |zone| with_state(|state| follow(cpus, state, step, zone, frames)).ok();
    Zone::with_id(zone).and_then(follow).unwrap_or(Ok(()))
}

fn follow(
    cpus: CpusLocked<'_>,
    state: &mut State,
    step: Step,
    zone: LockableZone,
    frames: PfnRange,
) -> Result {
    // With memmap_on_memory a block's own pages start inside a window.
    let frames = frames
        .start
        .align_down(GEOMETRY.max_order)
        .until(frames.end);
    let online = step == Step::Coming;
    state.settings.memory.incoming = if online { frames } else { PfnRange::EMPTY };
    if step == Step::Gone && zone.pages().managed == 0 {
        coverage::forget(zone.id());
    }
    match step {
        Step::Came => {
            observers().for_each(|observer| observer.memory_came(zone, frames));
            Ok(())
        }
        Step::Leaving => coverage::keep(zone.id(), frames),
        Step::Coming if !coverage::has_room(zone, frames) => {
            coverage::grow(zone.id(), frames, || {
                observers().try_for_each(|observer| observer.coverage_grew(cpus))?;
                survey_again(state, cpus)
            })
        }
        _ if state.settings.memory.is_changed_by(frames, online)? => survey_again(state, cpus),
        _ => state.published.set_online(cpus, zone, frames, online),
    }
}

/// Lays the maps over all memory again, which rebuilds every placement and index.
fn survey_again(state: &mut State, cpus: CpusLocked<'_>) -> Result {
    let layout = lay_out(state.settings.layout().maps(), CacheMap::Written)?;
    let memory = Memory::survey(layout, state.settings.memory.incoming)?;
    let grants = match memory.resolve(&state.settings.hierarchy) {
        Ok(grants) => grants,
        Err(Conflict::OutOfMemory) => return Err(ENOMEM),
        Err(conflict) => {
            let cause = explain(conflict, GroupId::ROOT, ENOSPC);
            pr_warn!("after memory hotplug: {}\n", format_args!("{cause}"));
            // The grants stay as they were, and the indexes still have to cover what is new.
            state.is_behind = true;
            Table::collect(state.settings.grants.iter().copied())?
        }
    };
    state.commit_memory(cpus, memory, grants)
}
