// SPDX-License-Identifier: GPL-2.0-only
//! The random changes. A write may be refused, but only with an error that the manual gives.

use std::{fs, io};

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::wear::wear;
use witness::*;

const REFUSALS: [i32; 4] = [libc::EBUSY, libc::ENOSPC, libc::ENOMEM, libc::ERANGE];
const CPU: &str = "/sys/devices/system/cpu/cpu1/online";
/// Both are wholly movable, one on each node.
const MEMORY: [&str; 2] =
    ["/sys/devices/system/memory/memory3/state", "/sys/devices/system/memory/memory7/state"];
const LRU_GEN: &str = "/sys/kernel/mm/lru_gen/enabled";
const FAIL_PAGES: &str = "/sys/kernel/debug/fail_page_alloc";

/// The groups that the stressors run in, and all else that an epoch changes. Dropping it puts the
/// machine back.
pub struct Upsets {
    /// Leaves first. The last is their parent.
    groups: Vec<Group>,
    /// The bins that no setting here takes from the sentinel.
    spare: Vec<usize>,
    buffers: Vec<DmaBuf>,
    pinned: Option<(Pin, Mapping)>,
    _knobs: Vec<Knob>,
}

pub fn tolerate(what: &str, result: io::Result<()>) -> Result<()> {
    let error = errno(result);
    ensure!(error == 0 || REFUSALS.contains(&error), "{what}: errno {error}, {}", last_error());
    Ok(())
}

/// Writes a file. Now and then one of the write's own allocations fails.
fn write(group: &Group, file: &str, value: &str, random: &mut Random) -> Result<()> {
    let mut opened = fs::File::options().write(true).open(group.path().join(file))?;
    let fail_nth = if has_aids() { "/proc/thread-self/fail-nth" } else { "/dev/null" };
    let mut fail_nth = fs::File::options().write(true).open(fail_nth)?;
    let (text, nth) =
        (format!("{value}\n"), if random.below(4) == 0 { 1 + random.below(60) } else { 0 });
    io::Write::write_all(&mut fail_nth, nth.to_string().as_bytes())?;
    let result = io::Write::write_all(&mut opened, text.as_bytes());
    io::Write::write_all(&mut fail_nth, b"0")?;
    tolerate(&format!("{value:?} to {file}"), result)
}

fn list(from: &[usize], least: usize, random: &mut Random) -> String {
    let mut chosen = from.to_vec();
    for _ in 0..random.below(from.len() - least + 1) {
        chosen.remove(random.below(chosen.len()));
    }
    let words: Vec<String> = chosen.iter().map(usize::to_string).collect();
    if random.below(5) == 0 {
        String::new()
    } else {
        words.join(",")
    }
}

impl Upsets {
    pub fn new(sentinel_bins: &[usize]) -> Result<Upsets> {
        machine().set("cache_map", "15;16;17")?;
        Group::root().set("cgroup.subtree_control", "+memory")?;
        let top = Group::root().child("soak", &[])?;
        top.set("cgroup.subtree_control", "+memory")?;
        let groups = vec![top.child("a", &[])?, top.child("b", &[])?, top];
        let knobs = [
            ("/sys/fs/cgroup/palloc.wear".into(), "off"),
            ("/sys/fs/cgroup/palloc.fallback".into(), "stock"),
            ("/sys/fs/cgroup/palloc.colors.open".into(), "\n"),
            ("/sys/kernel/mm/ksm/run".into(), "1"),
            (LRU_GEN.into(), "y"),
            // The writes above may fail anywhere. Other pages fail only for callers that do not wait.
            ("/sys/kernel/debug/failslab/ignore-gfp-wait".into(), "N"),
            ("/sys/kernel/debug/failslab/verbose".into(), "0"),
            (format!("{FAIL_PAGES}/verbose"), "0"),
            (format!("{FAIL_PAGES}/ignore-gfp-highmem"), "N"),
            (format!("{FAIL_PAGES}/min-order"), "0"),
            (format!("{FAIL_PAGES}/times"), "0xffffffff"),
            (format!("{FAIL_PAGES}/probability"), "0"),
        ];
        let _knobs = knobs
            .iter()
            .filter(|(path, _)| has_aids() || !path.contains("/fail"))
            .map(|(path, value): &(String, _)| Knob::set(path, value))
            .collect::<Result<_>>()?;
        let spare = (0..16).filter(|bin| !sentinel_bins.contains(bin)).collect();
        Ok(Upsets { groups, spare, buffers: Vec::new(), pinned: None, _knobs })
    }

    pub fn home(&self) -> &Group {
        &self.groups[0]
    }

