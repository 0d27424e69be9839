// SPDX-License-Identifier: GPL-2.0-only
//! What making room and changing settings cost, as a group, its depth and the number of groups grow.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{bail, ensure, Result};
use serde_json::Value;
use witness::{machine, Child, Group, Map, Mapping, SparseFile, MIB, PAGE};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};
use crate::measure::{cost, meminfo_kib, mount_disk, sh, LRUS};

pub const BENCH: Bench = Bench {
    name: "reclaim",
    about: "instructions to make room and to change settings, beside Linux's own limits",
    host,
    guest,
};

const METHOD: &str = "Guest instructions (--icount) of the caller and of all other threads, with the \
    bank map 12;13;19;20. Stream: each page of 48 MiB read through 24 MiB of room, in a group that \
    has 8 of 16 bins and fills the rest of them with anonymous memory; stock has memory.max instead. \
    Depth: each page of 12 MiB touched in 4 bins, or on stock anywhere, while a cgroup at that depth \
    has filled memory with cache. Cpuset: each page of 44 MiB, when cpuset.mems drops one of two \
    nodes and the 4 bins of the other are too small. Groups: one operation on one of so many groups; \
    stock uses cpuset.mems and memory.stat.";

const DEPTHS: [usize; 2] = [1, 400];
const GROUPS: [usize; 2] = [10, 3000];
const OPERATIONS: [&str; 3] = ["a write", "a read of the counters", "rmdir"];
const NO_CONTROLLER: &str = "stream without the memory controller";

type Costs = Vec<(String, f64)>;

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    let lrus = LRUS.map(|(name, _)| name);
    let boots = [
        (["stream", lrus[0]], &["--memory", "1G"][..]),
        (["stream", lrus[1]], &["--memory", "1G"]),
        (["depth", lrus[0]], &["--memory", "256M"]),
        (["cpuset", lrus[0]], &["--memory", "256M", "--nodes", "2"]),
        (["groups", lrus[0]], &["--memory", "1G"]),
    ];
    for ([part, lru], machine) in harness.runs().flat_map(|_| boots) {
        for (kernel, name) in [(Kernel::Stock, "stock"), (Kernel::Pagewright, "Pagewright")] {
            let guest = harness.guest(kernel, &[&["--icount", "--disk", "64M"], machine].concat());
            for (row, count) in guest.run::<Costs>(&[name, part, lru])? {
                report.record(&row, name, count);
            }
        }
    }
    for row in lrus.map(|lru| format!("stream, {lru}")) {
        let ratio = report.median(&row, "Pagewright")? / report.median(&row, "stock")?;
        report.target(&format!("{row}: over memory.max"), ratio, Goal::AtMost(2.0));
    }
    let [shallow, deep] = DEPTHS.map(|depth| format!("depth {depth}"));
    let growth = |column| report.ratio(&deep, &shallow, column);
    let ratio = growth("Pagewright")? / growth("stock")?;
    report.target("growth with depth, over stock's", ratio, Goal::AtMost(1.0));
    for operation in OPERATIONS {
        let [few, many] = GROUPS.map(|groups| format!("{operation} among {groups} groups"));
        let growth = report.ratio(&many, &few, "Pagewright")?;
        report.target(&format!("{many}: over {}", GROUPS[0]), growth, Goal::AtMost(1.5));
    }
    Ok(report)
}

fn guest(arguments: &[String]) -> Result<Value> {
    let [kernel, part, lru] = arguments else { bail!("expected a kernel, a part and an LRU") };
    let Some((_, enabled)) = LRUS.iter().find(|it| it.0 == lru) else { bail!("no such LRU") };
    fs::write("/sys/kernel/mm/lru_gen/enabled", enabled)?;
    fs::write("/sys/kernel/mm/transparent_hugepage/enabled", "never")?;
    let ours = kernel != "stock";
    if ours {
        machine().set("bank_map", &Map::PAPER.text())?;
        Group::root().set("cgroup.subtree_control", "+palloc")?;
    }
    Group::root().set("cgroup.subtree_control", "+memory +cpuset")?;
    Ok(serde_json::to_value(match part.as_str() {
        "stream" => streams(ours, lru)?,
        "depth" => depths(ours)?,
        "cpuset" => cpuset(ours)?,
        "groups" => groups(ours)?,
        _ => bail!("no such part"),
    })?)
}

