// SPDX-License-Identifier: GPL-2.0-only
//! A physically indexed, set-associative, write-back cache with exact LRU replacement.

use crate::Machine;

/// A line that has to go back to memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dirty {
    pub address: u64,
    /// The CPU that stored to it last.
    pub writer: usize,
}

/// What a lookup found.
#[derive(Debug, PartialEq, Eq)]
pub enum Lookup {
    Hit,
    Miss { evicted: Option<Dirty> },
}

/// A line's number above the low byte, which is 0 if it is clean and otherwise its writer plus 1.
type Way = u64;
const EMPTY: Way = !0xff;

pub struct Cache {
    /// Set after set, each with its most recently used line first.
    lines: Vec<Way>,
    ways: usize,
    set_mask: u64,
    line_shift: u32,
}

fn dirty(way: Way, line_shift: u32) -> Option<Dirty> {
    let writer = (way as u8).checked_sub(1)?;
    Some(Dirty { address: way >> 8 << line_shift, writer: writer.into() })
}

impl Cache {
    pub fn new(machine: &Machine) -> Cache {
        Cache {
            lines: vec![EMPTY; (machine.sets() * machine.ways) as usize],
            ways: machine.ways as usize,
            set_mask: machine.sets() - 1,
            line_shift: machine.line_size.trailing_zeros(),
        }
    }

    /// Loads from `address`, or stores to it if there is a `writer`.
    #[inline]
    pub fn access(&mut self, address: u64, writer: Option<usize>) -> Lookup {
        let line = address >> self.line_shift;
        let set = &mut self.lines[(line & self.set_mask) as usize * self.ways..][..self.ways];
        let fresh = line << 8 | writer.map_or(0, |cpu| cpu as u64 + 1);
        // Each line moves down by one until the wanted one, or the last, falls out.
        let mut moving = fresh;
        for way in set.iter_mut() {
            std::mem::swap(way, &mut moving);
            if moving >> 8 == line {
                set[0] = if writer.is_some() { fresh } else { moving };
                return Lookup::Hit;
            }
        }
        Lookup::Miss { evicted: dirty(moving, self.line_shift) }
    }

    /// Makes every line clean, and returns those that were not.
    pub fn clean(&mut self) -> Vec<Dirty> {
        let lines = self.lines.iter().filter_map(|&way| dirty(way, self.line_shift)).collect();
        self.lines.iter_mut().for_each(|way| *way &= !0xff);
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evicts_the_least_recently_used_line_of_the_set() {
        let mut cache = Cache::new(&Machine::from_options(&["cache_size=512", "ways=2"]).unwrap());
        let clean_miss = Lookup::Miss { evicted: None };
        assert_eq!(cache.access(0x000, None), clean_miss);
        assert_eq!(cache.access(0x108, Some(3)), clean_miss);
        assert_eq!(cache.access(0x040, None), clean_miss, "another set");
        assert_eq!(cache.access(0x100, None), Lookup::Hit);
        assert_eq!(cache.access(0x03f, Some(0)), Lookup::Hit);
        let evicted = Some(Dirty { address: 0x100, writer: 3 });
        assert_eq!(cache.access(0x200, None), Lookup::Miss { evicted });
        assert_eq!(cache.clean(), [Dirty { address: 0, writer: 0 }]);
        assert_eq!(cache.clean(), []);
        assert_eq!(cache.access(0x000, None), Lookup::Hit);
    }
}
