// SPDX-License-Identifier: GPL-2.0-only
//! Wear levelling, after Seo and Shin, "W-Buddy: Wear-Out-Aware Memory Allocator for SCRAM-based
//! Low Power Mobile Systems".
//!
//! The [`ledger`] counts the writes to each frame, and the [`trees`] hand out the least-worn free
//! ones. A worker samples dirty bits and then exchanges hot and cold data, a [`round`] at a time.
//!
//! Lock order: the [`groups`] mutex or the [`round`] mutex, then the engine's locks.

#![deny(unsafe_code)]

mod exchange;
pub mod files;
pub mod groups;
pub mod ledger;
mod round;
mod sampler;
pub mod trees;

use core::ops::Range;

use kernel::prelude::*;
use pagewright::ranking::{self, Ask, Ranker, Role, Subject};
use pagewright_core::hierarchy::ROOT;
use pagewright_core::pick::Choice;
use pagewright_core::{Kind, Layout, Pfn, Shared};
use pagewright_sys::wbuddy::WearHooks;
use pagewright_sys::zone::ZoneLock;

module! {
    type: Wbuddy,
    name: "wbuddy",
    description: "Wear levelling",
    license: "GPL v2",
}

struct Wbuddy;

impl kernel::Module for Wbuddy {
    fn init(_: &'static ThisModule) -> Result<Self> {
        ranking::register(&Wbuddy)?;
        round::init()?;
        groups::init()?;
        files::register()?;
        Ok(Wbuddy)
    }
}

impl Ranker for Wbuddy {
    fn follow(&self, layout: Option<&Shared<Layout>>, has_memory: &dyn Fn(Pfn) -> bool) -> Result {
        trees::rebuild(layout, has_memory)
    }

    fn block_changed(&self, zone: &ZoneLock<'_>, kind: Kind, order: usize, pfn: Pfn, free: bool) {
        trees::mark(zone, kind, order, pfn, free);
    }

    fn role(&self, subject: Subject) -> Role {
        let levelled = match subject {
            Subject::Moving(_) if exchange::aim().is_some() => return Role::Decide,
            Subject::User(group) | Subject::Moving(group) => groups::is_on(group.id()),
            Subject::Kernel(group) => {
                groups::is_on(ROOT) && group.map_or(true, |group| groups::is_on(group.id()))
            }
        };
        if levelled {
            Role::Prefer
        } else {
            Role::Ignore
        }
    }

    fn pick(&self, zone: &ZoneLock<'_>, ask: &Ask<'_>) -> Option<Choice> {
        match ask.moving.and_then(|from| Some((from, exchange::aim()?))) {
            Some((from, aim)) => exchange::target(zone, ask, from, aim),
            None => Some(trees::least_worn(zone, ask, files::SLACK.get())?.0),
        }
    }

    fn allocated(&self, frames: Range<Pfn>) {
        ledger::count_allocation(frames);
    }

    fn moved(&self, from: Range<Pfn>, to: Pfn) {
        ledger::count_move(from, to, exchange::aim() == Some(exchange::Aim::Young));
    }

    /// A collapse would copy a huge page, only for the exchange to split it again.
    fn may_collapse(&self, pfn: Pfn) -> bool {
        !ledger::frame(pfn).is_some_and(|frame| frame.is_restless())
    }
}

pagewright_sys::export_wear_hooks!(Wbuddy);

impl WearHooks for Wbuddy {
    fn work() {
        round::work();
    }

    fn record(pfn: Pfn, writes: u32) -> bool {
        sampler::record(pfn, writes)
    }

    fn copied(group: usize, frames: Range<Pfn>) {
        sampler::copied(group, frames);
    }

    fn read_counts(offset: u64, bytes: &mut [u8]) -> Result<usize> {
        files::read_counts(offset, bytes)
    }

    fn write_counts(offset: u64, bytes: &[u8]) -> Result {
        files::write_counts(offset, bytes).map_err(|refusal| {
            refusal.record(format_args!("wear/counts"));
            refusal.error()
        })
    }
}
