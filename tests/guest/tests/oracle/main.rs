// SPDX-License-Identifier: GPL-2.0-only
//! Seeded machines, on which a process may be killed only where the [`model`] says so.
//!
//! `SUITE_MACHINES` says how many to try, and `SUITE_FIRST_MACHINE` the seed of the first.
// boot: --memory 256M --disk 320M

mod model;

use std::io::Write;
use std::os::fd::AsRawFd;
use std::{env, io};

use anyhow::{ensure, Context, Result};
use guest_tests::*;
use model::{list, Size, Verdict, BINS};
use witness::*;

/// Bins of 8 MiB.
const MAP: Map = Map(&[&[12], &[13], &[19], &[20], &[14]]);
const FRAMES: usize = 256 * MIB / PAGE;
const DISK: &str = "/tmp/disk";
/// What a forked process holds besides its load.
const OWN_PAGES: usize = 48;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Anonymous,
    Locked,
    Pinned,
    Restricted,
    Cached,
    Kernel,
}

use Kind::*;

/// A process, and the memory that it has touched.
struct Load {
    group: usize,
    kind: Kind,
    mapping: Mapping,
    process: Option<Parked>,
}

impl Load {
    fn start(groups: &[Group], group: usize, kind: Kind, pages: usize) -> Result<Load> {
        let flags = libc::MAP_PRIVATE | if kind == Restricted { MAP_COLOR_RESTRICT } else { 0 };
        let mapping = Mapping::new(pages * PAGE, flags, None)?;
        let process = Parked::new(&groups[group], || {
            let (mut pin, mut file, mut pipes) = (None, None, Vec::new());
            match kind {
                Anonymous | Restricted => mapping.fill(1),
                Locked => mapping.lock()?,
                Pinned => pin = Some(Pin::new(&mapping)?),
                Cached => file.insert(SparseFile::new(DISK, pages * PAGE)?).read()?,
                Kernel => {
                    for _ in 0..pages.div_ceil(256) {
                        let (reader, mut writer) = io::pipe()?;
                        // SAFETY: no memory is involved.
                        unsafe { libc::fcntl(writer.as_raw_fd(), libc::F_SETPIPE_SZ, MIB) };
                        writer.write_all(&[1; 64 * PAGE])?;
                        pipes.push((reader, writer));
                    }
                }
            }
            Ok((pin, file, pipes))
        });
        Ok(Load { group, kind, mapping, process: process.ok() })
    }

    fn is_alive(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| process.0.is_running())
    }

    fn frames(&self) -> Result<Vec<u64>> {
        self.process.as_ref().context("the process has gone")?.frames(&self.mapping)
    }
}

/// By kpageflags. Free pages on per-CPU lists pass for the kernel's, which errs on the safe side.
fn sizes() -> Result<[Size; BINS]> {
    const LRU_OR_BUDDY: u64 = 1 << 5 | 1 << 10;
    const RESERVED: u64 = 1 << 32;
    let mut sizes = [Size::default(); BINS];
    for (frame, flags) in (0..).zip(page_flags(0, FRAMES - 64)?) {
        if let Some(size) = sizes.get_mut(MAP.bin(frame)) {
            size.all += usize::from(flags & RESERVED == 0);
            size.for_users += usize::from(flags & LRU_OR_BUDDY != 0);
        }
    }
    Ok(sizes)
}

/// The cgroups of a machine. Children are removed before their parents.
struct Cgroups(Vec<Group>);

impl Cgroups {
    fn new(groups: &[model::Group], memory: &str) -> Result<Cgroups> {
        let (root, mut made) = (Group::root(), Cgroups(Vec::new()));
        for (name, group) in groups.iter().enumerate() {
            let parent = group.parent.map_or(&root, |parent| &made.0[parent]);
            parent.set("cgroup.subtree_control", memory)?;
            let bins = Vec::from_iter(list(group.asked).iter().map(usize::to_string)).join(",");
            let exclusive = if group.exclusive { "1" } else { "0" };
            let settings = [("palloc.bins", &*bins), ("palloc.exclusive", exclusive)];
            made.0.push(parent.child(&format!("g{name}"), &settings)?);
        }
        Ok(made)
    }
}

impl Drop for Cgroups {
    fn drop(&mut self) {
        while self.0.pop().is_some() {}
    }
}

