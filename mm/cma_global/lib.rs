// SPDX-License-Identifier: GPL-2.0-only
//! Contiguous buffers that span CMA areas: the kernel half of Zhang, Lu and Zhang, "CLMalloc:
//! Contiguous memory management mechanism for large-scale CPU-accelerator hybrid architectures".
//!
//! The pool's mutex and the quota's are leaves, and neither is held while pages are moved or zeroed.

#![deny(unsafe_code)]

mod heap;
pub mod logic;
mod outlets;
mod pool;
mod quota;
mod report;
#[allow(unsafe_code)]
pub mod sys;

use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;

use pagewright_sys::files::{File, Place};

use sys::areas::{areas, complaint};

module! {
    type: CmaGlobal,
    name: "cma_global",
    description: "Contiguous memory across CMA areas",
    license: "GPL v2",
}

static FILES: [File; 5] = [
    File::new(Place::Sysfs, c"cma_mode").show(|_, out| Ok(writeln!(out, "{}", report::mode())?)),
    File::new(Place::Sysfs, c"cma_stat").show(report::show_stat),
    File::new(Place::Sysfs, c"cma_areas").show(report::show_areas),
    File::new(Place::ChildGroups, c"cma.max")
        .show(quota::show_max)
        .store(quota::store_max),
    File::new(Place::Groups, c"cma.current").show(quota::show_current),
];

struct CmaGlobal;

impl kernel::Module for CmaGlobal {
    fn init(_: &'static ThisModule) -> Result<Self> {
        if let Some((name, cause)) = complaint().and_then(|text| text.split_once(": ")) {
            outlets::complain(name, cause);
        }
        pool::init()?;
        quota::init()?;
        File::register(&FILES)?;
        for (i, area) in areas().enumerate() {
            let (size, base) = ((area.len() << PAGE_SHIFT) >> 20, area.start.0 << PAGE_SHIFT);
            pr_info!(
                "area {}: {} MiB at {:#x}, {} mode\n",
                i,
                size,
                base,
                report::mode()
            );
        }
        if areas().next().is_some() {
            outlets::open()?;
        }
        Ok(CmaGlobal)
    }
}
