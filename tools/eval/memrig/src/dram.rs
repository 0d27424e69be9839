// SPDX-License-Identifier: GPL-2.0-only
//! DRAM banks that keep their last row open, and serve requests in the order of arrival.

use crate::model::picoseconds;
use crate::Machine;

#[derive(Clone, Default)]
struct Bank {
    /// The open row, and the CPU that used it last.
    open: Option<(u64, usize)>,
    free_at: u64,
}

/// How a request went.
#[derive(Debug, PartialEq, Eq)]
pub struct Service {
    /// Picoseconds spent waiting for the bank.
    pub wait: u64,
    /// The CPU whose row had to be closed, if one had to be.
    pub closed: Option<usize>,
}

pub struct Dram {
    /// What each 16 bits of an address, lowest first, contribute to the bank number by XOR.
    parts: [Vec<u16>; 4],
    /// The address bits that tell the rows of one bank apart.
    row_mask: u64,
    banks: Vec<Bank>,
    burst: u64,
    row_cycle: u64,
}

/// Within a bank, each independent function fixes one address bit: take its lowest. The lowest of
/// the remaining bits are the column, and the rest are the row.
fn row_mask(functions: &[u64], row_size: u64) -> u64 {
    let lowest = |mask: u64| mask & mask.wrapping_neg();
    let mut basis: Vec<u64> = Vec::new();
    for &function in functions {
        let reduce = |rest, &other| if rest & lowest(other) == 0 { rest } else { rest ^ other };
        basis.push(basis.iter().fold(function, reduce));
    }
    let free = basis.into_iter().fold(u64::MAX, |free, function| free & !lowest(function));
    (0..row_size.trailing_zeros()).fold(free, |rest, _| rest ^ lowest(rest))
}

impl Dram {
    pub fn new(machine: &Machine) -> Dram {
        let bank = |address: u64| {
            let parity = |mask: &u64| (address & mask).count_ones() as u16 & 1;
            machine.bank_map.iter().rev().fold(0, |bank, mask| bank << 1 | parity(mask))
        };
        Dram {
            parts: [0, 16, 32, 48]
                .map(|shift| (0..1 << 16).map(|bits| bank(bits << shift)).collect()),
            row_mask: row_mask(&machine.bank_map, machine.row_size),
            banks: vec![Bank::default(); 1 << machine.bank_map.len()],
            burst: picoseconds(machine.burst_ns),
            row_cycle: picoseconds(machine.row_cycle_ns),
        }
    }

    fn bank(&self, address: u64) -> usize {
        let part = |index: usize| self.parts[index][(address >> (16 * index)) as usize & 0xffff];
        (part(0) ^ part(1) ^ part(2) ^ part(3)).into()
    }

    /// Reads or writes a line for `cpu`, at time `now`.
    #[inline]
    pub fn request(&mut self, address: u64, cpu: usize, now: u64) -> Service {
        let (number, row) = (self.bank(address), address & self.row_mask);
        let bank = &mut self.banks[number];
        let before = bank.open.replace((row, cpu));
        let closed = before.and_then(|(open, user)| (open != row).then_some(user));
        let start = now.max(bank.free_at);
        bank.free_at = start + if closed.is_some() { self.row_cycle } else { self.burst };
        Service { wait: start - now, closed }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    fn dram(map: &str) -> Dram {
        Dram::new(&Machine::from_options(&[&format!("bank_map={map}")]).unwrap())
    }

    #[test]
    fn every_row_holds_row_size_bytes_under_any_map() {
        for map in ["", "12;13;19;20", "6 13;14 18;15 19", "7 14;7 15;14 15;8 9 12 13 18 19"] {
            let dram = dram(map);
            let mut bytes = HashMap::new();
            for address in (0..4 << 20).step_by(64) {
                *bytes.entry((dram.bank(address), address & dram.row_mask)).or_insert(0) += 64;
            }
            assert!(bytes.values().all(|&size| size == 8192), "{map}");
        }
    }

    #[test]
    fn a_bit_inside_the_page_selects_the_bank() {
        let mut dram = dram("6 13");
        assert_eq!(dram.request(0, 0, 0), Service { wait: 0, closed: None });
        assert_eq!(dram.request(0x10_0040, 1, 0), Service { wait: 0, closed: None });
        assert_eq!(dram.request(0x10_2040, 1, 0), Service { wait: 6000, closed: Some(0) });
        assert_eq!(dram.request(0x10_0000, 0, 0), Service { wait: 55_500, closed: None });
    }
}
