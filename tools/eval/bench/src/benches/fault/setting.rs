// SPDX-License-Identifier: GPL-2.0-only
//! Where the measured task runs.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{ensure, Context, Result};
use witness::{machine, Group, Map, Mapping, Table, MAP_COLOR_RESTRICT, MIB};

use crate::harness::Kernel;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Stock,
    Unconfigured,
    /// In a group that shares its bins.
    Sharing,
    /// In the root, while there is such a group.
    Outside,
    Exclusive,
    /// In the root, while there is an exclusive group.
    Beside,
    /// With no group, while there is a restricted mapping.
    BesideRestricted,
    /// The same, once that has gone.
    AfterRestricted,
}

/// A kernel, a group, and the task's place.
#[derive(Clone, Copy)]
pub struct Setting {
    pub name: &'static str,
    role: Role,
    /// Without one, the bank map is a random table.
    map: Option<Map>,
    bins: &'static [usize],
}

const FOUR: &[usize] = &[0, 1, 2, 3];

const fn setting(name: &'static str, role: Role, map: Map, bins: &'static [usize]) -> Setting {
    Setting { name, role, map: Some(map), bins }
}

const fn tabled(name: &'static str, role: Role) -> Setting {
    Setting { name, role, map: None, bins: FOUR }
}

/// Like a virtual machine's measured colours.
fn table() -> Result<Table> {
    Table::random(1, 16, 1)
}

pub const STOCK: Setting = setting("stock", Role::Stock, Map::PAPER, &[]);
pub const UNCONFIGURED: Setting =
    setting("nothing configured", Role::Unconfigured, Map::PAPER, &[]);
pub const INSIDE: Setting = setting("XOR, 4 bins, exclusive", Role::Exclusive, Map::HASWELL, FOUR);
pub const BESIDE: Setting =
    setting("XOR, beside 4 exclusive bins", Role::Beside, Map::HASWELL, FOUR);

pub const BESIDE_RESTRICTED: Setting =
    setting("beside a restricted mapping", Role::BesideRestricted, Map::PAPER, &[]);
pub const AFTER_RESTRICTED: Setting =
    setting("after a restricted mapping", Role::AfterRestricted, Map::PAPER, &[]);

/// Those that have no group.
pub const UNPLACED: [Setting; 4] = [STOCK, UNCONFIGURED, BESIDE_RESTRICTED, AFTER_RESTRICTED];

/// Those that have a group.
pub const PLACED: [Setting; 14] = [
    setting("single bits, 4 bins", Role::Sharing, Map::PAPER, FOUR),
    setting("single bits, 4 scattered bins", Role::Sharing, Map::PAPER, &[0, 5, 10, 15]),
    setting("single bits, 1 bin", Role::Sharing, Map::PAPER, &[5]),
    setting("single bits, outside 4 shared bins", Role::Outside, Map::PAPER, FOUR),
    setting("single bits, beside 4 exclusive bins", Role::Beside, Map::PAPER, FOUR),
    setting("XOR, 4 bins", Role::Sharing, Map::HASWELL, FOUR),
    INSIDE,
    setting("XOR, 4 scattered bins, exclusive", Role::Exclusive, Map::HASWELL, &[0, 5, 10, 15]),
    setting("XOR, 1 bin, exclusive", Role::Exclusive, Map::HASWELL, &[5]),
    BESIDE,
    setting("XOR, beside 1 exclusive bin", Role::Beside, Map::HASWELL, &[5]),
    tabled("table, 4 classes", Role::Sharing),
    tabled("table, 4 classes, exclusive", Role::Exclusive),
    tabled("table, beside 4 exclusive classes", Role::Beside),
];

impl Setting {
    pub fn named(name: &str) -> Result<Setting> {
        let mut all = UNPLACED.into_iter().chain(PLACED);
        all.find(|it| it.name == name).with_context(|| format!("no setting is called {name:?}"))
    }

    pub fn kernel(self) -> Kernel {
        if self.role == Role::Stock {
            Kernel::Stock
        } else {
            Kernel::Pagewright
        }
    }

    pub fn is_inside(self) -> bool {
        matches!(self.role, Role::Sharing | Role::Exclusive)
    }

    /// The mebibytes of a mapping: half of the task's frames, but no more than 128.
    pub fn mebibytes(self) -> usize {
        if self.is_inside() {
            32 * self.bins.len()
        } else {
            128
        }
    }

    /// The most instructions that may be added to a page which costs so many on stock.
    pub fn goal(self, stock: f64) -> f64 {
        match self.role {
            Role::Stock | Role::Unconfigured | Role::AfterRestricted => 50.0,
            Role::BesideRestricted => (stock * 0.02).floor(),
            _ if self.map.is_none() => 600.0,
            _ => 250.0,
        }
    }

    /// Makes the group or the restricted mapping, if there is to be one.
    pub fn apply(self) -> Result<Group> {
        if matches!(self.role, Role::BesideRestricted | Role::AfterRestricted) {
            let stream = Mapping::new(4 * MIB, libc::MAP_PRIVATE | MAP_COLOR_RESTRICT, None)?;
            stream.fill(1);
            if self.role == Role::BesideRestricted {
                std::mem::forget(stream);
            } else {
                drop(stream);
                sleep(Duration::from_secs(5));
            }
        }
        if self.bins.is_empty() {
            return Ok(Group::root());
        }
        match self.map {
            Some(map) => machine().set("bank_map", &map.text())?,
            None => table()?.set("bank_map")?,
        }
        let bins = self.bins.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        let exclusive = if matches!(self.role, Role::Exclusive | Role::Beside) { "1" } else { "0" };
        Group::root().child("banks", &[("palloc.bins", &bins), ("palloc.exclusive", exclusive)])
    }

    /// Fails unless pagemap shows every page where it belongs.
    pub fn check(self, mapping: &Mapping) -> Result<()> {
        let frames = mapping.present_frames()?;
        let outside = match self.map {
            Some(map) => map.outside(&frames, self.bins),
            None => table()?.outside(&frames, self.bins),
        };
        let misplaced = match self.role {
            Role::Sharing | Role::Exclusive => outside,
            Role::Beside => frames.len() - outside,
            _ => 0,
        };
        ensure!(misplaced == 0, "{misplaced} pages are misplaced");
        Ok(())
    }
}
