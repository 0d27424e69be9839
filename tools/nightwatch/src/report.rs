// SPDX-License-Identifier: GPL-2.0-only
//! The report at exit: contexts, bytes and verdicts.

use std::cmp::Reverse;
use std::fmt::Write as _;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::Path;
use std::{env, process};

use crate::context::{Context, Verdict};
use crate::settings::Cache;
use crate::stack;

pub fn text(off: Option<&str>, cache: Option<Cache>, mut contexts: Vec<Context>) -> String {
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
            let _ = writeln!(text, "    {}", stack::describe(address));
        }
    }
    text
}

/// In one write, so that the reports of several processes do not interleave.
pub fn append(path: &Path, text: &str) -> io::Result<()> {
    OpenOptions::new().create(true).append(true).open(path)?.write_all(text.as_bytes())
}
