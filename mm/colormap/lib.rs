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
mod timer;

use kernel::prelude::*;
use pagewright::cgroup::files::{show, store_list, take_boot_parameters};
use pagewright::cgroup::map_files::{parse_functions, show_count, show_map, show_whole, store_map};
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

const SHOW_WHOLE: Show = |_, out| show_whole(out, Color);

static FILES: [File; 9] = [
    File::new(Place::Sysfs, c"cache_map")
        .show(|_, out| show_map(out, Color))
        .store(|write| store_map(write.text, Color))
        .in_parts(SHOW_WHOLE),
    File::new(Place::Sysfs, c"cache_table").show(SHOW_WHOLE),
    File::new(Place::Sysfs, c"nr_colors").show(|_, out| show_count(out, Color)),
    File::new(Place::ChildGroups, c"colors")
        .show(|id, out| show(out, |settings| Ok(settings.config(id)?.frames[Color])))
        .store(|write| store_list(write, Color, |config| &mut config.frames[Color])),
    File::new(Place::Groups, c"colors.effective")
        .show(|id, out| show(out, |settings| settings.effective(id, Color))),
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

/// The set-index bits above the page, where the processor vouches for them. A hypervisor moves frames
/// about as it likes, and only Intel's processors say whether they hash an address to find its set.
fn map_of_cache(cache: sys::Cache) -> Option<AddressMap> {
    let is_plain = cache.way_bytes.is_power_of_two() && !cache.is_hashed && !cache.is_virtual;
    let end = is_plain.then(|| cache.way_bytes.ilog2() as usize)?;
    let functions = (GEOMETRY.page_shift..end)
        .take(MAX_FUNCTIONS)
        .map(|bit| 1 << bit);
    AddressMap::reduce(functions, Offset::default(), GEOMETRY).ok()
}

struct Colormap;

impl kernel::Module for Colormap {
    fn init(_: &'static ThisModule) -> Result<Self> {
        map_of_cache(sys::last_level_cache()).map_or(Ok(()), maps::set_default_cache_map)?;
        let set_default = |text: &[u8]| maps::set_default_cache_map(parse_functions(text)?);
        take_boot_parameters(&[c"palloc.default_cache_map"], set_default);
        let names = [c"cache_map", c"palloc.cache_map", c"colormap.cache_map"];
        take_boot_parameters(&names, |text| store_map(text, Color));
        shelter::init()?;
        File::register(&FILES)?;
        sys::add_timer_file()?;
        Ok(Colormap)
    }
}
