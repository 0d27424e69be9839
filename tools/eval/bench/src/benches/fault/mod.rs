// SPDX-License-Identifier: GPL-2.0-only
//! What placement costs on a machine whose page cache is full, in guest instructions.
//!
//! `PARTS` chooses among the three parts.

mod locks;
mod pages;
mod programs;
mod setting;

use anyhow::{bail, Result};
use serde_json::Value;

use crate::harness::{chosen, Bench, Harness, Report};
use crate::measure::fill_page_cache;
use setting::Setting;

pub const BENCH: Bench = Bench {
    name: "fault",
    about: "instructions to fault a page in and free it, real programs, and the zone's lock",
    host,
    guest,
};

const METHOD: &str = "Guest instructions of the whole machine, in a fresh 1 GiB guest with default \
    sysctls whose page cache the root has then filled. Pages: a mapping is touched and unmapped six \
    times on one CPU (--icount), and each 4 KiB has its share of munmap and of the kernel's threads. \
    Programs: THP is off, and the figure is that of the second and third run. Locks: each CPU \
    touches and unmaps its share of 128 MiB four times, under a QEMU plugin.";

/// The options of each guest.
const MACHINE: [&str; 4] = ["--memory", "1G", "--disk", "64M"];

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    for part in chosen("PARTS", &["pages", "programs", "locks"])? {
        match part {
            "pages" => pages::host(harness, &mut report),
            "programs" => programs::host(harness, &mut report),
            _ => locks::host(harness, &mut report),
        }?;
    }
    Ok(report)
}

fn guest(arguments: &[String]) -> Result<Value> {
    let [part, setting, rest @ ..] = arguments else { bail!("expected a part and a setting") };
    let setting = Setting::named(setting)?;
    let group = setting.apply()?;
    let _cache = fill_page_cache()?;
    if setting.is_inside() {
        group.enter()?;
    }
    // The guest ends with this process.
    std::mem::forget(group);
    match part.as_str() {
        "pages" => pages::guest(setting, rest),
        "programs" => programs::guest(),
        _ => locks::guest(setting),
    }
}
