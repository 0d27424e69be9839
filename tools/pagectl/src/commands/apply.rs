// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl apply`.

use std::path::PathBuf;

use anyhow::{bail, ensure, Context, Result};

use crate::cgroups::Cgroups;
use crate::change::request::entry_of_unit;
use crate::change::{Plan, Request};
use crate::config::{Config, DEFAULT_FILE};
use crate::names::{Locator, Place};
use crate::output::{say, Output};
use crate::salvage::Salvaged;
use crate::signals::Held;
use crate::units::{self, is_a};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration
    #[arg(value_name = "FILE.toml", default_value = DEFAULT_FILE)]
    file: PathBuf,
    /// Make every check, and print the steps without taking them
    #[arg(long)]
    dry_run: bool,
    /// Apply only this unit's entry. Faults in the other entries do not matter
    #[arg(long, value_name = "NAME")]
    unit: Option<String>,
    /// With --unit, succeed if the file or the unit's entry is gone
    #[arg(long, requires = "unit")]
    if_named: bool,
    /// Also undo what an earlier apply set and the file no longer has
    #[arg(long)]
    prune: bool,
}

/// Adds one unit's entry. It is an error if that leaves nothing to do, unless `args` allow for it.
fn add_unit(request: &mut Request<'_>, file: &Salvaged, unit: &str, args: &Args) -> Result<()> {
    let (config, cgroups) = (&file.config, request.cgroups);
    // As for systemctl, a name without a suffix is a service's.
    let unit = &match unit.contains('.') || config.groups.contains_key(unit) {
        true => unit.to_owned(),
        false => format!("{unit}.service"),
    };
    let locator = Locator::new(cgroups);
    let Some((name, entry)) = entry_of_unit(config, unit) else {
        file.check_absent(unit)?;
        let mut is_covered = args.if_named;
        if let Some(group) = locator.running(unit)? {
            request.add_fresh_slices(config, &group)?;
            let mut slices = group.0.ancestors().filter_map(units::of_group);
            is_covered |= args.prune || slices.any(|slice| entry_of_unit(config, slice).is_some());
            if args.prune {
                request.prune_group(&group)?;
            }
        }
        ensure!(is_covered, "{:?} has no entry for {unit:?}", args.file);
        request.notes.push(format!("{unit:?} has no entry of its own."));
        return Ok(());
    };
    let group = match locator.locate(name).with_context(|| format!("group {name:?}"))? {
        Place::Group(group) => group,
        // A slice has no command of its own, so it is set up just before systemd starts it.
        Place::NotRunning(expected) if is_a(name, &["slice"]) && expected.above.is_some() => {
            cgroups.group(&expected.above.unwrap_or_default())?
        }
        Place::NotRunning(_) => bail!("{name:?} is not running, so it has no cgroup to set up"),
    };
    request.add_fresh_slices(config, &group)?;
    request.add_one(config, group, entry).with_context(|| format!("group {name:?}"))
}

/// Puts into force what `fill` asks for, and returns the steps.
pub fn put_into_force(
    dry_run: bool,
    fill: impl FnOnce(&mut Request<'_>) -> Result<()>,
) -> Result<Plan> {
    let cgroups = Cgroups::find()?;
    let turn = cgroups.wait_for_turn()?;
    let mut request = Request::new(&cgroups)?;
    let plan =
        fill(&mut request).and_then(|()| Plan::new(&request)).context("nothing was changed")?;
    if !dry_run {
        let signals = Held::from_now();
        plan.carry_out(&signals)?;
        plan.record_and_remove()?;
        drop(turn);
        plan.migrate(&signals).context("the settings are in force")?;
    }
    Ok(plan)
}

pub fn run(args: &Args, out: Output) -> Result<()> {
    let Some(unit) = &args.unit else {
        let config = Config::read(&args.file)?;
        let plan = put_into_force(args.dry_run, |request| {
            request.add_all(&config)?;
            if args.prune {
                request.prune_all(&config)?;
            }
            Ok(())
        })?;
        return out.print(&plan);
    };
    if args.if_named && !args.file.try_exists()? {
        say(format_args!("there is no {:?}, so {unit:?} gets no settings", args.file));
        return Ok(());
    }
    let file = Salvaged::read(&args.file)?;
    out.print(&put_into_force(args.dry_run, |request| add_unit(request, &file, unit, args))?)
}
