// SPDX-License-Identifier: GPL-2.0-only
//! All five policies at once, in nested groups on two nodes. This suite takes any page size, and is
//! the one that the arm64 and PREEMPT_RT kernels run.
// boot: --memory 512M --nodes 2 --append cma_global=2x32M --append palloc.fallback=apbs

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::taint::{block_pages, is_hole, kernel_blocks, page_tables, riddled, small_pages};
use witness::wear::{is_marked, wear, wear_out};
use witness::*;

/// The two maps share bit 15.
const BANKS: Map = Map(&[&[14, 21], &[15], &[19], &[20]]);
const CACHE: Map = Map(&[&[15], &[16], &[17]]);
const BINS: [usize; 4] = [0, 1, 2, 3];
const COLOURS: [usize; 6] = [0, 1, 2, 3, 4, 5];
const RESTRICTED: [usize; 1] = [5];

/// `/outer` has bins 0-7, is levelled and has a quota. `/outer/inner` narrows its frames.
struct Nest {
    inner: Group,
    outer: Group,
}

impl Nest {
    fn new() -> Result<Nest> {
        machine().set("cache_map", &CACHE.text())?;
        machine().set("bank_map", &BANKS.text())?;
        for (file, value) in [("sample_ms", "3600000"), ("slack", "0"), ("threshold", "2000")] {
            wear().set(file, value)?;
        }
        let outer = [("palloc.bins", "0-7"), ("palloc.wear", "on"), ("palloc.cma.max", "64M")];
        let outer = Group::root().child("outer", &outer)?;
        let inner = outer.child("inner", &[("palloc.bins", "0-3,12"), ("palloc.colors", "0-5")])?;
        Ok(Nest { inner, outer })
    }

    fn pages(&self, count: usize, flags: libc::c_int) -> Result<Mapping> {
        let mapping = Mapping::new(count * page_size(), libc::MAP_PRIVATE | flags, None)?;
        small_pages(&mapping)?;
        touched_in(&self.inner, || {
            mapping.fill(1);
            Ok(mapping)
        })
    }

    fn finish(self) -> Result<()> {
        ensure!(self.outer.counter("palloc.events", "outside")? == 0);
        recount_all(2..)
    }
}

/// The frames of a mapping, which must be intact and in the inner group's bins and these colours.
fn placed(mapping: &Mapping, colours: &[usize]) -> Result<Vec<u64>> {
    let frames = mapping.frames()?;
    let outside = [BANKS.outside(&frames, &BINS), CACHE.outside(&frames, colours)];
    ensure!(mapping.holds(1) && outside == [0, 0], "{outside:?} outside the bins and colours");
    Ok(frames)
}

fn node_of(frame: u64) -> Result<usize> {
    let memory = "/sys/devices/system/memory";
    let size = u64::from_str_radix(&Group::existing(memory).get("block_size_bytes")?, 16)?;
    let block = frame * page_size() as u64 / size;
    Ok(usize::from(std::fs::exists(format!("{memory}/memory{block}/node1"))?))
}

#[test]
fn new_pages_are_local_placed_and_young() -> Result<()> {
    let nest = Nest::new()?;
    nest.outer.set("palloc.exclusive", "1")?;
    wear_out(|frame| if is_marked(frame) { 0 } else { 1000 })?;
    for cpu in 0..2 {
        pin_to_cpu(cpu)?;
        let (open, restricted) = (nest.pages(96, 0)?, nest.pages(16, MAP_COLOR_RESTRICT)?);
        for frame in [placed(&open, &COLOURS)?, placed(&restricted, &RESTRICTED)?].concat() {
            ensure!(is_marked(frame) && node_of(frame)? == cpu, "frame {frame} on CPU {cpu}");
        }
        let others = Mapping::filled(MIB, 1)?.frames()?;
        ensure!(BANKS.outside(&others, &Vec::from_iter(8..16)) == 0);
    }
    nest.finish()
}

