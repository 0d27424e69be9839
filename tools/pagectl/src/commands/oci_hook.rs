// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl oci-hook`. A container runtime calls it once the container has its cgroup, and before
//! the container's program starts.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process;

use anyhow::{bail, ensure, Context, Result};
use serde::Deserialize;

use crate::cgroups::Cgroups;
use crate::change::{Plan, Request};
use crate::config::DEFAULT_FILE;
use crate::image::Image;
use crate::maps;
use crate::output::say;
use crate::salvage::Salvaged;
use crate::signals::Held;

const ANNOTATION: &str = "pagewright/class";
/// A class can also be named by its table, which is how to ask for the one that the image names.
const TABLE: &str = "classes.";
/// containerd and CRI-O give a pod's annotations to its idle first container too.
const CONTAINER_TYPES: [&str; 2] =
    ["io.kubernetes.cri.container-type", "io.kubernetes.cri-o.ContainerType"];

#[derive(clap::Args)]
pub struct Args {
    /// The configuration that has the classes
    #[arg(value_name = "FILE.toml", default_value = DEFAULT_FILE)]
    file: PathBuf,
}

/// What the OCI runtime specification has a hook read from its standard input.
#[derive(Deserialize)]
struct State {
    status: Option<String>,
    pid: Option<u32>,
    #[serde(default)]
    bundle: PathBuf,
    annotations: Option<BTreeMap<String, String>>,
}

fn apply(file: &Salvaged, class: &str, pid: u32) -> Result<()> {
    let (classes, short) = (&file.config.classes, class.strip_prefix(TABLE).unwrap_or(class));
    let Some(entry) = classes.get(class).or(classes.get(short)) else {
        file.check_absent(short)?;
        bail!("there is no such class; the configuration has {:?}", classes.keys());
    };
    let cgroups = Cgroups::find()?;
    let group = cgroups.of_process(pid)?;
    let shared = cgroups.of_process(process::id())?.0.starts_with(&group.0);
    ensure!(!shared, "the container has no cgroup of its own: it is in {:?}", cgroups.path(&group));

    let turn = cgroups.wait_for_turn()?;
    let mut request = Request::new(&cgroups)?;
    request.add_one(&file.config, group, entry)?;
    let (plan, signals) = (Plan::new(&request)?, Held::from_now());
    plan.carry_out(&signals)?;
    drop(turn);
    plan.notes.iter().for_each(say);
    plan.migrate(&signals)
}

/// The class that was chosen by whoever starts the container, never by its image.
fn chosen_class(state: &State) -> Result<Option<&str>> {
    let annotation = |key: &str| state.annotations.as_ref()?.get(key).map(String::as_str);
    let Some(class) = annotation(ANNOTATION).filter(|class| !class.is_empty()) else {
        return Ok(None);
    };
    let image = Image::of(&state.bundle)
        .context("cannot tell whether the container's image chose its class")?;
    let is_sandbox = |key: &&str| annotation(key) == Some("sandbox") && !image.has(key, "sandbox");
    if CONTAINER_TYPES.iter().any(is_sandbox) {
        return Ok(None);
    }
    // To ignore it would let an image slip out of a class by naming it.
    let other = class.strip_prefix(TABLE).map_or(format!("{TABLE}{class}"), String::from);
    ensure!(
        !image.has(ANNOTATION, class),
        "the image itself names the class {class:?}, and an image cannot choose; \
         set the annotation {ANNOTATION} to {other:?} to give it that class, or to \"\" for none"
    );
    Ok(Some(class))
}

pub fn run(args: &Args) -> Result<()> {
    let state: State = serde_json::from_str(&maps::read_text(Path::new("-"))?)
        .context("standard input is not the state of a container, as an OCI runtime gives it")?;
    let Some(class) = chosen_class(&state)? else { return Ok(()) };
    let has_started = matches!(state.status.as_deref(), Some("running" | "stopped"));
    let pid = state.pid.filter(|&pid| pid != 0 && !has_started);
    let pid = pid.context("the container is not being created; make this a createRuntime hook")?;
    apply(&Salvaged::read(&args.file)?, class, pid).with_context(|| format!("class {class:?}"))
}
