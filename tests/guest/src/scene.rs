// SPDX-License-Identifier: GPL-2.0-only
//! Groups with processes and pages in them.

use std::io::{self, Read, Write};
use std::ops::Deref;

use anyhow::{Context, Result};
use witness::{frames_of, machine, Child, Group, Map, Mapping};

use crate::{recount, Kept};

/// THP on, a bank map, and the group `/test` with some of its bins.
pub struct Scene {
    pub map: Map,
    pub bins: Vec<usize>,
    group: Group,
}

impl Scene {
    pub fn new(map: Map, bins: &[usize]) -> Result<Scene> {
        crate::enable_thp()?;
        machine().set("bank_map", &map.text())?;
        let list = bins.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        Ok(Scene {
            map,
            bins: bins.to_vec(),
            group: Group::root().child("test", &[("palloc.bins", &list)])?,
        })
    }

    /// The paper's map, and bins 0 to 3.
    pub fn paper() -> Result<Scene> {
        Scene::new(Map::PAPER, &[0, 1, 2, 3])
    }

    /// How many of `frames`, which must not be empty, lie outside the bins.
    pub fn outside(&self, frames: &[u64]) -> usize {
        assert!(!frames.is_empty(), "there are no pages to judge");
        self.map.outside(frames, &self.bins)
    }
}

impl Deref for Scene {
    type Target = Group;

    fn deref(&self) -> &Group {
        &self.group
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            recount(Kept::Indexes, ..).unwrap();
        }
    }
}

/// Runs `body` in a process in `group`.
pub fn in_child(group: &Group, body: impl FnOnce() -> Result<()>) -> Result<()> {
    Child::spawn(|| group.enter().and_then(|()| body()))?.join()
}

/// Lets this process visit `group` for the length of `body`, so that the pages it touches meanwhile
/// are the group's, and whatever happens to them later is someone else's doing.
pub fn touched_in<T>(group: &Group, body: impl FnOnce() -> io::Result<T>) -> Result<T> {
    group.enter()?;
    let result = body();
    Group::root().enter()?;
    Ok(result?)
}

/// The frames of those of a process's mappings that are `wanted`, by their line in `/proc/PID/maps`
/// and their size.
pub fn frames_in_mappings(pid: u32, wanted: impl Fn(&str, usize) -> bool) -> Result<Vec<u64>> {
    let mut frames = Vec::new();
    for line in std::fs::read_to_string(format!("/proc/{pid}/maps"))?.lines() {
        let mut ends = line.split([' ', '-']).flat_map(|hex| usize::from_str_radix(hex, 16));
        let (start, end) = ends.next().zip(ends.next()).context("a line of maps has no range")?;
        if wanted(line, end - start) {
            frames.extend(frames_of(pid, start, end - start)?.into_iter().flatten());
        }
    }
    anyhow::ensure!(!frames.is_empty(), "process {pid} has no such pages");
    Ok(frames)
}

/// The frames of a process's stack and heap, which have its very first pages.
pub fn stack_and_heap(pid: u32) -> Result<Vec<u64>> {
    frames_in_mappings(pid, |line, _| line.ends_with("[stack]") || line.ends_with("[heap]"))
}

/// A process that has done its part, and waits.
pub struct Parked(pub Child);

impl Parked {
    /// Runs `body` in a new process in `group`, which keeps what `body` returns.
    pub fn new<T>(group: &Group, body: impl FnOnce() -> Result<T>) -> Result<Parked> {
        let (mut reader, mut writer) = io::pipe()?;
        let child = Child::spawn(move || {
            group.enter()?;
            let _kept = body()?;
            writer.write_all(b"!")?;
            loop {
                std::thread::park();
            }
        })?;
        reader.read_exact(&mut [0]).context("the process failed")?;
        Ok(Parked(child))
    }

    /// The frames of the pages that it has in its copy of `mapping`.
    pub fn frames(&self, mapping: &Mapping) -> Result<Vec<u64>> {
        Ok(frames_of(self.0.pid(), mapping.address(), mapping.size())?
            .into_iter()
            .flatten()
            .collect())
    }

    /// Its memory, as a debugger sees it.
    pub fn memory(&self) -> io::Result<std::fs::File> {
        std::fs::OpenOptions::new()
            .read(true)
            .write(true)
            .open(format!("/proc/{}/mem", self.0.pid()))
    }
}
