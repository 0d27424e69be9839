// SPDX-License-Identifier: GPL-2.0-only
//! The steps from the present state to a request's.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{ensure, Context, Result};
use pagewright_core::{AddressMap, Dimension, Pair};
use serde::Serialize;

use super::record::Record;
use super::step::{self, Step};
use super::{Request, Wish};
use crate::cgroups::{children, Cgroups};
use crate::kernel::{self, Dir};
use crate::maps::{self, one_line};
use crate::memory::Memory;
use crate::model::Model;
use crate::settings::Key;
use crate::signals::Held;

#[derive(Default, Serialize)]
pub struct Plan {
    pub steps: Vec<Step>,
    remove: Vec<Dir>,
    migrate: Vec<Dir>,
    units_not_running: Vec<String>,
    pub notes: Vec<String>,
    /// For the [`Record`]s: a group, a file, and what that holds before and after.
    #[serde(skip)]
    changes: Vec<(Dir, &'static str, String, String)>,
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.steps.iter().try_for_each(|step| writeln!(f, "{step}"))?;
        self.remove.iter().try_for_each(|group| writeln!(f, "remove {:?}", group.0))?;
        if self.steps.is_empty() && self.remove.is_empty() {
            writeln!(f, "the settings are in force already")?;
        }
        self.migrate.iter().try_for_each(|group| writeln!(f, "migrate {:?}", group.0))?;
        let mut units = self.units_not_running.iter();
        units.try_for_each(|unit| writeln!(f, "skip {unit:?}: it is not running"))?;
        self.notes.iter().try_for_each(|note| writeln!(f, "{note}"))
    }
}

/// A key of a group, with what it holds and what it should.
struct Setting {
    group: Dir,
    key: Key,
    now: String,
    wanted: String,
}

fn kind(group: &Dir) -> Result<Option<String>> {
    group.get_optional("cgroup.type")
}

/// Services that never run together can have the same exclusive bins. Each stopped one still has to
/// go with everything that is not a service.
fn check_services_in_turn(
    request: &Request<'_>,
    model: &Model,
    memory: &Memory,
    named: &[PathBuf],
) -> Result<()> {
    let is_service = |path: &Path| path.extension().is_some_and(|kind| kind == "service");
    let (mut model, mut named) = (model.clone(), named.to_vec());
    model.0.retain(|path, _| !is_service(path));
    named.retain(|path| !is_service(path));
    let (services, others): (Vec<_>, Vec<_>) =
        request.not_running.iter().cloned().partition(|entry| is_service(entry.0.as_ref()));
    model.check(memory, named.clone(), &others, &[])?;
    services.into_iter().try_for_each(|service| {
        model.check(memory, named.clone(), &[others.clone(), vec![service]].concat(), &[]).map(drop)
    })
}

/// Fails unless every wish is met in full. Returns what it means for the groups that are not named.
fn check(request: &Request<'_>, old_maps: &Pair<AddressMap>) -> Result<Vec<String>> {
    let Request { cgroups, in_force, maps, wishes, not_running, classes, .. } = request;
    let (model, memory) = (request.outcome()?, Memory::here(*maps)?);
    let named: Vec<PathBuf> = wishes.iter().map(|wish| cgroups.path(&wish.group)).collect();
    // A class is checked against the file's groups alone, since its own containers may be running.
    let files = Model(named.iter().map(|path| (path.clone(), model.0[path])).collect());
    let mut notes = model.check(&memory, named.clone(), &[], &[])?;
    match model.check(&memory, named.clone(), not_running, &[]) {
        Ok(assumed) => {
            files.check(&memory, named.clone(), not_running, classes)?;
            notes.extend(assumed);
        }
        Err(clash) => {
            check_services_in_turn(request, &model, &memory, &named)?;
            files.check(&memory, named.clone(), &[], classes)?;
            notes.push(format!("Some services cannot run at the same time: {clash:#}."));
        }
    }

    let (before, after) =
        (in_force.resolve(&Memory::here(*old_maps)?).ok(), model.resolve(&memory)?);
    for (path, config) in model.0.iter().filter(|(path, _)| !named.contains(path)) {
        let was_short = before.as_ref().is_some_and(|before| before.shortfall(path).is_some());
        notes.extend(
            after.shortfall(path).filter(|_| !was_short).map(|text| format!("Now {text}.")),
        );
        for d in Dimension::BOTH.into_iter().filter(|&d| old_maps[d] != maps[d]) {
            if !config.frames[d].is_empty() {
                notes.push(format!("The new {} gives {path:?} other frames.", maps::file(d)));
            }
        }
    }
    Ok(notes)
}

impl Plan {
    pub fn new(request: &Request<'_>) -> Result<Plan> {
        let (cgroups, machine, old) = (request.cgroups, kernel::machine()?, maps::in_force()?);
        let mut plan = Plan { remove: request.remove.clone(), ..Plan::default() };
        plan.units_not_running = request.not_running.iter().map(|entry| entry.0.clone()).collect();
        plan.notes = [request.notes.clone(), check(request, &old)?].concat();
        request.check_room()?;

        let mut all = Vec::new();
        for wish in request.undone.iter().chain(&request.wishes) {
            plan.provide(cgroups, wish)
                .with_context(|| format!("group {:?}", cgroups.path(&wish.group)))?;
            plan.migrate.extend(wish.migrate.then(|| wish.group.clone()));
            for (&key, wanted) in &wish.settings.0 {
                let (group, now) = (wish.group.clone(), key.read(&wish.group)?);
                if now != *wanted {
                    plan.changes.push((group.clone(), key.file(), now.clone(), wanted.clone()));
                }
                all.push(Setting { group, key, now, wanted: wanted.clone() });
            }
        }
        all.sort_by(|a, b| a.group.cmp(&b.group));
        plan.let_go(&mut all, old != request.maps);

        let mut set = |file: &'static str, now: String, wanted: String| {
            (now != wanted).then(|| {
                let step = Step::write(&machine, file, &wanted);
                plan.changes.push((cgroups.root.clone(), file, now, wanted));
                step
            })
        };
        let map = |d: Dimension| (maps::file(d), one_line(&old[d]), one_line(&request.maps[d]));
        let dimensions =
            [Dimension::Color, Dimension::Bin].into_iter().skip(request.cache_map_shrinks.into());
        let maps: Vec<_> =
            dimensions.map(map).map(|(file, now, wanted)| set(file, now, wanted)).collect();
        let now = machine.get("enabled")?;
        let enabled = request.enabled.clone().unwrap_or(now.clone());
        let switch = set("enabled", now, enabled.clone());

