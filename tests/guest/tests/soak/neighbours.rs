// SPDX-License-Identifier: GPL-2.0-only
//! A bystander that has to stay alive and served, beside an ordinary user and a delegate who do at
//! random all that they can.

use std::os::unix::fs::chown;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{ensure, Result};
use guest_tests::*;
use witness::*;

use crate::upset::tolerate;

const USER: u32 = 1000;
const DELEGATE: u32 = 1001;
const PAUSE: Duration = Duration::from_millis(150);
const COLORS: [&str; 4] = ["", "0-3", "2-7", "0,2,4,6-7"];

/// The three processes. Dropping this ends them, and removes their groups.
pub struct Neighbours {
    processes: [(&'static str, Child); 3],
    /// The bystander counts its rounds here.
    rounds: Mapping,
    _groups: (Cleanup, [Group; 2]),
}

impl Neighbours {
    pub fn new(random: &mut Random) -> Result<Neighbours> {
        let root = Group::root();
        let (delegated, served) = (root.child("delegated", &[])?, root.child("served", &[])?);
        for file in ["", "cgroup.procs", "cgroup.subtree_control"] {
            chown(delegated.path().join(file), Some(DELEGATE), None)?;
        }
        let rounds = Mapping::new(PAGE, libc::MAP_SHARED, None)?;
        let [users, delegates] = [(); 2].map(|()| Random(random.below(1 << 30) as u64));
        let processes = [
            ("bystander", Child::spawn(|| bystander(&served, &rounds))?),
            ("user", Child::spawn(|| user(users))?),
            ("delegate", Child::spawn(|| delegate(&delegated, delegates))?),
        ];
        let leftovers =
            Cleanup("cd /sys/fs/cgroup; find delegated served -mindepth 1 -type d -delete");
        Ok(Neighbours { processes, rounds, _groups: (leftovers, [delegated, served]) })
    }

    pub fn check_alive(&mut self) -> Result<()> {
        self.processes.iter_mut().try_for_each(|(name, process)| {
            ensure!(process.is_running(), "the {name} has failed");
            Ok(())
        })
    }

    /// Waits for a whole round of the bystander.
    pub fn check_served(&mut self) -> Result<()> {
        let before = self.rounds.read(0);
        eventually("the bystander is served", || {
            self.check_alive().map(|()| self.rounds.read(0) > before + 1)
        })
    }
}

/// Holds huge pages, and keeps making groups and moving into them.
fn bystander(served: &Group, rounds: &Mapping) -> Result<()> {
    let huge = Mapping::anonymous(8 * MIB)?;
    huge.advise(libc::MADV_HUGEPAGE)?;
    huge.fill(1);
    for round in 1.. {
        let group = served.child("passing", &[])?;
        ensure!(
            touched_in(&group, || Mapping::filled(MIB / 4, round))?.holds(round) && huge.holds(1)
        );
        rounds.write(0, round);
        sleep(PAUSE);
    }
    Ok(())
}

/// Uses every flag, advice and `prctl`.
fn user(mut random: Random) -> Result<()> {
    become_user(USER)?;
    let mut held: Vec<(Option<Pin>, Mapping)> = Vec::new();
    loop {
        let (sharing, color) = (
            *random.pick(&[libc::MAP_PRIVATE, libc::MAP_SHARED]),
            *random.pick(&[0, MAP_COLOR_RESTRICT, MAP_COLOR_SPREAD]),
        );
        let mapping = Mapping::new((1 + random.below(512)) * PAGE, sharing | color, None)?;
        mapping.fill(1);
        let mut pin = None;
        match random.below(6) {
            0 => shelter(random.below(2))?,
            1 => tolerate("a pin", Pin::new(&mapping).map(|it| pin = Some(it)))?,
            2 => Child::spawn(|| Ok(mapping.advise(MADV_COLOR_SPREAD)?))?.join()?,
            _ => {
                let advice =
                    *random.pick(&[MADV_COLOR_RESTRICT, MADV_COLOR_SPREAD, MADV_COLOR_OPEN]);
                mapping.advise_pages(0, 1 + random.below(mapping.pages()), advice)?;
            }
        }
        ensure!(mapping.holds(1), "a page lost its content");
        held.truncate(random.below(16));
        held.push((pin, mapping));
        sleep(PAUSE);
    }
}

/// Writes every file of its own subtree, in which it keeps making and removing groups.
fn delegate(delegated: &Group, mut random: Random) -> Result<()> {
    let home = delegated.child("home", &[])?;
    chown(home.path().join("cgroup.procs"), Some(DELEGATE), None)?;
    home.enter()?;
    become_user(DELEGATE)?;
    loop {
        let job = delegated.child("job", &[])?;
        for _ in 0..6 {
            let (file, values): (&str, &[&str]) = *random.pick(&[
                ("palloc.bins", &["", "0-7", "4-15", "99"][..]),
                ("palloc.colors", &COLORS),
                ("palloc.colors.restricted", &COLORS),
                ("palloc.colors.open", &COLORS),
                ("palloc.fallback", &["inherit", "opbs", "apbs"]),
                ("palloc.wear", &["inherit", "on"]),
                ("palloc.cma.max", &["max", "1M"]),
                ("palloc.migrate", &["1"]),
            ]);
            tolerate(file, job.try_set(file, random.pick::<&str>(values)))?;
            job.enter()?;
            ensure!(Mapping::filled(MIB / 4, 1)?.holds(1) && job.get("palloc.stat").is_ok());
            home.enter()?;
            sleep(PAUSE);
        }
    }
}
