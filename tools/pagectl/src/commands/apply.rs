// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl apply`: works out the steps from the present state to a file's, takes them, and takes
//! them back if one is refused.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{anyhow, ensure, Context, Result};
use pagewright_core::text::parse_limit;
use pagewright_core::{AddressMap, Dimension, Pair, Set};
use serde::Serialize;

use crate::config::{self, Config, GROUP_FILES};
use crate::kernel::{self, subtree, Cgroups, Dir};
use crate::maps::{self, geometry, one_line, page_size};
use crate::output::Output;

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "FILE.toml")]
    file: PathBuf,
    /// Print the steps without taking them
    #[arg(long)]
    dry_run: bool,
}

#[derive(PartialEq, Serialize)]
#[serde(tag = "step", rename_all = "snake_case")]
enum Step {
    Make { group: PathBuf },
    Enable { parent: PathBuf },
    Write { directory: PathBuf, file: &'static str, value: String },
}

impl Step {
    fn write(dir: &Dir, file: &'static str, value: &str) -> Step {
        Step::Write { directory: dir.0.clone(), file, value: value.to_owned() }
    }

    /// Takes the step, and returns what takes it back.
    fn take(&self) -> Result<Box<dyn FnOnce() -> Result<()> + '_>> {
        const CONTROL: &str = "cgroup.subtree_control";
        Ok(match self {
            Step::Make { group } => {
                fs::create_dir(group).with_context(|| format!("cannot make {group:?}"))?;
                Box::new(move || Ok(fs::remove_dir(group)?))
            }
            Step::Enable { parent } => {
                Dir(parent.clone()).set(CONTROL, "+palloc")?;
                Box::new(|| Dir(parent.clone()).set(CONTROL, "-palloc"))
            }
            Step::Write { directory, file, value } => {
                let dir = Dir(directory.clone());
                let before = written(&dir, file)?;
                dir.set(file, value)?;
                Box::new(move || dir.set(file, &before))
            }
        })
    }
}

/// A text that brings back a file's present state.
///
/// `palloc.colors.restricted` reads the colours in force even when none were written, and only
/// `palloc.colors.restricted.written` tells the two apart.
fn written(dir: &Dir, file: &str) -> Result<String> {
    dir.get_optional(&format!("{file}.written"))?.map_or_else(|| dir.get(file), Ok)
}

#[derive(Default, Serialize)]
struct Plan {
    steps: Vec<Step>,
    migrate: Vec<PathBuf>,
    /// systemd makes a unit's cgroup when it starts the unit.
    units_not_running: Vec<String>,
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for step in &self.steps {
            match step {
                Step::Make { group } => writeln!(f, "make {group:?}"),
                Step::Enable { parent } => writeln!(f, "enable palloc below {parent:?}"),
                Step::Write { directory, file, value } => {
                    writeln!(f, "write {value:?} to {:?}", directory.join(file))
                }
            }?;
        }
        if self.steps.is_empty() {
            writeln!(f, "the settings are in force already")?;
        }
        self.migrate.iter().try_for_each(|group| writeln!(f, "migrate {group:?}"))?;
        self.units_not_running
            .iter()
            .try_for_each(|unit| writeln!(f, "skip {unit:?}: it is not running"))
    }
}

/// A file of a group, with what it holds and what it should.
struct Setting {
    group: Dir,
    file: &'static str,
    now: String,
    wanted: String,
}

fn dimension_of(file: &str) -> Option<Dimension> {
    (file == "palloc.bins")
        .then_some(Dimension::Bin)
        .or(file.starts_with("palloc.colors").then_some(Dimension::Color))
}

fn wanted_maps(config: &Config) -> Result<Pair<AddressMap>> {
    let mut wanted = maps::in_force()?;
    for (d, text) in Dimension::BOTH.into_iter().zip([&config.bank_map, &config.cache_map]) {
        if let Some(text) = text {
            let text = maps::find_preset(text).map_or(text.as_str(), |preset| preset.functions);
            wanted[d] = maps::parse(text, geometry(page_size())).context(maps::file(d))?;
        }
    }
    Ok(wanted)
}

/// A limit in the form that the kernel gives back, so that the two can be compared.
fn limit_as_shown(text: &str) -> Option<String> {
    let pages = parse_limit(text.as_bytes())? / page_size();
    let is_limit = pages < u64::MAX / page_size();
    Some(if is_limit { (pages * page_size()).to_string() } else { "max".into() })
}

fn settings(
    group: &Dir,
    is_root: bool,
    config: &config::Group,
    maps: &Pair<AddressMap>,
) -> Result<Vec<Setting>> {
    let mut settings = Vec::new();
    for (file, (given, default)) in GROUP_FILES.into_iter().zip(config.values()) {
        // The root's defaults come from the boot line.
        let Some(mut wanted) = given.or((!is_root).then(|| default.into())) else { continue };
        if let Some(d) = dimension_of(file) {
            let set = Set::parse(wanted.as_bytes(), maps[d].count())
                .map_err(|error| anyhow!("{file}: {error}"))?;
            wanted = set.to_string();
        } else if file == "palloc.cma.max" {
            wanted = limit_as_shown(&wanted).unwrap_or(wanted);
        }
        let now = if group.has(file) { written(group, file)? } else { default.into() };
        settings.push(Setting { group: group.clone(), file, now, wanted });
    }
    Ok(settings)
}

