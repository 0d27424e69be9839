// SPDX-License-Identifier: GPL-2.0-only
//! Results, as text or as JSON, and progress.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;

/// Where results go.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints a command's result. Its text ends in a newline.
    pub fn print(self, report: &(impl Serialize + Display)) -> Result<()> {
        let text = if self.json {
            serde_json::to_string_pretty(report)? + "\n"
        } else {
            report.to_string()
        };
        Ok(io::stdout().write_all(text.as_bytes())?)
    }
}

/// A line on standard error. Unlike `eprintln!`, it does not panic if nobody reads that.
pub fn say(text: impl Display) {
    let _ = writeln!(io::stderr(), "pagectl: {text}");
}

/// A name as text, which no other name gives. A byte that is not UTF-8 becomes U+FFFD and its value
/// in hex, and so do the bytes of a real U+FFFD.
pub fn text_of(name: impl AsRef<OsStr>) -> String {
    let marked = |bytes: &[u8]| -> String {
        bytes.iter().map(|byte| format!("\u{fffd}{byte:02x}")).collect()
    };
    let mark = marked("\u{fffd}".as_bytes());
    let chunks = name.as_ref().as_bytes().utf8_chunks();
    chunks.map(|part| part.valid().replace('\u{fffd}', &mark) + &marked(part.invalid())).collect()
}

/// A size for people to read.
pub fn size(bytes: u64) -> String {
    let (shift, unit) = [(40, "TiB"), (30, "GiB"), (20, "MiB")]
        .into_iter()
        .find(|(shift, _)| bytes >> shift > 0)
        .unwrap_or((10, "KiB"));
    format!("{:.1} {unit}", bytes as f64 / (1u64 << shift) as f64)
}

/// A bar of up to 40 characters.
pub fn bar(value: u64, most: u64) -> String {
    "#".repeat((value * 40).div_ceil(most.max(1)) as usize)
}

/// A line on a terminal's standard error, for work that turns out to take a while.
pub struct Progress {
    next: Instant,
    shown: bool,
}

impl Progress {
    const PERIOD: Duration = Duration::from_millis(500);

    pub fn start() -> Progress {
        Progress { next: Instant::now() + Progress::PERIOD, shown: false }
    }

    pub fn update(&mut self, text: impl Display) {
        if Instant::now() >= self.next && io::stderr().is_terminal() {
            eprint!("\r{text}\x1b[K");
            (self.next, self.shown) = (Instant::now() + Progress::PERIOD, true);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.shown {
            eprint!("\r\x1b[K");
        }
    }
}
