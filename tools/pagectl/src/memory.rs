// SPDX-License-Identifier: GPL-2.0-only
//! A machine's memory, with the two maps laid over it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use anyhow::{anyhow, Context, Result};
use pagewright_core::{
    share, AddressMap, Class, Frames, Geometry, Layout, LayoutError, Order, Pair, Pfn, PfnRange,
    Placement, PresentClasses, Shared, Spread, MAX_CLASS_BITS, MAX_TABLE_PAIRS,
};

use crate::maps::{geometry, page_size};

pub struct Memory {
    pub layout: Shared<Layout>,
    pub present: PresentClasses,
}

pub struct Zone {
    pub node: usize,
    /// Its frames, holes included.
    pub span: PfnRange,
    /// How many of them the page allocator has.
    pub managed: usize,
}

pub fn zones() -> Result<Vec<Zone>> {
    let text = fs::read_to_string("/proc/zoneinfo").context("reading /proc/zoneinfo")?;
    let (mut zones, mut node, mut spanned, mut managed) = (Vec::new(), 0, 0, 0);
    for line in text.lines() {
        let mut words = line.split([' ', ',']).filter(|word| !word.is_empty());
        match (words.next(), words.next().map(str::parse)) {
            (Some("Node"), Some(Ok(number))) => node = number,
            (Some("spanned"), Some(Ok(pages))) => spanned = pages,
            (Some("managed"), Some(Ok(pages))) => managed = pages,
            (Some("start_pfn:"), Some(Ok(first))) => {
                zones.push(Zone { node, span: Pfn(first).run_of(spanned), managed });
            }
            _ => {}
        }
    }
    Ok(zones)
}

/// The frames that each node's zones span, holes included.
pub fn nodes() -> Result<BTreeMap<usize, Vec<PfnRange>>> {
    let mut nodes: BTreeMap<usize, Vec<PfnRange>> = BTreeMap::new();
    zones()?.into_iter().for_each(|zone| nodes.entry(zone.node).or_default().push(zone.span));
    Ok(nodes)
}

impl Memory {
    fn lay(
        maps: Pair<AddressMap>,
        geometry: Geometry,
        windows: impl FnOnce(&Layout) -> Vec<Pfn>,
    ) -> Result<Memory> {
        let layout = Layout::new(maps, geometry).map_err(|error| match error {
            LayoutError::TooManyFunctions(count) => anyhow!(
                "the two maps have {count} independent functions together, and the limit is {MAX_CLASS_BITS}"
            ),
            LayoutError::TooManyPairs(count) => anyhow!(
                "the two maps give {count} pairs of a bin and a colour, and with a table the limit is {MAX_TABLE_PAIRS}"
            ),
            LayoutError::OutOfMemory => anyhow!("out of memory"),
        })?;
        let present = PresentClasses::new(&layout, windows(&layout).into_iter());
        let parts = share(layout).ok().zip(present.ok());
        parts.map(|(layout, present)| Memory { layout, present }).context("out of memory")
    }

    /// These frames of this machine.
    pub fn of(maps: Pair<AddressMap>, frames: &[PfnRange]) -> Result<Memory> {
        Memory::lay(maps, geometry(page_size()), |layout| {
            frames.iter().flat_map(|&frames| layout.windows(frames)).collect()
        })
    }

    /// All of this machine's.
    pub fn here(maps: Pair<AddressMap>) -> Result<Memory> {
        Memory::of(maps, &nodes()?.into_values().flatten().collect::<Vec<_>>())
    }

    /// That of a machine so large that every address bit varies.
    pub fn boundless(maps: Pair<AddressMap>, geometry: Geometry) -> Result<Memory> {
        Memory::lay(maps, geometry, |layout| {
            let mut windows = vec![Pfn(0)];
            let mut classes = BTreeSet::from([layout.class_of(Pfn(0)).0]);
            for bit in geometry.max_order.index()..64 - geometry.page_shift {
                let further: Vec<Pfn> = windows.iter().map(|pfn| Pfn(pfn.0 | 1 << bit)).collect();
                windows.extend(
                    further.into_iter().filter(|&pfn| classes.insert(layout.class_of(pfn).0)),
                );
            }
            windows
        })
    }

    /// Each pair of a bin and a colour that has memory.
    pub fn pairs(&self) -> impl Iterator<Item = Pair<usize>> + '_ {
        self.present.classes().map(|class: Class| self.layout.values(class))
    }

    /// The bytes of the largest folio, up to a huge page, that can lie wholly in `frames`.
    pub fn largest_folio(&self, frames: Frames) -> Result<u64> {
        let placement = Placement::new(&self.layout, &self.present, frames, Spread::Packed);
        let placement = placement.ok().context("out of memory")?;
        let page_shift = self.layout.geometry().page_shift;
        let orders = Order::PAGE.through(Order(page_shift as u32 - 3));
        let largest = orders.take_while(|&order| placement.fits(order)).last();
        Ok(largest.map_or(0, |order| (order.pages() as u64) << page_shift))
    }
}
