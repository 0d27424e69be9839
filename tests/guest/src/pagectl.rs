// SPDX-License-Identifier: GPL-2.0-only
//! Runs pagectl.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    pub status: i32,
    /// Standard output, and then standard error.
    pub text: String,
}

impl Outcome {
    /// Panics unless it had this status and printed each of `parts`.
    #[track_caller]
    pub fn is(&self, status: i32, parts: &[&str]) -> &Outcome {
        let as_expected =
            self.status == status && parts.iter().all(|part| self.text.contains(part));
        assert!(
            as_expected,
            "expected {status} and {parts:?}, and got {}:\n{}",
            self.status, self.text
        );
        self
    }
}

/// Runs pagectl with these arguments, which a shell splits.
pub fn pagectl(arguments: &str) -> Result<Outcome> {
    witness::require_guest()?;
    let output = Command::new("sh").arg("-c").arg(format!("exec pagectl {arguments}")).output()?;
    let text = String::from_utf8([output.stdout, output.stderr].concat())?;
    Ok(Outcome { status: output.status.code().unwrap_or(-1), text })
}

/// The result that pagectl prints with `--json`.
pub fn pagectl_json(arguments: &str) -> Result<Value> {
    let Outcome { text, .. } = pagectl(&format!("--json {arguments}"))?;
    serde_json::from_str(&text).context(text)
}

/// Applies a configuration that has `text` after its version.
pub fn apply(text: &str, options: &str) -> Result<Outcome> {
    fs::write("/tmp/config.toml", format!("version = 1\n{text}"))?;
    pagectl(&format!("apply /tmp/config.toml {options}"))
}
