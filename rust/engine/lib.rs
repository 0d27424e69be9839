// SPDX-License-Identifier: GPL-2.0-only
//! What the policies share: groups, their placements, and the upkeep of the guarantee.
//!
//! Each module uses only those that come after it here.
//!
//! | Module | Job |
//! |---|---|
//! | `hooks` | Takes Linux's calls |
//! | `alloc` | Serves one allocation |
//! | `reclaim` | Makes room when a group's frames are full |
//! | `idle_cache` | Lets an allocation drop a little cache by itself |
//! | [`migrate`] | Keeps a page in place when it moves, and moves pages into place |
//! | [`cgroup`] | The settings, their files, and putting them into force |
//! | `withheld` | Hides exclusive groups' frames from the rest of Linux |
//! | [`indexes`], [`ranker`], [`mirror`], [`coverage`] | What is kept beside the free lists, and by whom |
//! | [`owner`], [`group`], [`preference`], [`per_group`], `common_zones`, `reclaim_state`, `deadline` | What an allocation can read without a lock |
//!
//! Lock order: `cpus_read_lock`, the [`cgroup::settings`] mutex, `zone->lock`. Under `cgroup_mutex`
//! the settings mutex is only tried. Allocation and reclaim never take it; they read what it has
//! published with RCU.

#![deny(unsafe_code)]

mod alloc;
pub mod cgroup;
mod common_zones;
pub mod coverage;
mod deadline;
mod fault_inject;
pub mod group;
mod hooks;
mod idle_cache;
pub mod indexes;
pub mod migrate;
pub mod mirror;
pub mod owner;
pub mod per_group;
pub mod pollution;
pub mod preference;
pub mod ranker;
mod reclaim;
mod reclaim_state;
mod withheld;

use kernel::prelude::*;

module! {
    type: Pagewright,
    name: "pagewright",
    description: "Chooses which physical pages a cgroup gets",
    license: "GPL v2",
}

struct Pagewright;

impl kernel::Module for Pagewright {
    fn init(_: &'static ThisModule) -> Result<Self> {
        indexes::INDEXES.register()?;
        cgroup::settings::init()?;
        cgroup::files::register()?;
        migrate::on_request::register()?;
        fault_inject::register()?;
        Ok(Pagewright)
    }
}
