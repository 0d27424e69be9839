// SPDX-License-Identifier: GPL-2.0-only
//! Ways to make the kernel outgrow its pageblocks, on two CPUs.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{ensure, Result};
use witness::{pin_to_cpu, Group, Mapping, Random, MIB, PAGE};

use crate::measure::meminfo_kib;

pub const DIRECTORY: &str = "/tmp/work";
pub const HUGE_PAGE: usize = 2 * MIB;

/// What a workload keeps while the pageblocks are counted.
#[derive(Default)]
pub struct Load {
    pub memory: Vec<Mapping>,
    sockets: Vec<UnixStream>,
}

impl From<Mapping> for Load {
    fn from(memory: Mapping) -> Load {
        Load { memory: vec![memory], ..Load::default() }
    }
}

/// Free and total memory, in bytes.
pub fn ram() -> (usize, usize) {
    // SAFETY: all zeros is a valid `sysinfo`, which the call fills in.
    let info = unsafe {
        let mut info: libc::sysinfo = std::mem::zeroed();
        libc::sysinfo(&mut info);
        info
    };
    (info.freeram as usize, info.totalram as usize)
}

/// Faults once in each of `count` huge pages' worth of addresses.
pub fn huge_faults(count: usize) -> Result<Mapping> {
    let mapping = Mapping::anonymous(count * HUGE_PAGE)?;
    mapping.advise(libc::MADV_HUGEPAGE)?;
    (0..count).for_each(|i| mapping.write(i * HUGE_PAGE / PAGE, 1));
    Ok(mapping)
}

/// Runs `work` on each CPU at once, with the CPU's number and random numbers of its own.
pub fn on_both_cpus(
    random: &mut Random,
    work: impl Fn(usize, &mut Random) -> Result<Load> + Sync,
) -> Result<Load> {
    thread::scope(|scope| {
        let threads = [0, 1].map(|cpu| {
            let (mut random, work) = (Random(1 + random.below(1 << 30) as u64), &work);
            scope.spawn(move || pin_to_cpu(cpu).and_then(|()| work(cpu, &mut random)))
        });
        let mut all = Load::default();
        for thread in threads {
            let load = thread.join().expect("a workload panicked")?;
            all.memory.extend(load.memory);
            all.sockets.extend(load.sockets);
        }
        Ok(all)
    })
}

fn path(number: usize) -> PathBuf {
    Path::new(DIRECTORY).join(number.to_string())
}

/// Anonymous memory that fills all but 96 MiB, and yields in holes of 1 to 8 pages as the slab grows.
///
/// It does not go by `MemFree`, which leaves out the per-CPU lists: a kernel with longer ones would
/// be given more memory.
struct Yielding {
    memory: Mapping,
    /// The pages that it and the slab had at first.
    budget: usize,
}

impl Yielding {
    fn new() -> Result<Yielding> {
        let memory = Mapping::anonymous((ram().0 - 96 * MIB) / PAGE * PAGE)?;
        memory.advise(libc::MADV_NOHUGEPAGE)?;
        memory.fill(1);
        Ok(Yielding { memory, budget: Yielding::used()? })
    }

    fn used() -> Result<usize> {
        Ok((meminfo_kib("AnonPages:")? + meminfo_kib("Slab:")?) * 1024 / PAGE)
    }

    /// Makes a directory of a hundred empty files.
    fn make(&self, directory: usize, random: &mut Random) -> Result<()> {
        fs::create_dir(path(directory))?;
        for name in 0..100 {
            File::create(path(directory).join(name.to_string()))?;
        }
        for _ in 0..Yielding::used()?.saturating_sub(self.budget) / 8 {
            let (first, count) = (random.below(self.memory.pages() - 8), 1 + random.below(8));
            self.memory.advise_pages(first, count, libc::MADV_DONTNEED)?;
        }
        Ok(())
    }

