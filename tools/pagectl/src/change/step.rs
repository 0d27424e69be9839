// SPDX-License-Identifier: GPL-2.0-only
//! One change to the kernel's files, and its way back.

use std::{fmt, fs};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::cgroups::SUBTREE_CONTROL;
use crate::kernel::Dir;
use crate::signals::Held;

#[derive(PartialEq, Serialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum Step {
    Make {
        group: Dir,
    },
    /// Only for a group that has just been made, since it cannot be taken back.
    Thread {
        group: Dir,
    },
    Enable {
        parent: Dir,
    },
    Write {
        directory: Dir,
        file: &'static str,
        value: String,
    },
}

type Undo<'a> = Box<dyn FnOnce() -> Result<()> + 'a>;

impl Step {
    pub fn write(dir: &Dir, file: &'static str, value: &str) -> Step {
        Step::Write { directory: dir.clone(), file, value: value.to_owned() }
    }

    fn take(&self) -> Result<Undo<'_>> {
        Ok(match self {
            Step::Make { group: Dir(path) } => {
                fs::create_dir(path).map_err(|error| {
                    anyhow::anyhow!(
                        "cannot make {path:?}: {error}{}",
                        crate::kernel::advice(&error)
                    )
                })?;
                Box::new(move || fs::remove_dir(path).with_context(|| format!("removing {path:?}")))
            }
            Step::Thread { group } => {
                group.set("cgroup.type", "threaded")?;
                Box::new(|| Ok(()))
            }
            Step::Enable { parent } => {
                parent.set(SUBTREE_CONTROL, "+palloc")?;
                Box::new(|| parent.set(SUBTREE_CONTROL, "-palloc"))
            }
            Step::Write { directory, file, value } => {
                let before = directory.written(file)?.unwrap_or_default();
                directory.set(file, value)?;
                Box::new(move || directory.set(file, &before))
            }
        })
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Step::Make { group } => write!(f, "make {:?}", group.0),
            Step::Thread { group } => write!(f, "make {:?} threaded", group.0),
            Step::Enable { parent } => write!(f, "enable palloc below {:?}", parent.0),
            Step::Write { directory, file, value } => {
                write!(f, "write {value:?} to {:?}", directory.0.join(file))
            }
        }
    }
}

/// Takes every step. If one is refused or a signal comes, the earlier ones are taken back.
pub fn take_all(steps: &[Step], signals: &Held) -> Result<()> {
    let mut journal = Vec::new();
    let Err(error) = steps.iter().try_for_each(|step| {
        signals.check()?;
        step.take().map(|undo| journal.push(undo))
    }) else {
        return Ok(());
    };
    let stuck = journal.into_iter().rev().filter_map(|undo| undo().err());
    let stuck: Vec<String> = stuck.map(|error| format!("{error:#}")).collect();
    Err(error.context(match stuck.is_empty() {
        true => "nothing was changed".to_owned(),
        false => format!("some steps could not be taken back ({})", stuck.join("; ")),
    }))
}
