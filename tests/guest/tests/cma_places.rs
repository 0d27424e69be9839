// SPDX-License-Identifier: GPL-2.0-only
//! The pool's further names, and buffers in a chosen place. The nodes meet at 256 MiB.
// boot: --memory 512M --nodes 2 --append nokaslr --append cma_global=4x16M@224M --append cma=16M@128M
// boot: --append cma_global.heaps=linux,cma/low:limit=240M/far:node=1/reserved/system/nowhere:node=3
// reads its RAM

use std::num::NonZeroU64;
use std::ops::Range;

use anyhow::Result;
use cmt::{Block, Place};
use guest_tests::*;
use witness::*;

fn lies_in(address: u64, size: usize, mebibytes: Range<u64>) -> bool {
    mebibytes.start << 20 <= address && address + size as u64 <= mebibytes.end << 20
}

#[test]
fn each_name_keeps_to_its_bounds() -> Result<()> {
    for (name, mebibytes) in [("linux,cma", 224..288), ("low", 224..240), ("far", 256..288)] {
        let heap = DmaBuf::heap(name)?;
        for size in [MIB, 4 * MIB] {
            let buffers: Vec<_> =
                std::iter::from_fn(|| DmaBuf::from_heap(&heap, size).ok()).collect();
            assert_eq!(buffers.len() * size, mebibytes.clone().count() * MIB, "{name}");
            for buffer in buffers {
                assert!(lies_in(buffer.address_in_ram()?, size, mebibytes.clone()), "{name}");
            }
        }
    }
    assert_eq!(errno(DmaBuf::from_heap(&DmaBuf::heap("low")?, 17 * MIB)), libc::ENOMEM);
    assert!(
        last_error().contains("below 0xf000000: no adjacent areas hold more than 16384 KiB"),
        "{}",
        last_error()
    );
    Ok(())
}

#[test]
fn a_name_that_is_taken_or_has_no_memory_is_left_out() -> Result<()> {
    // Linux 7 has a second name for its own area.
    assert_eq!(
        sh("ls /dev/dma_heap | grep -vx default_cma_region | xargs")?.trim(),
        "cma_global far linux,cma low reserved system"
    );
    // Debian's configuration has no DMA_CMA. It ignores `cma=`, which leaves that area's name free.
    let has_own_area = number_in("/proc/meminfo", "CmaTotal:")? > 64 << 10;
    for (name, is_linuxs) in [("system", true), ("reserved", has_own_area)] {
        let buffer = DmaBuf::from_heap(&DmaBuf::heap(name)?, MIB)?;
        let expected = if is_linuxs { libc::ENOTTY } else { 0 };
        assert_eq!(errno(buffer.physical_address()), expected, "{name}");
    }
    assert!(sh("dmesg")?.contains("\"nowhere\" is left out, as no area lies on node 3"));
    Ok(())
}

#[test]
fn libcmt_gives_a_buffer_of_its_own_where_it_is_asked_to() -> Result<()> {
    let limit = |mebibytes: u64| NonZeroU64::new(mebibytes << 20);
    for (place, mebibytes) in [
        (Place::default(), 224..288),
        (Place { node: Some(0), limit: None }, 224..256),
        (Place { node: None, limit: limit(232) }, 224..232),
        (Place { node: Some(1), limit: limit(264) }, 256..264),
    ] {
        for size in [100, 640 * 480 * 2, 5 * MIB] {
            let block = Block::buffer(size, place)?;
            let (fd, offset) = block.dma_buf()?;
            let whole = DmaBuf(fd.try_clone_to_owned()?.into());
            assert_eq!((offset, whole.size()?), (0, size.next_multiple_of(PAGE)));
            assert!(lies_in(whole.address_in_ram()?, size, mebibytes.clone()), "{place:?}");
        }
    }
    assert_eq!(Group::root().get("palloc.cma.current")?, "0");
    let refusal = Block::buffer(1, Place { node: Some(1), limit: limit(256) }).unwrap_err();
    assert_eq!(refusal.errno(), libc::ENOMEM);
    assert!(refusal.to_string().contains("below 0x10000000 on node 1"), "{refusal}");
    assert!(cmt::ffi::cmt_buffer_at(1, -2, 0).is_null());
    Ok(())
}

#[test]
fn libcmts_alignment_holds_where_the_pool_alone_would_not_keep_it() -> Result<()> {
    let _odd = (DmaBuf::new(3 * MIB)?, DmaBuf::new(MIB)?);
    assert!(Block::aligned(4 * MIB, 2 * MIB)?.physical_address()?.is_multiple_of(2 << 20));
    cmt::trim();
    Ok(())
}
