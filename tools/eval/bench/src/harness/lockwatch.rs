// SPDX-License-Identifier: GPL-2.0-only
//! Runs guests under tools/eval/lockwatch.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure, Result};
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use super::{checkout, Harness, Kernel};

/// What all CPUs did between a guest's two calls of [`crate::measure::mark`].
#[derive(Clone, Copy, Debug)]
pub struct Watched {
    /// Their instructions, without those that wait for another CPU.
    pub instructions: f64,
    /// Those of the longest hold of a zone's lock.
    pub longest_hold: f64,
    /// How often a zone's lock was taken.
    pub acquisitions: f64,
    /// The instructions of all holds.
    pub held: f64,
}

/// The plugin, and the symbols of the kernels that it has watched.
pub struct Lockwatch<'a> {
    harness: &'a Harness,
    scratch: TempDir,
}

fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

impl Lockwatch<'_> {
    /// For the guests of this benchmark.
    pub fn new(harness: &Harness) -> Result<Lockwatch<'_>> {
        Ok(Lockwatch { harness, scratch: tempfile::tempdir()? })
    }

    fn symbols(&self, kernel: Kernel) -> Result<PathBuf> {
        let path = self.scratch.path().join(format!("{kernel:?}"));
        if !path.exists() {
            fs::write(&path, self.harness.guest(kernel, &[]).command(&["cat", "/proc/kallsyms"])?)?;
        }
        Ok(path)
    }

    /// Like [`super::Guest::run`], in a guest with these options.
    pub fn run<T: DeserializeOwned>(
        &self,
        kernel: Kernel,
        options: &[&str],
        arguments: &[&str],
    ) -> Result<(T, Watched)> {
        let (library, marks) =
            (checkout().join("target/release/liblockwatch.so"), self.scratch.path().join("marks"));
        let symbols = escaped(&self.symbols(kernel)?);
        let plugin = format!("{},symbols={symbols},out={}", escaped(&library), escaped(&marks));
        let options = [options, &["--qemu-arg", "-plugin", "--qemu-arg", &plugin]].concat();
        let result = self.harness.guest(kernel, &options).run(arguments)?;
        let marks = fs::read_to_string(&marks)?;
        let numbers: Vec<f64> =
            marks.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        let [_, _, _, _, instructions, longest_hold, acquisitions, held] = numbers[..] else {
            bail!("the plugin saw other than two marks: {marks:?}");
        };
        ensure!(acquisitions > 0.0, "the plugin found no zone lock in this kernel");
        Ok((result, Watched { instructions, longest_hold, acquisitions, held }))
    }
}
