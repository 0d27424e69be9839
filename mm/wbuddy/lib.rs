// SPDX-License-Identifier: GPL-2.0-only
//! Wear levelling, after Seo and Shin, "W-Buddy: Wear-Out-Aware Memory Allocator for SCRAM-based
//! Low Power Mobile Systems".
//!
//! The [`records`] count the writes to each frame, and the [`trees`] hand out the least-worn free
//! ones. A worker samples dirty bits and then exchanges hot and cold data, a `round` at a time.
//!
//! Lock order: the [`groups`] mutex or the `round` mutex, then the engine's locks.

#![deny(unsafe_code)]

mod exchange;
mod files;
pub mod groups;
pub mod knobs;
pub mod logic;
pub mod records;
mod round;
mod sampler;
mod stat;
mod suggestions;
#[allow(unsafe_code)]
pub mod sys;
pub mod trees;

use kernel::prelude::*;
use pagewright::ranker::{self, Ranker, Role, Subject};
use pagewright_core::pick::{Choice, Search};
use pagewright_core::{GroupId, Layout, Order, Pfn, PfnRange, Shared};
use pagewright_sys::machine::CpusLocked;
use pagewright_sys::zone::ZoneLock;

use sys::WearHooks;

module! {
    type: Wbuddy,
    name: "wbuddy",
    description: "Wear levelling",
    license: "GPL v2",
}

/// The pages that are chosen under one hold of a zone's lock.
const LOOKAHEAD: usize = 128;

struct Wbuddy;

impl kernel::Module for Wbuddy {
    fn init(_: &'static ThisModule) -> Result<Self> {
        trees::TREES.register()?;
        ranker::register(&Wbuddy)?;
        round::init()?;
        groups::init()?;
        files::register()?;
        Ok(Wbuddy)
    }
}

impl Ranker for Wbuddy {
    fn follow(&self, cpus: CpusLocked<'_>, layout: Option<&Shared<Layout>>) -> Result {
        trees::rebuild(cpus, layout).inspect(|()| sys::set_counting(cpus, layout.is_some()))
    }

    #[inline(always)]
    fn role(&self, subject: Subject) -> Role {
        let levelled = match subject {
            Subject::Moving(_) if exchange::aim().is_some() => return Role::Decide,
            Subject::User(group) | Subject::Moving(group) => groups::is_on(group.id()),
            Subject::Kernel(group) => {
                groups::is_on(GroupId::ROOT)
                    && group.map_or(true, |group| groups::is_on(group.id()))
            }
        };
        if levelled {
            Role::Prefer
        } else {
            Role::Ignore
        }
    }

    fn pick(
        &self,
        zone: &ZoneLock<'_>,
        search: &Search<'_>,
        moving: Option<Pfn>,
    ) -> Option<Choice> {
        match moving.and_then(|from| Some((from, exchange::aim()?))) {
            Some((from, aim)) => exchange::target(zone, search, from, aim),
            None => Some(trees::least_worn(zone, search, knobs::SLACK.get())?.0),
        }
    }

    /// Without slack every page is to get the very best frame.
    fn lookahead(&self) -> usize {
        if knobs::SLACK.get() == trees::NO_SLACK {
            1
        } else {
            LOOKAHEAD
        }
    }

    fn pick_ahead(
        &self,
        zone: &ZoneLock<'_>,
        search: &Search<'_>,
        longest: Order,
    ) -> Option<(Choice, Order)> {
        trees::least_worn_run(zone, search, knobs::SLACK.get(), longest)
    }

    fn allocated(&self, frames: PfnRange) {
        records::count_allocation(frames);
    }

    fn moved(&self, from: PfnRange, to: Pfn) {
        records::count_move(from, to, exchange::aim() == Some(exchange::Aim::Young));
    }

    /// A collapse would copy a huge page, only for the exchange to split it again.
    fn may_collapse(&self, pfn: Pfn) -> bool {
        !records::frame(pfn).is_some_and(|frame| frame.is_restless())
    }
}

sys::export_hooks!(Wbuddy);

impl WearHooks for Wbuddy {
    fn work() {
        round::work();
    }

    fn record(pfn: Pfn, writes: u32) -> bool {
        sampler::record(pfn, writes)
    }

    fn copied(group: GroupId, frames: PfnRange) {
        sampler::copied(group, frames);
    }

    fn dirtied(frames: PfnRange) {
        sampler::dirtied(frames);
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
