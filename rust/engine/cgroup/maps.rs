// SPDX-License-Identifier: GPL-2.0-only
//! Changes of the bank map and the cache map, which every group's settings have to fit.

use kernel::prelude::*;
use pagewright_core::hierarchy::{Conflict, Grants};
use pagewright_core::{
    share, AddressMap, Dimension, GroupId, Layout, LayoutError, Map, Pair, Shared, MAX_CLASS_BITS,
    MAX_TABLE_PAIRS,
};
use pagewright_sys::cgroup::Path;
use pagewright_sys::files::Refusal;
use pagewright_sys::machine::{CpusLocked, GEOMETRY};
use pagewright_sys::refuse;

use super::publish::Memory;
use super::settings::{explain, write, Settings, State};

/// Where the cache map came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CacheMap {
    /// The processor or the boot line. It gives up functions where the two maps would have too many.
    Default,
    Written,
}

/// Replaces a map. The default cache map gives up functions where the two would have too many.
pub fn set_map(dimension: Dimension, map: Map) -> Result<(), Refusal> {
    write(|cpus, state| {
        let default = (state.settings.default_cache_map).filter(|_| dimension == Dimension::Bin);
        let mut maps = state.settings.layout().maps().clone();
        if let Some(default) = default {
            maps[Dimension::Color] = default.into();
        }
        maps[dimension] = map.clone();
        let cache_map = default.map_or(CacheMap::Written, |_| CacheMap::Default);
        set_both(state, cpus, &maps, cache_map)?;
        state.settings.default_cache_map = default;
        Ok(())
    })
}

/// Sets the cache map that holds until one is written.
pub fn set_default_cache_map(map: AddressMap) -> Result<(), Refusal> {
    write(|cpus, state| {
        let maps = Pair([
            state.settings.layout().maps()[Dimension::Bin].clone(),
            map.into(),
        ]);
        set_both(state, cpus, &maps, CacheMap::Default)?;
        state.settings.default_cache_map = Some(map);
        Ok(())
    })
}

fn set_both(
    state: &mut State,
    cpus: CpusLocked<'_>,
    maps: &Pair<Map>,
    cache_map: CacheMap,
) -> Result<(), Refusal> {
    let (layout, settings) = (lay_out(maps, cache_map)?, &state.settings);
    if layout.maps() == settings.layout().maps() {
        return Ok(());
    }
    check_range(settings, &layout)?;
    let memory = Memory::survey(layout, settings.memory.incoming)?;
    let grants = (memory.resolve(&settings.hierarchy))
        .map_err(|conflict| explain(conflict, GroupId::ROOT, EBUSY))?;
    let starved =
        |grants: &Grants, id: GroupId| grants[id].as_ref().is_some_and(|grant| grant.starved);
    let newly_starved = |&id: &GroupId| starved(&grants, id) && !starved(&settings.grants, id);
    if let Some(id) = settings.hierarchy.ids().find(newly_starved) {
        return Err(explain(Conflict::NothingLeft(id), GroupId::ROOT, EBUSY));
    }
    Ok(state.commit_memory(cpus, memory, grants)?)
}

// Several of these steps have large frames, and whatever allocates may go on to reclaim. So they are
// kept out of line, and off the stack while the next one runs.

/// Refuses a layout if a group has asked for what it does not have.
#[inline(never)]
fn check_range(settings: &Settings, layout: &Layout) -> Result<(), Refusal> {
    let all = Pair::build(|d| layout.named(d));
    for id in settings.hierarchy.ids() {
        let config = settings.config(id)?;
        let mut asked = config.frames;
        asked[Dimension::Color] = asked[Dimension::Color] | config.restricted | config.open;
        for d in Dimension::BOTH {
            if let Some(value) = (asked[d] - all[d]).iter().next() {
                let (path, all) = (Path(id), all[d]);
                return Err(refuse!(
                    EBUSY,
                    "cgroup {path} uses {d} {value}, and this map gives {all}"
                ));
            }
        }
    }
    Ok(())
}

#[inline(never)]
pub(super) fn lay_out(maps: &Pair<Map>, cache_map: CacheMap) -> Result<Shared<Layout>, Refusal> {
    let mut maps = maps.clone();
    loop {
        match (
            Layout::new(maps.clone(), GEOMETRY),
            maps[Dimension::Color].linear().without_last(),
        ) {
            (Ok(layout), _) => return Ok(share(layout)?),
            (Err(LayoutError::OutOfMemory), _) => return Err(ENOMEM.into()),
            (Err(_), Some(fewer)) if cache_map == CacheMap::Default => {
                maps[Dimension::Color] = fewer.into()
            }
            (Err(LayoutError::TooManyPairs(count)), _) => {
                let what = "pairs of a bin and a colour, and with a table the limit is";
                return Err(refuse!(
                    E2BIG,
                    "the two maps give {count} {what} {MAX_TABLE_PAIRS}"
                ));
            }
            (Err(LayoutError::TooManyFunctions(count)), _) => {
                let what = "independent functions together, and the limit is";
                return Err(refuse!(
                    E2BIG,
                    "the two maps have {count} {what} {MAX_CLASS_BITS}"
                ));
            }
        }
    }
}