    /// Each CPU makes every other directory.
    fn make_all(&self, directories: usize, random: &mut Random) -> Result<Load> {
        on_both_cpus(random, |cpu, random| {
            (cpu..directories).step_by(2).try_for_each(|number| self.make(number, random))?;
            Ok(Load::default())
        })
    }
}

/// 200,000 empty tmpfs files are made.
pub fn ageing(random: &mut Random) -> Result<Load> {
    let anonymous = Yielding::new()?;
    anonymous.make_all(2000, random)?;
    Ok(anonymous.memory.into())
}

/// 140,000 are made before the policy is turned on. 16 huge pages are asked for at once, and then
/// each directory in turn is replaced.
pub fn late(policy: &str, defrag_mode: bool, random: &mut Random) -> Result<Load> {
    const DIRECTORIES: usize = 1400;
    let anonymous = Yielding::new()?;
    anonymous.make_all(DIRECTORIES, random)?;
    if defrag_mode {
        Group::existing("/proc/sys/vm").set("defrag_mode", "1")?;
    }
    if policy != "stock" {
        Group::root().set("palloc.fallback", policy)?;
    }
    huge_faults(16)?;
    on_both_cpus(random, |cpu, random| {
        for number in (cpu..DIRECTORIES).step_by(2) {
            fs::remove_dir_all(path(number))?;
            anonymous.make(number, random)?;
        }
        Ok(Load::default())
    })?;
    Ok(anonymous.memory.into())
}

/// Files of 1 to 31 KiB, to 150% of RAM. Twenty times, a sixteenth of RAM is faulted in anew.
pub fn files(random: &mut Random) -> Result<Load> {
    let (total, bytes) = (ram().1, [7; 32 << 10]);
    let mut huge = Mapping::anonymous(PAGE)?;
    for round in 0..20 {
        on_both_cpus(random, |cpu, random| {
            let (directory, mut written) = (path(2 * round + cpu), 0);
            fs::create_dir(&directory)?;
            while written < total * 3 / 2 / 40 {
                let len = (1 + random.below(31)) << 10;
                fs::write(directory.join(written.to_string()), &bytes[..len])?;
                written += len;
            }
            Ok(Load::default())
        })?;
        drop(huge);
        huge = huge_faults(total / 16 / HUGE_PAGE)?;
    }
    Ok(huge.into())
}

/// One CPU reads at random from 3,000 sparse files of 256 KiB. The other makes 30,000 socket pairs, of
/// which a quarter of the ends stay open. Ten times, 16 huge pages are faulted in anew.
pub fn sockets(random: &mut Random) -> Result<Load> {
    const FILES: usize = 3000;
    const SIZE: usize = 256 << 10;
    let limit = libc::rlimit { rlim_cur: 1 << 16, rlim_max: 1 << 16 };
    // SAFETY: `limit` outlives the call.
    ensure!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) } == 0, "too few descriptors");
    for number in 0..FILES {
        let file = File::options().read(true).write(true).create_new(true).open(path(number))?;
        file.set_len(SIZE as u64)?;
        file.read_exact_at(&mut vec![0; SIZE], 0)?;
    }
    let mut load = Load::default();
    for _ in 0..10 {
        let made = on_both_cpus(random, |cpu, random| {
            let mut load = Load::default();
            for _ in 0..3000 {
                if cpu == 0 {
                    let offset = random.below(SIZE / PAGE - 4) * PAGE;
                    File::open(path(random.below(FILES)))?
                        .read_exact_at(&mut [0; 4 * PAGE], offset as u64)?;
                } else {
                    load.sockets.extend(<[UnixStream; 2]>::from(UnixStream::pair()?));
                }
            }
            load.sockets.retain(|_| random.below(4) == 0);
            Ok(load)
        })?;
        load.sockets.extend(made.sockets);
        load.memory.clear();
        load.memory.push(huge_faults(16)?);
    }
    Ok(load)
}
