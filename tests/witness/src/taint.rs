// SPDX-License-Identifier: GPL-2.0-only
//! Makes the kernel grow into fragmented memory. Page tables are the kernel pages, since a program
//! can make them quickly and kpageflags names them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{BufRead, BufReader};

use anyhow::Result;

use crate::{huge_page_size, page_size, Group, Mapping, MIB};

const SLAB: u64 = 1 << 7;
const PAGE_TABLE: u64 = 1 << 26;

/// Pages in a pageblock.
pub fn block_pages() -> usize {
    huge_page_size() / page_size()
}

/// Whether [`riddled`] frees this page of its mapping.
pub fn is_hole(page: usize) -> bool {
    page % 32 < 8
}

/// Fills all but `spare` bytes of free memory from seed 1, and frees a quarter of that in holes of
/// eight pages.
pub fn riddled(spare: usize) -> Result<Mapping> {
    let free = Group::existing("/proc").counter("vmstat", "nr_free_pages")? as usize * page_size();
    let memory = Mapping::anonymous((free - spare) / MIB * MIB)?;
    small_pages(&memory)?;
    memory.fill(1);
    for first in (0..memory.pages()).step_by(32) {
        memory.advise_pages(first, 8, libc::MADV_DONTNEED)?;
    }
    Ok(memory)
}

/// Keeps huge pages out of a mapping, on a kernel that has any.
pub fn small_pages(mapping: &Mapping) -> Result<()> {
    if fs::exists("/sys/kernel/mm/transparent_hugepage")? {
        mapping.advise(libc::MADV_NOHUGEPAGE)?;
    }
    Ok(())
}

/// Private anonymous memory in small pages, filled from seed 1.
pub fn filled_small(len: usize) -> Result<Mapping> {
    let mapping = Mapping::anonymous(len)?;
    small_pages(&mapping)?;
    mapping.fill(1);
    Ok(mapping)
}

/// Reading one page in every huge page's worth costs a page table each, and nothing else.
pub fn page_tables(count: usize) -> Result<Mapping> {
    let flags = libc::MAP_PRIVATE | libc::MAP_NORESERVE;
    let sparse = Mapping::new(count * huge_page_size(), flags, None)?;
    small_pages(&sparse)?;
    (0..count).for_each(|i| _ = sparse.read(i * block_pages()));
    Ok(sparse)
}

/// The numbers of the pageblocks that have a page table in them.
pub fn blocks_with_page_tables() -> Result<BTreeSet<u64>> {
    Ok(page_tables_by_block()?.into_keys().collect())
}

/// The same, with how many each has.
pub fn page_tables_by_block() -> Result<BTreeMap<u64, usize>> {
    blocks_with(PAGE_TABLE)
}

/// Those that have a page table or a slab.
pub fn kernel_blocks() -> Result<BTreeSet<u64>> {
    Ok(blocks_with(PAGE_TABLE | SLAB)?.into_keys().collect())
}

fn blocks_with(wanted: u64) -> Result<BTreeMap<u64, usize>> {
    // The file takes only reads of whole words.
    let (mut file, mut bytes) = (BufReader::new(fs::File::open("/proc/kpageflags")?), Vec::new());
    while let chunk @ [_, ..] = file.fill_buf()? {
        bytes.extend_from_slice(chunk);
        let len = chunk.len();
        file.consume(len);
    }
    let flags = bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
    let mut blocks = BTreeMap::new();
    for (frame, _) in (0..).zip(flags).filter(|(_, flags)| flags & wanted != 0) {
        *blocks.entry(frame / block_pages() as u64).or_default() += 1;
    }
    Ok(blocks)
}
