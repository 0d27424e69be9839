// SPDX-License-Identifier: GPL-2.0-only
//! Private DRAM banks, after Yun et al., "PALLOC: DRAM Bank-Aware Memory Allocator for Performance
//! Isolation on Multicore Platforms" (RTAS 2014).

#![deny(unsafe_code)]

mod legacy;

use kernel::prelude::*;
use pagewright::cgroup::files::{show, store_list, take_boot_parameters};
use pagewright::cgroup::map_files::{show_count, show_map, show_whole, store_map};
use pagewright_core::Dimension::Bin;
use pagewright_sys::files::{File, Place, Show};

module! {
    type: Palloc,
    name: "palloc",
    description: "DRAM bank bins",
    license: "GPL v2",
}

const SHOW_WHOLE: Show = |_, out| show_whole(out, Bin);

static FILES: [File; 5] = [
    File::new(Place::Sysfs, c"bank_map")
        .show(|_, out| show_map(out, Bin))
        .store(|write| store_map(write.text, Bin))
        .in_parts(SHOW_WHOLE),
    File::new(Place::Sysfs, c"bank_table").show(SHOW_WHOLE),
    File::new(Place::Sysfs, c"nr_bins").show(|_, out| show_count(out, Bin)),
    File::new(Place::ChildGroups, c"bins")
        .show(|id, out| show(out, |settings| Ok(settings.config(id)?.frames[Bin])))
        .store(|write| store_list(write, Bin, |config| &mut config.frames[Bin])),
    File::new(Place::Groups, c"bins.effective")
        .show(|id, out| show(out, |settings| settings.effective(id, Bin))),
];

struct Palloc;

impl kernel::Module for Palloc {
    fn init(_: &'static ThisModule) -> Result<Self> {
        let names = [c"bank_map", c"palloc.bank_map"];
        take_boot_parameters(&names, |text| store_map(text, Bin));
        File::register(&FILES)?;
        legacy::register()?;
        Ok(Palloc)
    }
}
