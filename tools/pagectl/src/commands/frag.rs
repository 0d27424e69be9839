// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl frag`: how far unmovable pages are spread over pageblocks. It needs only `/proc`, so it
//! works on any kernel.

use std::{fmt, fs};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::cpu_lists;
use crate::frames::{for_each_frame, FREE, HUGETLB, KERNEL, USER};
use crate::maps::page_size;
use crate::output::{bar, size, Output};

/// In `/proc/kpageflags`.
const NO_PAGE: u64 = 1 << 20;

/// The lower bounds of the pollution table's rows, in percent of a block.
const BANDS: [u64; 7] = [0, 1, 2, 4, 10, 25, 40];
const CELLS_A_LINE: usize = 64;

#[derive(Clone, Copy, Default)]
struct Block {
    free: u64,
    user: u64,
    kernel: u64,
}

impl Block {
    fn count(&mut self, flags: u64) {
        match flags {
            _ if flags & NO_PAGE != 0 => {}
            _ if flags & FREE != 0 => self.free += 1,
            _ if flags & KERNEL == 0 && flags & (USER | HUGETLB) != 0 => self.user += 1,
            _ => self.kernel += 1,
        }
    }

    fn cell(self, pages: u64) -> char {
        match self {
            Block { free: 0, user: 0, kernel: 0 } => ' ',
            Block { user: 0, kernel: 0, .. } => '.',
            Block { kernel: 0, .. } => '-',
            _ if self.kernel * 10 < pages => '!',
            _ if self.kernel * 10 < pages * 9 => '+',
            _ => '#',
        }
    }
}

#[derive(Serialize)]
struct Band {
    from_percent: u64,
    blocks: u64,
}

#[derive(Serialize)]
pub struct Frag {
    block_bytes: u64,
    pub blocks: usize,
    /// The blocks that hold an unmovable page.
    pub tainted: u64,
    /// The blocks that those pages would fill.
    pub floor: u64,
    unmovable_pages: u64,
    /// Free pages on per-CPU lists that look like kernel pages, and so may add to `tainted`.
    pub uncertain_pages: u64,
    pollution: Vec<Band>,
    /// For each order, the share of free memory that is in smaller blocks.
    pub unusable_index: Vec<f64>,
    /// A character for each block, from address 0.
    map: String,
}

impl Frag {
    fn new(blocks: &[Block], block_bytes: u64, uncertain_pages: u64, buddyinfo: &str) -> Frag {
        let pages = block_bytes / page_size();
        let tainted = blocks.iter().filter(|block| block.kernel > 0);
        let mut pollution = Vec::from(BANDS.map(|from_percent| Band { from_percent, blocks: 0 }));
        for block in tainted.clone() {
            pollution[BANDS.partition_point(|from| from * pages <= block.kernel * 100) - 1]
                .blocks += 1;
        }
        let counted: u64 = blocks.iter().map(|block| block.kernel).sum();
        let unmovable_pages = counted.saturating_sub(uncertain_pages);
        let map: String = blocks.iter().map(|block| block.cell(pages)).collect();
        Frag {
            block_bytes,
            blocks: map.chars().filter(|&cell| cell != ' ').count(),
            tainted: tainted.count() as u64,
            floor: unmovable_pages.div_ceil(pages),
            unmovable_pages,
            uncertain_pages,
            pollution,
            unusable_index: unusable_index(buddyinfo),
            map: map.trim_end().to_owned(),
        }
    }
}

/// With no free memory at all, the index is 1.
fn unusable_index(buddyinfo: &str) -> Vec<f64> {
    let mut pages: Vec<u64> = Vec::new();
    for line in buddyinfo.lines() {
        for (order, count) in line.split_whitespace().skip(4).enumerate() {
            pages.resize(pages.len().max(order + 1), 0);
            // A count can read ">100000".
            pages[order] += count.trim_start_matches('>').parse::<u64>().unwrap_or(0) << order;
        }
    }
    let from = |order: usize| pages[order..].iter().sum::<u64>() as f64;
    (0..pages.len()).map(|order| 1.0 - from(order) / from(0).max(1.0)).collect()
}