/// A group, which on our kernel has these bins.
fn child(parent: &Group, name: &str, bins: Option<&str>) -> Result<Group> {
    fs::create_dir(parent.path().join(name))?;
    let group = Group::existing(parent.path().join(name));
    bins.map_or(Ok(()), |bins| group.set("palloc.bins", bins)).map(|()| group)
}

fn streams(ours: bool, lru: &str) -> Result<Costs> {
    let (disk, half) = (mount_disk()?, meminfo_kib("MemTotal:")? * 1024 / 2 / MIB * MIB);
    let stream = |name: &str| -> Result<f64> {
        let group = child(&Group::root(), name, ours.then_some("0-7"))?;
        if !ours {
            group.set("memory.max", &half.to_string())?;
        }
        group.enter()?;
        let _held = Mapping::filled(half - 24 * MIB, 1)?;
        let first = SparseFile::new(disk, 24 * MIB)?;
        first.read()?;
        let file = SparseFile::new(disk, 48 * MIB)?;
        let all = cost(|| Ok(file.read()?))?;
        ensure!(file.missing()? >= file.pages() / 2, "the file has had more room than 24 MiB");
        Group::root().enter()?;
        Ok(all / file.pages() as f64)
    };
    let mut costs = vec![(format!("stream, {lru}"), stream("charged")?)];
    if ours {
        Group::root().set("cgroup.subtree_control", "-memory")?;
        costs.push((format!("{NO_CONTROLLER}, {lru}"), stream("uncharged")?));
    }
    Ok(costs)
}

fn depths(ours: bool) -> Result<Costs> {
    let (disk, task) = (mount_disk()?, child(&Group::root(), "task", ours.then_some("0-3"))?);
    let at = |depth: usize| -> Result<(String, f64)> {
        let mut reader = child(&Group::root(), &depth.to_string(), None)?;
        for _ in 1..depth {
            reader.set("cgroup.subtree_control", "+memory")?;
            reader = child(&reader, "d", None)?;
        }
        let file = SparseFile::new(disk, meminfo_kib("MemTotal:")? * 1024 / 8 * 9)?;
        Child::spawn(|| reader.enter().and_then(|()| Ok(file.read()?)))?.join()?;
        task.enter()?;
        let mapping = Mapping::anonymous(12 * MIB)?;
        let all = cost(|| Ok(mapping.advise(libc::MADV_POPULATE_WRITE)?))?;
        Group::root().enter()?;
        Ok((format!("depth {depth}"), all / mapping.pages() as f64))
    };
    DEPTHS.into_iter().map(at).collect()
}

fn cpuset(ours: bool) -> Result<Costs> {
    let cache = SparseFile::new(mount_disk()?, 200 * MIB)?;
    cache.read()?;
    let group = child(&Group::root(), "task", ours.then_some("4-7"))?;
    group.set("cpuset.mems", "0-1")?;
    group.enter()?;
    let _held = Mapping::filled(44 * MIB, 1)?;
    // The pages move after the write has returned, and a move of any task waits for them.
    let all = cost(|| group.set("cpuset.mems", "1").and_then(|()| group.enter()))?;
    Ok(vec![("cpuset".to_owned(), all / (44 * MIB / PAGE) as f64)])
}

fn groups(ours: bool) -> Result<Costs> {
    let (setting, counters) =
        if ours { ("palloc.bins", "palloc.stat") } else { ("cpuset.mems", "memory.stat") };
    let (root, mut costs, mut made) = (Group::root(), Costs::new(), 0);
    child(&root, "first", ours.then_some("1"))?;
    for count in GROUPS {
        sh(&format!("cd /sys/fs/cgroup; seq {made} {} | xargs mkdir", count - 1))?;
        let group = Group::existing(root.path().join(made.to_string()));
        made = count;
        // Linux's own threads have work to do for each new group.
        sleep(Duration::from_secs(3));
        let each = [
            cost(|| group.set(setting, "0"))?,
            cost(|| group.get(counters).map(drop))?,
            cost(|| Ok(fs::remove_dir(group.path())?))?,
        ];
        let rows = OPERATIONS.map(|operation| format!("{operation} among {count} groups"));
        costs.extend(rows.into_iter().zip(each));
    }
    Ok(costs)
}