/// Starts loads that fit until little room is left, and then one that does not.
fn try_machine(seed: u64, cache: &SparseFile, story: &mut String) -> Result<()> {
    let mut random = Random(seed);
    let mut groups = model::groups(&mut random);
    let (lru, memory) = (random.pick(&["y", "n"]), random.pick(&["+memory", "-memory"]));
    *story += &format!("multi-gen LRU {lru}, {memory}, {groups:?}");
    let _lru = Knob::set("/sys/kernel/mm/lru_gen/enabled", lru)?;
    // On a full machine kswapd frees frames in all bins, which would hide a worker that does not.
    if random.below(4) == 0 {
        cache.read()?;
    } else {
        sh("echo 1 >/proc/sys/vm/drop_caches")?;
    }
    let cgroups = Cgroups::new(&groups, memory)?;
    let is_leaf = |it: &usize| groups.iter().all(|other| other.parent != Some(*it));
    let leaves: Vec<usize> = (0..groups.len()).filter(is_leaf).collect();
    let (mut innocent, mut loads) = (bystander(&Group::root())?, Vec::new());
    let mut room = sizes()?;

    for _ in 0..24 {
        let (group, mut pages) = (*random.pick(&leaves), 256 + random.below(1024));
        let kind =
            *random.pick(&[Anonymous, Anonymous, Locked, Pinned, Restricted, Cached, Kernel]);
        let kept = OWN_PAGES + if matches!(kind, Cached | Kernel) { 0 } else { pages };
        if model::judge(&groups, &room, group, kept) != Verdict::Fits {
            continue;
        }
        if kind == Cached {
            pages = list(groups[group].bins).iter().map(|&bin| room[bin].all).sum();
        }
        *story += &format!("\n{pages} pages {kind:?} in g{group}, with {room:?}");
        loads.push(Load::start(&cgroups.0, group, kind, pages)?);
        ensure!(loads.iter_mut().all(Load::is_alive), "a process died, although all fits");
        groups[group].pages += kept;
        if let Some(load) = loads.last().filter(|load| load.kind == Pinned) {
            let pinned = groups[group].pinned.iter_mut().zip(MAP.histogram(&load.frames()?));
            pinned.for_each(|(all, more)| *all += more);
        }
        if kind == Kernel {
            room = sizes()?;
        }
    }
    for load in loads.iter().filter(|load| !matches!(load.kind, Cached | Kernel)) {
        let frames = load.frames()?;
        let outside = MAP.outside(&frames, &list(groups[load.group].bins));
        ensure!(frames.len() == load.mapping.pages(), "pages of g{} are gone", load.group);
        ensure!(outside == 0, "{outside} pages of g{} are outside its bins", load.group);
    }

    let needy = *random.pick(&leaves);
    let mut verdicts = (256..).step_by(256).map(|it| (it, model::judge(&groups, &room, needy, it)));
    let Some((pages, Verdict::Overfull(suspects))) =
        verdicts.find(|(_, verdict)| matches!(verdict, Verdict::Overfull(_)))
    else {
        unreachable!("enough pages fill any bins")
    };
    *story += &format!("\n{pages} pages too many in g{needy}, for which {suspects:?} may die");
    loads.push(Load::start(&cgroups.0, needy, Anonymous, pages)?);
    // An exclusive group is owed the frames that others' pages are stuck in, and goes outside for them.
    let is_owed = groups[groups[needy].parent.unwrap_or(needy)].exclusive
        && cgroups.0[needy].counter("palloc.events", "outside")? > 0;
    if !is_owed {
        eventually("a process has died", || Ok(!loads.iter_mut().all(Load::is_alive)))?;
    }
    for load in &mut loads {
        ensure!(
            load.is_alive() || suspects.contains(&load.group),
            "g{} lost a process",
            load.group
        );
    }
    ensure!(innocent.0.is_running(), "a process of the root was killed");
    Ok(())
}

#[test]
fn nobody_dies_while_all_fits_and_then_only_those_that_do_not() -> Result<()> {
    let number = |name: &str, usual: u64| env::var(name).map_or(Ok(usual), |text| text.parse());
    let (first, count) = (number("SUITE_FIRST_MACHINE", 1)?, number("SUITE_MACHINES", 5)?);
    let make = "mkfs.ext4 -qF -b 4096 -O ^has_journal -E nodiscard /dev/vda";
    let _disk = Cleanup::after(
        &format!("{make}; mkdir -p {DISK}; mount /dev/vda {DISK}"),
        "umount /tmp/disk",
    )?;
    machine().set("bank_map", &MAP.text())?;
    let cache = SparseFile::new(DISK, FRAMES * PAGE)?;
    for seed in first..first + count {
        let mut story = String::new();
        try_machine(seed, &cache, &mut story)
            .with_context(|| format!("on machine {seed}: {story}"))?;
    }
    Ok(())
}