impl fmt::Display for Frag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Frag { blocks, tainted, floor, .. } = self;
        let (block, unmovable) = (size(self.block_bytes), size(self.unmovable_pages * page_size()));
        let ratio = *tainted as f64 / *floor.max(&1) as f64;
        writeln!(
            f,
            "tainted  {tainted} of {blocks} blocks of {block}, {ratio:.2} times the floor"
        )?;
        writeln!(f, "floor    {floor} blocks, for {unmovable} of unmovable pages")?;
        if self.uncertain_pages > 0 {
            writeln!(f, "{} free pages on per-CPU lists look unmovable", self.uncertain_pages)?;
        }

        writeln!(f, "\npollution  blocks")?;
        let most = self.pollution.iter().map(|band| band.blocks).max().unwrap_or(0);
        for (i, Band { from_percent, blocks }) in self.pollution.iter().enumerate() {
            let range = format!("{from_percent}-{}%", BANDS.get(i + 1).unwrap_or(&100));
            writeln!(
                f,
                "{}",
                format!("{range:>9}  {blocks:6}  {}", bar(*blocks, most)).trim_end()
            )?;
        }

        write!(f, "\norder   ")?;
        (0..self.unusable_index.len()).try_for_each(|order| write!(f, " {order:4}"))?;
        write!(f, "\nunusable")?;
        self.unusable_index.iter().try_for_each(|index| write!(f, " {index:4.2}"))?;

        writeln!(
            f,
            "\n\n. free   - user pages   kernel pages: ! under 10%   + under 90%   # more"
        )?;
        for (line, cells) in self.map.as_bytes().chunks(CELLS_A_LINE).enumerate() {
            let cells = String::from_utf8_lossy(cells);
            if !cells.trim().is_empty() {
                let address = (line * CELLS_A_LINE) as u64 * self.block_bytes;
                writeln!(f, "{address:#012x}  {}", cells.trim_end())?;
            }
        }
        Ok(())
    }
}

/// With `exact`, it visits each CPU to tell the pages on its lists from the kernel's.
pub fn gather(exact: bool) -> Result<Frag> {
    // A pageblock is one page table's worth of pages.
    let pages = page_size() / 8;
    let buddyinfo = fs::read_to_string("/proc/buddyinfo").context("reading /proc/buddyinfo")?;
    let mut blocks: Vec<Block> = Vec::new();
    // In order: the frames without flags, which are the kernel's or else on a per-CPU list.
    let mut blank: Vec<u64> = Vec::new();
    for_each_frame(|frame, flags| {
        blocks.resize((frame / pages) as usize + 1, Block::default());
        blocks[(frame / pages) as usize].count(flags);
        blank.extend((flags == 0).then_some(frame));
    })?;

    // Only a frame that is still blank once those lists have been used up is the kernel's.
    let mut uncertain: u64 = cpu_lists::pages_by_cpu()?.values().sum();
    if !exact {
        return Ok(Frag::new(&blocks, pages * page_size(), uncertain, &buddyinfo));
    }
    let (_loans, mut blank) = (cpu_lists::borrow()?, blank.iter().peekable());
    for_each_frame(|frame, flags| {
        if blank.next_if_eq(&&frame).is_some() && flags != 0 && flags & KERNEL == 0 {
            let block = &mut blocks[(frame / pages) as usize];
            (block.kernel, block.free) = (block.kernel - 1, block.free + 1);
            uncertain = uncertain.saturating_sub(1);
        }
    })?;
    Ok(Frag::new(&blocks, pages * page_size(), uncertain, &buddyinfo))
}

pub fn run(out: Output) -> Result<()> {
    out.print(&gather(true)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_unmovable_page_taints_a_block_whatever_else_is_in_it() {
        let block = |flags: &[(u64, u64)]| {
            let mut block = Block::default();
            flags.iter().for_each(|&(flags, pages)| (0..pages).for_each(|_| block.count(flags)));
            block
        };
        let (lru, slab_that_looks_anonymous) = (1 << 5, 1 << 7 | 1 << 12);
        let blocks = [
            block(&[(FREE, 512)]),
            block(&[(NO_PAGE, 512)]),
            block(&[(lru, 500), (FREE, 12)]),
            block(&[(lru, 511), (slab_that_looks_anonymous, 1)]),
            block(&[(0, 128), (FREE, 384)]),
            block(&[(1 << 32, 512)]),
        ];
        let frag = Frag::new(&blocks, 512 * page_size(), 0, "");
        assert_eq!((frag.blocks, frag.tainted, frag.floor, &*frag.map), (5, 3, 2, ". -!+#"));
        let counts: Vec<u64> = frag.pollution.iter().map(|band| band.blocks).collect();
        assert_eq!(counts, [1, 0, 0, 0, 0, 1, 1]);
    }

    #[test]
    fn the_index_is_the_share_of_free_pages_in_smaller_blocks() {
        let two_zones = "Node 0, zone DMA 4 0 1\nNode 1, zone Normal 0 2 1\n";
        assert_eq!(unusable_index(two_zones), [0.0, 0.25, 0.5]);
        assert_eq!(unusable_index("Node 0, zone DMA 0 0\n"), [1.0, 1.0]);
    }
}
