// SPDX-License-Identifier: GPL-2.0-only
//! What `palloc.capacity` would read, for frames that no group has yet.

use std::collections::BTreeMap;

use anyhow::Result;
use pagewright_core::{Frames, Layout, Pair, Pfn, Set};

use crate::maps::page_size;
use crate::memory::zones;
use crate::ram::Ram;

/// The bytes on each node in each pair of a bin and a colour.
pub struct Capacities(BTreeMap<(usize, [usize; 2]), f64>);

impl Capacities {
    /// As the kernel does, this takes what is reserved to lie evenly in a zone's frames.
    pub fn new(layout: &Layout) -> Result<Capacities> {
        let (ram, order, mut all) = (Ram::read(), layout.geometry().max_order, BTreeMap::new());
        let is_there = |first: &Pfn| !ram.lacks((first.0 + order.pages() / 2) as u64 * page_size());
        for zone in zones()? {
            // Windows that start in the same class are alike throughout.
            let mut kinds: BTreeMap<[usize; 2], (Pfn, usize)> = BTreeMap::new();
            for first in layout.windows(zone.span).filter(is_there) {
                kinds.entry(layout.values_of(first).0).or_insert((first, 0)).1 += 1;
            }
            let frames = kinds.values().map(|kind| kind.1).sum::<usize>() * order.pages();
            let bytes_each = zone.managed as f64 * page_size() as f64 / frames as f64;
            for (first, windows) in kinds.into_values() {
                for frame in first.block(order).iter() {
                    let bytes = all.entry((zone.node, layout.values_of(frame).0)).or_default();
                    *bytes += bytes_each * windows as f64;
                }
            }
        }
        Ok(Capacities(all))
    }

    pub fn of(&self, frames: &Frames, nodes: &Set) -> u64 {
        let own = self
            .0
            .iter()
            .filter(|((node, at), _)| nodes.contains(*node) && frames.allows(Pair(*at)));
        own.map(|(_, bytes)| bytes).sum::<f64>() as u64
    }

    pub fn total(&self) -> u64 {
        self.0.values().sum::<f64>() as u64
    }
}
