// SPDX-License-Identifier: GPL-2.0-only
//! `palloc.fallback`: which pageblock the kernel takes when it outgrows its own.
//!
//! Lock order: the engine's settings mutex, `zone->lock`. The worker takes only the second.

#![deny(unsafe_code)]

mod census;
pub mod hooks;
pub mod logic;
pub mod stat;
#[allow(unsafe_code)]
pub mod sys;
pub mod worker;
pub mod zones;

use kernel::prelude::*;
use pagewright::cgroup::{files::take_boot_parameters, settings};
use pagewright_core::GroupId;
use pagewright_sys::files::{File, Place, Write};

use hooks::POLICY;

module! {
    type: Fallback,
    name: "fallback",
    description: "Keeps the kernel's pages in few pageblocks",
    license: "GPL v2",
}

static FILES: [File; 2] = [
    File::new(Place::Groups, c"fallback")
        .show(|group, out| POLICY.show(group, out))
        .store(|write| POLICY.store(write)),
    File::new(Place::Groups, c"fallback.effective")
        .show(|group, out| POLICY.show_effective(group, out)),
];

static DEBUG_FILES: [File; 1] = [
    File::new(Place::Debugfs, c"validate_fallback").show(|_, out| match zones::validate() {
        Ok(zones) => Ok(writeln!(out, "ok {zones}")?),
        Err(pfn) => Ok(writeln!(out, "the pageblock at frame {pfn} is miscounted")?),
    }),
];

struct Fallback;

impl kernel::Module for Fallback {
    fn init(_: &'static ThisModule) -> Result<Self> {
        sys::start_worker()?;
        zones::ZONES.register()?;
        settings::add_observer(&POLICY)?;
        settings::add_observer(&stat::COUNTS)?;
        settings::add_observer(&zones::MemoryObserver)?;
        File::register(&FILES)?;
        File::register(if cfg!(CONFIG_DEBUG_VM) {
            &DEBUG_FILES
        } else {
            &[]
        })?;
        take_boot_parameters(&[c"palloc.fallback"], |word| {
            POLICY.store(&Write::by_kernel(GroupId::ROOT, word))
        });
        Ok(Fallback)
    }
}
