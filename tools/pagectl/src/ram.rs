// SPDX-License-Identifier: GPL-2.0-only
//! How much RAM there is, and which physical addresses are RAM that is online.

use std::fs;
use std::ops::Range;

const BLOCKS: &str = "/sys/devices/system/memory";

/// What Linux says of its RAM.
pub struct Ram {
    /// In order. Empty if the addresses are hidden, as they are without `CAP_SYS_ADMIN`.
    present: Vec<Range<u64>>,
    /// In order.
    offline: Vec<Range<u64>>,
}

impl Ram {
    /// A file that cannot be read rules nothing out.
    pub fn read() -> Ram {
        let iomem = fs::read_to_string("/proc/iomem").unwrap_or_default();
        Ram::new(&iomem, offline_blocks().unwrap_or_default())
    }

    fn new(iomem: &str, mut offline: Vec<Range<u64>>) -> Ram {
        let mut present: Vec<Range<u64>> = iomem.lines().filter_map(ram_in).collect();
        for ranges in [&mut present, &mut offline] {
            ranges.sort_by_key(|range| range.start);
        }
        Ram { present, offline }
    }

    /// Whether the address is known to be in a hole, or in a block that is offline.
    pub fn lacks(&self, address: u64) -> bool {
        let is_in = |ranges: &[Range<u64>]| {
            let next = ranges.partition_point(|range| range.end <= address);
            ranges.get(next).is_some_and(|range| range.contains(&address))
        };
        !self.present.is_empty() && !is_in(&self.present) || is_in(&self.offline)
    }
}

/// The size of RAM in a Raspberry Pi's revision code, if that is of the kind that has it.
fn in_pi_revision(code: &[u8]) -> Option<u64> {
    let code = u32::from_be_bytes(code.try_into().ok()?);
    (code >> 23 & 1 == 1).then_some(256 << 20 << (code >> 20 & 7))
}

/// The bytes of RAM on the board, less at most what the firmware keeps. A Pi says so itself, which
/// also holds when Linux is booted with only a part.
pub fn installed() -> u64 {
    let revision = fs::read("/proc/device-tree/system/linux,revision").unwrap_or_default();
    in_pi_revision(&revision).unwrap_or_else(|| {
        let zones = fs::read_to_string("/proc/zoneinfo").unwrap_or_default();
        let pages = |line: &str| line.trim().strip_prefix("present")?.trim().parse::<u64>().ok();
        zones.lines().filter_map(pages).sum::<u64>() * rustix::param::page_size() as u64
    })
}

fn hexadecimal(text: &str) -> Option<u64> {
    u64::from_str_radix(text.trim(), 16).ok()
}

/// A driver's RAM is indented, and has the driver's name after it.
fn ram_in(line: &str) -> Option<Range<u64>> {
    let (first, last) = line.split_once(" : System RAM")?.0.split_once('-')?;
    let (first, last) = (hexadecimal(first)?, hexadecimal(last)?);
    (first < last).then(|| first..last.saturating_add(1))
}

fn offline_blocks() -> Option<Vec<Range<u64>>> {
    let size = hexadecimal(&fs::read_to_string(format!("{BLOCKS}/block_size_bytes")).ok()?)?;
    let if_offline = |block: fs::DirEntry| {
        let number: u64 = block.file_name().to_str()?.strip_prefix("memory")?.parse().ok()?;
        let state = fs::read_to_string(block.path().join("state")).ok()?;
        (state.trim() == "offline").then(|| number * size..(number + 1) * size)
    };
    Some(fs::read_dir(BLOCKS).ok()?.flatten().filter_map(if_offline).collect())
}

#[cfg(test)]
mod tests {
    use super::{in_pi_revision, Ram};

    #[test]
    fn a_pis_revision_code_gives_its_ram() {
        let gibibytes = |code: u32| in_pi_revision(&code.to_be_bytes()).map(|bytes| bytes >> 30);
        assert_eq!([0xc04170, 0xd04170, 0xe04171].map(gibibytes), [4, 8, 16].map(Some));
        assert_eq!((gibibytes(0x000e), in_pi_revision(b"")), (None, None));
    }

    #[test]
    fn holes_and_offline_blocks_are_lacking_but_nothing_is_if_addresses_are_hidden() {
        let iomem = "00001000-00002fff : System RAM\n  00001000-00001fff : Kernel code\n\
            00003000-00003fff : Reserved\n00008000-0000ffff : dax0.0\n  \
            00008000-0000ffff : System RAM (kmem)\n";
        let ram = Ram::new(iomem, vec![0xe000..0x10000, 0xa000..0xc000]);
        let frames: Vec<u64> = (0..18).filter(|frame| !ram.lacks(frame << 12)).collect();
        assert_eq!(frames, [1, 2, 8, 9, 12, 13]);
        assert!(!Ram::new("00000000-00000000 : System RAM\n", vec![]).lacks(0x5000));
    }
}
