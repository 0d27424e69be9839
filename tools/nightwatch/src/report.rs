// SPDX-License-Identifier: GPL-2.0-only
//! The report: contexts, bytes and verdicts.

use std::cmp::Reverse;
use std::fmt::Write as _;
use std::time::{Duration, Instant};
use std::{env, fs, process};

use crate::context::{Context, Verdict};
use crate::settings::Cache;
use crate::{report_file, runtime, stack};

/// The report as things stand. `describe` names a return address.
pub fn now(describe: impl Fn(usize) -> String) -> String {
    let contexts = runtime::with_ledger(|ledger| ledger.contexts.clone());
    text(runtime::why_off(), runtime::cache(), contexts, describe)
}

fn text(
    off: Option<&str>,
    cache: Option<Cache>,
    mut contexts: Vec<Context>,
    describe: impl Fn(usize) -> String,
) -> String {
    let program = env::current_exe().unwrap_or_default();
    let mut text = format!("process {} {program:?}", process::id());
    let _ = match (off, cache) {
        (Some(cause), _) => writeln!(text, " off: {cause}"),
        (_, Some(cache)) => writeln!(text, " cache={}", cache.size),
        _ => writeln!(text, " allocated too little to watch"),
    };
    contexts.sort_by_key(|context| Reverse(context.totals.allocated));
    for context in contexts.iter().filter(|context| context.stack.is_some()) {
        let verdict = match context.verdicts[0] {
            Some(Verdict::Polluter) => "polluter",
            Some(Verdict::Normal) => "normal",
            Some(Verdict::Unclear) => "unclear",
            None => "unwatched",
        };
        let miss_rate = context.miss_rate.map_or("-".to_owned(), |rate| format!("{rate:.2}"));
        let ((least, most), totals) = (context.class.sizes(), context.totals);
        let _ = writeln!(
            text,
            "context verdict={verdict} miss_rate={miss_rate} periods={} sizes={least}-{most} \
             allocated={} predicted_restricted={} switched_to_restricted={} switched_to_open={}",
            totals.periods,
            totals.allocated,
            totals.predicted_restricted,
            totals.switched_to_restricted,
            totals.switched_to_open,
        );
        for &address in context.stack.iter().flatten().take_while(|&&address| address != 0) {
            let _ = writeln!(text, "    {}", describe(address));
        }
    }
    text
}

/// Decides when the monitor brings the report of a running process up to date.
pub struct Reporter {
    looked: Instant,
    has_worked: bool,
    last: String,
}

impl Reporter {
    /// The pause after the monitor has done something, and that for mere allocations.
    const SHORT_PAUSE: Duration = Duration::from_secs(1);
    const LONG_PAUSE: Duration = Duration::from_secs(10);

    pub fn new() -> Reporter {
        Reporter { looked: Instant::now(), has_worked: true, last: String::new() }
    }

    pub fn is_due(&mut self, has_worked: bool) -> bool {
        self.has_worked |= has_worked;
        let pause = if self.has_worked { Reporter::SHORT_PAUSE } else { Reporter::LONG_PAUSE };
        runtime::report_path().is_some() && self.looked.elapsed() >= pause && {
            (self.looked, self.has_worked) = (Instant::now(), false);
            true
        }
    }

    /// Writes the report if it has changed. The loader is not asked about the frames, since the
    /// program may be unloading a library.
    pub fn update(&mut self) {
        let maps = fs::read("/proc/self/maps").unwrap_or_default();
        let maps = String::from_utf8_lossy(&maps);
        let files = stack::Files::new(&maps);
        let text = now(|address| files.describe(address));
        match runtime::report_path().filter(|_| text != self.last) {
            Some(path) if report_file::update(path, &text) => self.last = text,
            Some(_) => self.has_worked = true,
            None => {}
        }
    }
}