impl Plan {
    /// The cgroup that a name stands for. A unit's is looked for, and never made.
    fn locate(&mut self, cgroups: &Cgroups, name: &str) -> Result<Option<Dir>> {
        if ![".service", ".slice", ".scope"].iter().any(|suffix| name.ends_with(suffix)) {
            return cgroups.group(Path::new(name)).map(Some);
        }
        let named = cgroups.group(Path::new(name))?;
        let is_it =
            |group: &Dir| *group == named || !name.starts_with('/') && group.0.ends_with(name);
        let mut found: Vec<Dir> = subtree(&cgroups.root).into_iter().filter(is_it).collect();
        ensure!(found.len() < 2, "several cgroups have that name; give the path");
        if found.is_empty() {
            self.units_not_running.push(name.to_owned());
        }
        Ok(found.pop())
    }

    fn provide(&mut self, cgroups: &Cgroups, group: &Dir) -> Result<()> {
        for pair in cgroups.descent(group).windows(2) {
            let (parent, child) = (&pair[0], &pair[1]);
            let enable = if parent.0.is_dir() {
                cgroups.withholds_controller(parent)?
            } else {
                cgroups.is_unified()
            };
            let enable = enable.then(|| Step::Enable { parent: parent.0.clone() });
            let make = (!child.0.is_dir()).then(|| Step::Make { group: child.0.clone() });
            for step in enable.into_iter().chain(make) {
                if !self.steps.contains(&step) {
                    self.steps.push(step);
                }
            }
        }
        Ok(())
    }

    fn new(config: &Config) -> Result<Plan> {
        let (cgroups, machine) = (Cgroups::find()?, kernel::machine()?);
        let (old, new) = (maps::in_force()?, wanted_maps(config)?);
        let (mut plan, mut all) = (Plan::default(), Vec::<Setting>::new());
        for (name, group) in &config.groups {
            let context = || format!("group {name:?}");
            let Some(dir) = plan.locate(&cgroups, name).with_context(context)? else { continue };
            ensure!(
                all.iter().all(|setting| setting.group != dir),
                "group {name:?} is named twice"
            );
            plan.provide(&cgroups, &dir)?;
            all.extend(settings(&dir, dir == cgroups.root, group, &new).with_context(context)?);
            plan.migrate.extend(group.migrate.then_some(dir.0));
        }
        all.sort_by(|a, b| a.group.0.cmp(&b.group.0));

        // What changes is first let go of, since the kernel refuses every state on the way that has
        // a conflict: claims, then lists that the new maps may not have or that may not combine.
        let changes = |group: &Dir, all: &[Setting]| {
            let lists = all.iter().filter(|s| s.group == *group && dimension_of(s.file).is_some());
            lists.filter(|s| s.now != s.wanted).count()
        };
        let changing: Vec<usize> =
            all.iter().map(|setting| changes(&setting.group, &all)).collect();
        for (Setting { group, file, now, wanted }, changing) in all.iter_mut().zip(changing).rev() {
            let blank = match *file {
                "palloc.exclusive" if old != new || changing > 0 || wanted == "0" => "0",
                _ if dimension_of(file).is_some() && (old != new || changing > 1) => "",
                _ => continue,
            };
            if now != blank {
                plan.steps.push(Step::write(group, file, blank));
                *now = blank.into();
            }
        }
        for d in Dimension::BOTH.into_iter().rev().filter(|&d| old[d] != new[d]) {
            plan.steps.push(Step::write(&machine, maps::file(d), &one_line(&new[d])));
        }
        all.sort_by_key(|setting| setting.file == "palloc.exclusive");
        let differing = all.iter().filter(|setting| setting.now != setting.wanted);
        plan.steps.extend(differing.map(|s| Step::write(&s.group, s.file, &s.wanted)));
        let enabled = config.enabled.map(|on| u8::from(on).to_string());
        let now = machine.get("enabled")?;
        plan.steps.extend(
            enabled.filter(|wanted| *wanted != now).map(|on| Step::write(&machine, "enabled", &on)),
        );
        Ok(plan)
    }

    fn carry_out(&self) -> Result<()> {
        let mut journal = Vec::new();
        let Err(error) =
            self.steps.iter().try_for_each(|step| step.take().map(|undo| journal.push(undo)))
        else {
            return Ok(());
        };
        let stuck: Vec<String> = journal
            .into_iter()
            .rev()
            .filter_map(|undo| undo().err())
            .map(|e| format!("{e:#}"))
            .collect();
        Err(error.context(match stuck.is_empty() {
            true => "nothing was changed".to_owned(),
            false => format!("some steps could not be taken back ({})", stuck.join("; ")),
        }))
    }
}

/// Services that start together each apply the file, and have to take turns. The lock is on a file
/// that only root can open, so that nobody else can hold them up; a delegate goes without.
fn wait_for_turn() -> Result<Option<fs::File>> {
    let path = Cgroups::find()?.root.0.join("palloc.migrate");
    let Ok(file) = fs::File::options().write(true).open(&path) else { return Ok(None) };
    file.lock().with_context(|| format!("locking {path:?}"))?;
    Ok(Some(file))
}

pub fn run(args: &Args, out: Output) -> Result<()> {
    let config = Config::read(&args.file)?;
    let _turn = wait_for_turn()?;
    let plan = Plan::new(&config)?;
    if !args.dry_run {
        plan.carry_out()?;
        for group in &plan.migrate {
            Dir(group.clone()).set("palloc.migrate", "1").context("the settings are in force")?;
        }
    }
    out.print(&plan)
}
