// SPDX-License-Identifier: GPL-2.0-only
//! One pass of a placement's worker. All of it sleeps.

use core::sync::atomic::Ordering::Relaxed;

use kernel::prelude::*;
use pagewright_core::reclaim::Level;
use pagewright_core::{Dimension, GroupId};
use pagewright_sys::cgroup::Path;
use pagewright_sys::machine::now_ms;
use pagewright_sys::refuse;

use super::frames::FrameSet;
use super::refill::Refill;
use super::{blocks, victim};
use crate::group::Group;
use crate::reclaim_state::Pass;

/// After a pass that ran out of pages, the worker rests so many times as long as that took, unless
/// somebody waits for it.
const REST_FACTOR: u64 = 10;
const LEAST_REST_MS: u64 = 100;
/// For so long, what a pass has found out is believed.
const FINDING_MS: u64 = 1000;
/// After so many passes in a row that freed next to nothing, the group is thrashing.
const STRIKES: u32 = 32;

pub(crate) fn run(id: GroupId) {
    let Some(group) = Group::get(id) else { return };
    let (pass, demand, zones) = group.reclaim_state().begin();
    let Some(frames) = FrameSet::of(group, zones).filter(|frames| frames.group.id() == id) else {
        return;
    };
    if demand.report() {
        report_conflict(&frames);
    }
    if let Some(limit) = demand.pages().filter(|_| frames.capacity > 0) {
        let (began, mut refill) = (now_ms(), Refill::new(&frames, limit));
        let has_enough = refill.run();
        if refill.freed >= frames.marks.batch {
            frames.state().strikes.store(0, Relaxed);
        }
        if !has_enough {
            let rest = (now_ms() - began) * REST_FACTOR;
            frames.state().resting.set(rest.max(LEAST_REST_MS));
            give_up(&frames, pass, limit, refill.freed);
        }
    }
    if let Some(order) = demand.blocks() {
        blocks::clear(&frames, order);
        frames.state().finish_blocks(pass);
    }
}

/// Tells the waiters that a pass has run out of pages.
#[inline(never)]
fn give_up(frames: &FrameSet, pass: Pass, limit: Level, freed: usize) {
    let state = frames.state();
    if freed < frames.marks.batch {
        state.dry.set(FINDING_MS);
    }
    if limit == Level::Slab {
        let survey = victim::survey(frames);
        state.set_filler(survey.filler);
        state.grant_credit(survey.owed, FINDING_MS);
        if (1..frames.marks.batch).contains(&freed)
            && state.strikes.fetch_add(1, Relaxed) >= STRIKES
        {
            state.thrashing.set(FINDING_MS);
        }
    }
    // Whoever needs what this has freed comes back for another pass.
    if freed == 0 {
        state.give_up(pass, &frames.zones, limit);
    }
}

#[inline(never)]
fn report_conflict(frames: &FrameSet) {
    let (wanted, nodes) = (frames.placement.frames(), frames.zones);
    let (bins, colors) = (wanted[Dimension::Bin], wanted[Dimension::Color]);
    let cause = refuse!(
        ENOSPC,
        "bins {bins} and colours {colors} have no memory on nodes {nodes}, to which a cpuset or a memory policy confines it"
    );
    cause.record(format_args!("cgroup {}", Path(frames.group.id())));
    let path = Path(frames.group.id());
    pr_warn!("cgroup {}\n", format_args!("{path}: {cause}"));
}
