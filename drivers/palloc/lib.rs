// SPDX-License-Identifier: GPL-2.0-only
//! Private DRAM banks, after Yun et al., "PALLOC: DRAM Bank-Aware Memory Allocator for Performance
//! Isolation on Multicore Platforms" (RTAS 2014).

#![deny(unsafe_code)]

mod legacy;

use kernel::prelude::*;
use pagewright::cgroup::files::{
    show, show_count, show_map, store_list, store_map, take_boot_parameters,
};
use pagewright_core::Dimension::Bin;
use pagewright_sys::files::{File, Place, Show};

module! {
    type: Palloc,
    name: "palloc",
    description: "DRAM bank bins",
    license: "GPL v2",
}

const SHOW_BANK_MAP: Show = |_, out| show_map(out, Bin);

static FILES: [File; 4] = [
    File::new(Place::Sysfs, c"bank_map")
        .show(SHOW_BANK_MAP)
        .store(|write| store_map(write.text, Bin))
        .in_parts(SHOW_BANK_MAP),
    File::new(Place::Sysfs, c"nr_bins").show(|_, out| show_count(out, Bin)),
    File::new(Place::ChildGroups, c"bins")
        .show(|id, out| show(out, |settings| Ok(settings.config(id)?.frames[Bin])))
        .store(|write| store_list(write, Bin, |config| &mut config.frames[Bin])),
    File::new(Place::Groups, c"bins.effective")
        .show(|id, out| show(out, |settings| Ok(settings.grant(id)?.effective[Bin]))),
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
