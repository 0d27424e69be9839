// SPDX-License-Identifier: GPL-2.0-only
//! The debug kernel's aids to testing. A run on a kernel that lacks them has to say so, with
//! `SUITE_WITHOUT_AIDS`, and is then judged by pagemap and kpageflags alone.

use std::ops::RangeBounds;

use anyhow::{ensure, Context, Result};
use witness::Group;

use crate::DEBUGFS;

/// What the kernel keeps beside a zone's free lists.
#[derive(Clone, Copy, Debug)]
pub enum Kept {
    Indexes,
    Ledgers,
    WearTrees,
}

/// Whether the kernel is to have ours, and Linux's fault injection.
pub fn has_aids() -> bool {
    std::env::var_os("SUITE_WITHOUT_AIDS").is_none()
}

fn aids() -> Option<Group> {
    has_aids().then(|| Group::existing(DEBUGFS))
}

/// Has the kernel recount these from the free lists, and checks how many zones have them.
pub fn recount(kept: Kept, zones: impl RangeBounds<usize>) -> Result<()> {
    let Some(aids) = aids() else { return Ok(()) };
    let verdict = aids.get(["validate", "validate_fallback", "validate_wear"][kept as usize])?;
    let count = verdict.strip_prefix("ok ").with_context(|| format!("{kept:?}: {verdict}"))?;
    ensure!(zones.contains(&count.parse()?), "{count} zones have {kept:?}");
    Ok(())
}

/// The same for all three kinds.
pub fn recount_all(zones: impl RangeBounds<usize> + Clone) -> Result<()> {
    [Kept::Indexes, Kept::Ledgers, Kept::WearTrees]
        .into_iter()
        .try_for_each(|kept| recount(kept, zones.clone()))
}

/// Checks that `scenario`, which counts misplaced pages, finds none, and that it does find some once
/// the named hook is taken out of the kernel.
pub fn guarded_by(hook: &str, scenario: impl Fn() -> Result<usize>) -> Result<()> {
    let outside = scenario()?;
    ensure!(outside == 0, "{outside} pages are misplaced");
    let Some(aids) = aids() else { return Ok(()) };
    aids.set("omit_hook", hook)?;
    // Or Linux would hand out the pages that the first run has just freed.
    aids.set("control", "flush")?;
    let without = scenario();
    aids.set("omit_hook", "none")?;
    ensure!(without? > 0, "the test passes without the {hook} hook");
    Ok(())
}