    /// Makes one change.
    pub fn one(&mut self, random: &mut Random) -> Result<()> {
        let (group, root) = (random.pick(&self.groups), Group::root());
        let or_root = *random.pick(&[group, &root]);
        let (place, file, value) = match random.below(20) {
            0 | 1 => (group, "palloc.bins", list(&self.spare, 6, random)),
            2 => (group, "palloc.colors.restricted", list(&[0, 1, 2, 3, 4, 5, 6, 7], 1, random)),
            12 => (or_root, "palloc.colors.open", list(&[0, 1, 2, 3, 4, 5, 6, 7], 4, random)),
            // Exclusive colours would be withdrawn from the sentinel, so one leaf has colours and the other claims.
            3 => (&self.groups[1], "palloc.colors", list(&[0, 1, 2, 3, 4, 5, 6, 7], 4, random)),
            4 => (&self.groups[0], "palloc.exclusive", random.below(2).to_string()),
            5 => (
                or_root,
                "palloc.fallback",
                random.pick(&["inherit", "stock", "opbs", "aaf", "apbs"]).to_string(),
            ),
            6 => (or_root, "palloc.wear", random.pick(&["inherit", "on", "off"]).to_string()),
            7 => (group, "palloc.migrate", "1".into()),
            8 => (&wear(), "threshold", random.pick(&["1", "8", "64"]).to_string()),
            9 => (
                &machine(),
                "cache_map",
                random.pick(&["15;16;17", "12;16;24", "13 21;14;15;16"]).to_string(),
            ),
            10 | 11 => return self.take_memory(random),
            _ => return self.shake(random),
        };
        write(place, file, &value, random)
    }

    /// Does what takes up the memory of a machine in use.
    fn take_memory(&mut self, random: &mut Random) -> Result<()> {
        let group = random.pick(&self.groups[..2]);
        match random.below(5) {
            0 => {
                let mapping = Mapping::anonymous((1 + random.below(512)) * PAGE)?;
                let pin = touched_in(group, || Ok(Pin::new(&mapping)))?;
                tolerate("a pin", pin.map(|pin| self.pinned = Some((pin, mapping))))?;
            }
            1 => self.pinned = None,
            2 => grow_slab("/tmp/disk", 500),
            3 => group
                .set("memory.min", random.pick::<&str>(&["0", "8M"]))
                .and(self.groups[2].set("memory.min", "8M"))?,
            _ => fs::write(LRU_GEN, *random.pick(&["y", "n"]))?,
        }
        Ok(())
    }

    /// Makes a change that is not a setting.
    fn shake(&mut self, random: &mut Random) -> Result<()> {
        match random.below(8) {
            0 => {
                let (from, to) = (random.pick(&self.groups[..2]), random.pick(&self.groups[..2]));
                // A process may end meanwhile.
                from.get("cgroup.procs")?
                    .lines()
                    .for_each(|pid| _ = to.try_set("cgroup.procs", pid));
            }
            1 => {
                let passing = self.groups[2].child("passing", &[])?;
                write(&passing, "palloc.bins", &list(&self.spare, 6, random), random)?;
                ensure!(touched_in(&passing, || Mapping::filled(MIB, 1))?.holds(1));
            }
            2 => fs::write("/proc/sys/vm/compact_memory", "1")?,
            3 => tolerate(CPU, fs::write(CPU, *random.pick(&["0", "1", "1"])))?,
            4 => {
                // Linux tries for as long as a page is pinned, so it is given a few seconds.
                let (file, state) =
                    (random.pick(&MEMORY), random.pick(&["offline", "online_movable"]));
                sh(&format!("timeout 5 sh -c 'echo {state} >{file}' 2>/dev/null || true"))?;
            }
            5 if has_aids() => {
                fs::write(format!("{FAIL_PAGES}/probability"), *random.pick(&["0", "2", "20"]))?
            }
            6 => {
                self.buffers.truncate(random.below(4));
                let buffer = DmaBuf::new((1 + random.below(2048)) * PAGE);
                tolerate("a buffer", buffer.map(|buffer| self.buffers.push(buffer)))?;
            }
            _ => recount_all(..)?,
        }
        Ok(())
    }
}

impl Drop for Upsets {
    fn drop(&mut self) {
        if has_aids() {
            fs::write(format!("{FAIL_PAGES}/probability"), "0").unwrap();
        }
        fs::write(CPU, "1").unwrap();
        for file in MEMORY.iter().filter(|file| fs::read_to_string(file).unwrap() != "online\n") {
            fs::write(file, "online_movable").unwrap();
        }
    }
}