        plan.steps.extend(maps.into_iter().flatten());
        all.sort_by_key(|setting| setting.key == Key::Exclusive);
        let differing = all.iter().filter(|setting| setting.now != setting.wanted);
        plan.steps.extend(differing.map(|s| Step::write(&s.group, s.key.file(), &s.wanted)));
        plan.steps.extend(switch);
        if enabled == "0" && all.iter().any(|s| s.key.dimension().is_some() && !s.wanted.is_empty())
        {
            let file = machine.0.join("enabled");
            plan.notes
                .push(format!("Placement is off: no bin or colour applies until {file:?} is 1."));
        }
        Ok(plan)
    }

    /// Makes a group, and gives it the controller.
    fn provide(&mut self, cgroups: &Cgroups, wish: &Wish) -> Result<()> {
        for pair in cgroups.descent(&wish.group).windows(2) {
            let (parent, child) = (&pair[0], &pair[1]);
            // Below a group that has processes and hands a controller down, Linux lets only threaded
            // groups have any.
            let parents_kind = kind(parent)?;
            let is_domain = parents_kind.as_deref() == Some("domain");
            let has_threads =
                parents_kind.is_some() && !(is_domain && cgroups.threads(parent).is_empty());
            let thread = has_threads && kind(child)?.as_deref() != Some("threaded");
            let name = cgroups.path(parent);
            ensure!(
                !thread || wish.can_be_threaded && *child == wish.group,
                "{name:?} has processes of its own or is threaded, so a group below it with settings could hold none; move them to a group beside it"
            );
            ensure!(
                !thread || !is_domain || children(parent).is_empty(),
                "{name:?} has both processes and groups, which a new group would spoil; name another with --parent"
            );
            let steps = [
                cgroups
                    .withholds_controller(parent)?
                    .then(|| Step::Enable { parent: parent.clone() }),
                (!child.0.is_dir()).then(|| Step::Make { group: child.clone() }),
                thread.then(|| Step::Thread { group: child.clone() }),
            ];
            for step in steps.into_iter().flatten() {
                if !self.steps.contains(&step) {
                    self.steps.push(step);
                }
            }
        }
        Ok(())
    }

    /// What changes is first let go of, since the kernel refuses every state on the way that has a
    /// conflict: claims, then lists that the new maps may not have or that may not combine.
    fn let_go(&mut self, all: &mut [Setting], new_maps: bool) {
        for group in all.chunk_by_mut(|a, b| a.group == b.group).rev() {
            let is_changing = |s: &&Setting| s.key.dimension().is_some() && s.now != s.wanted;
            let changing = group.iter().filter(is_changing).count();
            for Setting { group, key, now, wanted } in group.iter_mut().rev() {
                let blank = match key {
                    Key::Exclusive => new_maps || changing > 0 || wanted == "0",
                    _ => key.dimension().is_some() && (new_maps || changing > 1),
                };
                if blank && now != key.default() {
                    *now = key.default().into();
                    self.steps.push(Step::write(group, key.file(), now));
                }
            }
        }
    }

    /// Takes the steps, all or none.
    pub fn carry_out(&self, signals: &Held) -> Result<()> {
        step::take_all(&self.steps, signals)
    }

    /// Once they have been taken: notes them for a later `--prune`, and removes what this one should.
    pub fn record_and_remove(&self) -> Result<()> {
        let made = self.steps.iter().filter_map(|step| match step {
            Step::Make { group } => Some(Record::update(group, |record| record.made = true)),
            _ => None,
        });
        let written = self.changes.iter().map(|(group, file, from, to)| {
            Record::update(group, |record| record.note(file, from, to))
        });
        // A delegate cannot keep a record, and has no use for one.
        let mut faults = made.chain(written).filter_map(Result::err);
        if let Some(fault) =
            faults.find(|fault| fault.kind() != std::io::ErrorKind::PermissionDenied)
        {
            crate::output::say(format_args!("--prune will not know of some of this: {fault}"));
        }
        self.remove.iter().try_for_each(|Dir(path)| {
            fs::remove_dir(path)
                .with_context(|| format!("the settings are in force, but {path:?} stays"))
        })
    }

    /// Moves pages into place. One group's failure does not keep the next from its turn.
    pub fn migrate(&self, signals: &Held) -> Result<()> {
        let results = self.migrate.iter().map(|group| {
            signals.check().with_context(|| format!("{:?}", group.0))?;
            group.set("palloc.migrate", "1")
        });
        let faults: Vec<String> =
            results.filter_map(Result::err).map(|e| format!("{e:#}")).collect();
        ensure!(faults.is_empty(), "not all pages have been moved: {}", faults.join("\n"));
        Ok(())
    }
}
