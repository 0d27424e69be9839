// SPDX-License-Identifier: GPL-2.0-only
//! Maps that are tables, on a machine that boots without colours. KASLR could put the kernel into
//! the block that has to go.
// boot: --memory 384M --disk 64M --dimm 128M --append nokaslr --append palloc.default_cache_map=

mod files;
mod in_use;
mod placement;
mod timer;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

const FOUR: [usize; 4] = [0, 1, 2, 3];
const SIZE: usize = 2 * MIB;

/// A random table of 16 classes, of which a twentieth is unknown. It is in force until it is dropped.
struct InForce(Table, &'static str);

impl InForce {
    fn new(file: &'static str, seed: u64) -> Result<InForce> {
        enable_thp()?;
        let table = Table::random(seed, 16, 5)?;
        table.set(file)?;
        Ok(InForce(table, file))
    }

    fn colours() -> Result<InForce> {
        InForce::new("cache_map", 1)
    }

    /// Fails unless the mapping is intact and has only these classes.
    fn check(&self, mapping: &Mapping, classes: &[usize]) -> Result<()> {
        ensure!(mapping.holds(1), "the mapping is damaged");
        let outside = self.0.outside(&mapping.frames()?, classes);
        ensure!(outside == 0, "{outside} of {} pages are outside {classes:?}", mapping.pages());
        Ok(())
    }
}

impl Drop for InForce {
    fn drop(&mut self) {
        let outcome = recount(Kept::Indexes, ..).and(machine().set(self.1, ""));
        assert!(outcome.is_ok() || std::thread::panicking(), "{outcome:?}");
    }
}

fn four_colours() -> Result<Group> {
    Group::root().child("test", &[("palloc.colors", "0-3")])
}

fn filled_in(group: &Group, bytes: usize) -> Result<Mapping> {
    touched_in(group, || Mapping::filled(bytes, 1))
}
