// SPDX-License-Identifier: GPL-2.0-only
//! Cache colours and restricted mappings, the kernel half of Guo et al., "NightWatch: Integrating
//! Lightweight and Transparent Cache Pollution Control into Dynamic Memory Allocation Systems"
//! (USENIX ATC 2015).

#![deny(unsafe_code)]

mod calls;
mod mappings;
mod shelter;
#[allow(unsafe_code)]
mod sys;

use kernel::prelude::*;
use pagewright::cgroup::files::{
    show, show_count, show_map, store_list, store_map, take_boot_parameters,
};
use pagewright::cgroup::maps;
use pagewright_core::Dimension::Color;
use pagewright_core::{AddressMap, Offset, MAX_FUNCTIONS};
use pagewright_sys::files::{File, Place, Show};
use pagewright_sys::machine::GEOMETRY;

module! {
    type: Colormap,
    name: "colormap",
    description: "Cache colours and restricted mappings",
    license: "GPL v2",
}

const SHOW_CACHE_MAP: Show = |_, out| show_map(out, Color);

static FILES: [File; 8] = [
    File::new(Place::Sysfs, c"cache_map")
        .show(SHOW_CACHE_MAP)
        .store(|write| store_map(write.text, Color))
        .in_parts(SHOW_CACHE_MAP),
    File::new(Place::Sysfs, c"nr_colors").show(|_, out| show_count(out, Color)),
    File::new(Place::ChildGroups, c"colors")
        .show(|id, out| show(out, |settings| Ok(settings.config(id)?.frames[Color])))
        .store(|write| store_list(write, Color, |config| &mut config.frames[Color])),
    File::new(Place::Groups, c"colors.effective")
        .show(|id, out| show(out, |settings| Ok(settings.grant(id)?.effective[Color]))),
    File::new(Place::Groups, c"colors.restricted")
        .show(|id, out| show(out, |settings| Ok(settings.grant(id)?.restricted)))
        .store(|write| store_list(write, Color, |config| &mut config.restricted)),
    File::new(Place::Groups, c"colors.restricted.written")
        .show(|id, out| show(out, |settings| Ok(settings.config(id)?.restricted))),
    File::new(Place::Groups, c"colors.open")
        .show(|id, out| show(out, |settings| Ok(settings.config(id)?.open)))
        .store(|write| store_list(write, Color, |config| &mut config.open)),
    File::new(Place::Groups, c"colors.open.effective")
        .show(|id, out| show(out, |settings| Ok(settings.grant(id)?.open))),
];

/// The set-index bits above the page, if the cache has a power of two of sets.
fn map_of_cache(way_bytes: usize) -> Option<AddressMap> {
    let end = way_bytes
        .is_power_of_two()
        .then(|| way_bytes.ilog2() as usize)?;
    let functions = (GEOMETRY.page_shift..end)
        .take(MAX_FUNCTIONS)
        .map(|bit| 1 << bit);
    AddressMap::reduce(functions, Offset::default(), GEOMETRY).ok()
}

struct Colormap;

impl kernel::Module for Colormap {
    fn init(_: &'static ThisModule) -> Result<Self> {
        map_of_cache(sys::cache_way_bytes()).map_or(Ok(()), maps::set_default_cache_map)?;
        let names = [c"cache_map", c"palloc.cache_map", c"colormap.cache_map"];
        take_boot_parameters(&names, |text| store_map(text, Color));
        shelter::init()?;
        File::register(&FILES)?;
        Ok(Colormap)
    }
}
