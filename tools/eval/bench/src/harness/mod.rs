// SPDX-License-Identifier: GPL-2.0-only
//! What every benchmark is made of: guests to measure in, and a report to fill.

mod lockwatch;
mod plot;
mod report;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{ensure, Context, Result};
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use lockwatch::{Lockwatch, Watched};
pub use report::{Goal, Report};

/// One benchmark, in two halves.
pub struct Bench {
    /// What `make bench ONLY=` calls it.
    pub name: &'static str,
    /// What it measures, in a line.
    pub about: &'static str,
    /// Boots guests and collects what they measure.
    pub host: fn(&Harness) -> Result<Report>,
    /// Runs as root in a guest, on the arguments of [`Guest::run`], which returns its result.
    /// It must not write to standard output.
    pub guest: fn(&[String]) -> Result<Value>,
}

/// The kernels that are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    /// Unpatched Linux.
    Stock,
    /// The release build of Pagewright.
    Pagewright,
}

/// The root of the checkout.
pub fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../..")
}

/// The words of `all` that an environment variable lists, or all of them.
pub fn chosen(variable: &str, all: &[&'static str]) -> Result<Vec<&'static str>> {
    let Ok(list) = std::env::var(variable) else { return Ok(all.to_vec()) };
    let find = |word: &str| {
        let found = all.iter().copied().find(|&known| known == word.trim());
        found.with_context(|| format!("{variable}: {word:?} is not one of {}", all.join(", ")))
    };
    list.split(',').map(find).collect()
}

/// Whether the guests run Linux 7, as they do under `make bench LINUX=7`.
pub fn is_linux_7() -> bool {
    std::env::var("PAGEWRIGHT_SERIES").is_ok_and(|series| series == "7")
}

/// The host's side of a running benchmark.
pub struct Harness {
    name: &'static str,
    runs: u32,
}

impl Harness {
    /// For the benchmark called `name`.
    pub fn new(name: &'static str, runs: u32) -> Harness {
        Harness { name, runs }
    }

    /// The numbers of the runs to make, from 0. Each run records every figure once.
    pub fn runs(&self) -> impl Iterator<Item = u32> + '_ {
        (0..self.runs).inspect(|run| eprintln!("{}: run {} of {}", self.name, run + 1, self.runs))
    }

    /// A guest with these further options of `scripts/qemu-run.sh`.
    pub fn guest(&self, kernel: Kernel, options: &[&str]) -> Guest {
        let kernel = match kernel {
            Kernel::Stock => "stock",
            Kernel::Pagewright => "release",
        };
        let common = ["--kernel", kernel, "--timeout", "3600"];
        let options = common.iter().chain(options).map(|&option| option.to_owned()).collect();
        Guest { bench: self.name, options }
    }
}

/// A way to boot. Each call boots afresh.
pub struct Guest {
    bench: &'static str,
    options: Vec<String>,
}

impl Guest {
    /// Runs any command, and returns its standard output.
    pub fn command(&self, command: &[&str]) -> Result<String> {
        let output = Command::new(checkout().join("scripts/qemu-run.sh"))
            .args(&self.options)
            .arg("--")
            .args(command)
            .env("PAGEWRIGHT_ACCEL", "tcg")
            .stdin(Stdio::null())
            .stderr(Stdio::inherit())
            .output()
            .context("starting scripts/qemu-run.sh")?;
        ensure!(output.status.success(), "{command:?} with {:?}: {}", self.options, output.status);
        Ok(String::from_utf8(output.stdout)?)
    }

    /// Runs [`Bench::guest`], and returns its result.
    pub fn run<T: DeserializeOwned>(&self, arguments: &[&str]) -> Result<T> {
        let text =
            self.command(&[&["pagewright-bench", "--guest", self.bench], arguments].concat())?;
        serde_json::from_str(&text).with_context(|| format!("the guest printed {text:?}"))
    }

    /// Like [`Guest::run`] but under memrig, whose report is returned too.
    pub fn rigged<T: DeserializeOwned>(
        mut self,
        arguments: &[&str],
    ) -> Result<(T, memrig::Report)> {
        let file = tempfile::NamedTempFile::new()?;
        let path = file.path().to_str().context("the temporary file's name is not UTF-8")?;
        self.options.extend(["--rig", path].map(String::from));
        Ok((self.run(arguments)?, memrig::Report::read(file.path())?))
    }
}