#[test]
fn hot_pages_move_to_young_frames_in_their_own_bins_and_colours() -> Result<()> {
    let nest = Nest::new()?;
    wear_out(|_| 0)?;
    for (flags, colours) in [(0, &COLOURS[..]), (MAP_COLOR_RESTRICT, &RESTRICTED)] {
        let mapping = nest.pages(16, flags)?;
        let worn = placed(&mapping, colours)?;
        eventually("the pages have left the worn frames", || {
            let line = |frame: &u64| format!("{} 5000\n", frame * page_size() as u64);
            wear().set("samples", &worn.iter().map(line).collect::<String>())?;
            wear().set("run", "1")?;
            Ok(placed(&mapping, colours)?.iter().all(|frame| !worn.contains(frame)))
        })?;
    }
    nest.finish()
}

#[test]
fn a_buffer_keeps_to_the_quota_and_moves_pages_within_their_frames() -> Result<()> {
    let nest = Nest::new()?;
    let start = DmaBuf::new(64 * MIB)?.physical_address()? / page_size() as u64;
    let areas = start..start + (64 * MIB / page_size()) as u64;
    pin_to_cpu(node_of(start)?)?;
    // The areas are the youngest memory, so the group's pages go there.
    wear_out(|frame| if areas.contains(&frame) { 0 } else { 1000 })?;
    sh("echo flush >/sys/kernel/debug/palloc/control")?;
    let mapping = nest.pages(256, 0)?;
    ensure!(placed(&mapping, &COLOURS)?.iter().any(|frame| areas.contains(frame)));

    let buffer = touched_in(&nest.inner, || DmaBuf::new(64 * MIB))?;
    ensure!(placed(&mapping, &COLOURS)?.iter().all(|frame| !areas.contains(frame)));
    let contents = buffer.map()?;
    ensure!((0..contents.pages()).all(|page| contents.read(page) == 0));
    nest.outer.set("palloc.cma.max", "1M")?;
    ensure!(nest.outer.get("palloc.cma.current")? == (64 * MIB).to_string());
    drop((contents, buffer));
    ensure!(touched_in(&nest.inner, || Ok(errno(DmaBuf::new(2 * MIB))))? == libc::EDQUOT);
    nest.finish()
}

#[test]
fn the_kernel_stays_near_the_floor_and_evacuated_pages_stay_placed() -> Result<()> {
    let (nest, _quiet) = (Nest::new()?, no_background_compaction()?);
    pin_to_cpu(0)?;
    wear_out(|_| 0)?;
    // Some of the group's pages are freed later, so that the rest has somewhere to go.
    let own = nest.pages(8192, 0)?;
    let (others, before) = (riddled(6144 * page_size())?, kernel_blocks()?);
    for first in (0..own.pages()).step_by(32) {
        own.advise_pages(first, 8, libc::MADV_DONTNEED)?;
    }
    let (frames, count) = (own.present_frames()?, 8192);
    let _tables = touched_in(&nest.inner, || Ok(page_tables(count)))??;

    let (tainted, floor) = (kernel_blocks()?.difference(&before).count(), count / block_pages());
    let moved = own.present_frames()?.iter().zip(&frames).filter(|(now, then)| now != then).count();
    println!("{tainted} blocks are tainted, the floor is {floor}, and {moved} placed pages moved");
    ensure!(tainted <= floor + 4 && nest.outer.counter("palloc.stat", "fallback_evacuated")? > 0);
    let frames = own.present_frames()?;
    ensure!(BANKS.outside(&frames, &BINS) + CACHE.outside(&frames, &COLOURS) == 0);
    for memory in [own, others] {
        let intact = |page: usize| is_hole(page) || memory.read(page) == 1 << 32 | page as u64;
        ensure!((0..memory.pages()).all(intact), "a page lost its content");
    }
    nest.finish()
}

#[test]
fn the_tools_work_here() -> Result<()> {
    let nest = Nest::new()?;
    let script = "export LD_PRELOAD=libnightwatch.so NIGHTWATCH_CACHE=1M
        pagectl run --bins 9 --wear -- sh -c 'seq 50000 | sort -rn | head -1; pagectl verify $$' 2>&1";
    let text = sh(script)?;
    ensure!(text.starts_with("50000\n") && text.contains("\n0 of "), "{text}");
    let mut block = cmt::Block::zeroed(40 * MIB)?;
    block.fill(7);
    ensure!(block.iter().step_by(4096).all(|&byte| byte == 7));
    nest.finish()
}
