// SPDX-License-Identifier: GPL-2.0-only
//! What `apply` has done to a cgroup, for `--prune`. The record is an extended attribute of the
//! cgroup, and so lasts exactly as long as the settings. The root's has the machine-wide files too.

use std::collections::BTreeMap;
use std::io;

use rustix::fs::{getxattr, setxattr, XattrFlags};
use serde::{Deserialize, Serialize};

use crate::kernel::Dir;

/// Only root can read or write this, so a delegate cannot forge it.
const ATTRIBUTE: &str = "trusted.pagewright.applied";

#[derive(Deserialize, Serialize)]
struct Written {
    before: String,
    after: String,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Record {
    /// `apply` made the group.
    pub made: bool,
    files: BTreeMap<String, Written>,
}

impl Record {
    pub fn of(group: &Dir) -> Record {
        let mut bytes = vec![0; 1 << 16];
        let len = getxattr(&group.0, ATTRIBUTE, &mut bytes[..]).unwrap_or(0);
        serde_json::from_slice(&bytes[..len]).unwrap_or_default()
    }

    pub fn update(group: &Dir, change: impl FnOnce(&mut Record)) -> io::Result<()> {
        let mut record = Record::of(group);
        change(&mut record);
        Ok(setxattr(&group.0, ATTRIBUTE, &serde_json::to_vec(&record)?, XattrFlags::empty())?)
    }

    /// What a file held before `apply` wrote it, unless someone else has written it since.
    pub fn before(&self, file: &str, now: &str) -> Option<String> {
        let written = self.files.get(file).filter(|written| written.after == now);
        written.map(|written| written.before.clone())
    }

    pub fn note(&mut self, file: &str, from: &str, to: &str) {
        let before = self.before(file, from).unwrap_or(from.into());
        match before == to {
            true => self.files.remove(file),
            false => self.files.insert(file.into(), Written { before, after: to.into() }),
        };
    }
}
