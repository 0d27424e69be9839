// SPDX-License-Identifier: GPL-2.0-only
//! Keeps this thread on one processor, as each has an L2 of its own.

use std::path::Path;

use anyhow::{Context, Result};
use rustix::thread::{sched_getaffinity, sched_getcpu, sched_setaffinity, CpuSet};

use crate::geometry::Geometry;

/// The thread may move again when this is dropped.
pub struct Pinned {
    before: CpuSet,
    pub geometry: Geometry,
}

impl Pinned {
    /// Stays where the scheduler has put the thread.
    pub fn here() -> Result<Pinned> {
        let (cpu, mut only) = (sched_getcpu(), CpuSet::new());
        let folder = format!("/sys/devices/system/cpu/cpu{cpu}/cache");
        let geometry = Geometry::from_sysfs(Path::new(&folder), rustix::param::page_size())?;
        let before = sched_getaffinity(None).context("cannot read this thread's affinity")?;
        only.set(cpu);
        sched_setaffinity(None, &only).with_context(|| format!("cannot stay on CPU {cpu}"))?;
        Ok(Pinned { before, geometry })
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        // It fails only if all those processors have gone, and then Linux has chosen others.
        let _ = sched_setaffinity(None, &self.before);
    }
}
