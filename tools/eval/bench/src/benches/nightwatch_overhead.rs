// SPDX-License-Identifier: GPL-2.0-only
//! The CPU time of real programs under NightWatch and under its allocator alone.

use std::process::{Command, Stdio};
use std::{fs, mem};

use anyhow::{ensure, Context, Result};
use nightwatch_workloads::text;
use serde_json::Value;

use crate::harness::{Bench, Goal, Harness, Kernel, Report};

pub const BENCH: Bench = Bench {
    name: "nightwatch-overhead",
    about: "what NightWatch adds to real programs, over the same jemalloc without it",
    host,
    guest,
};

const METHOD: &str = "Guest instructions (--icount) of the whole program: all threads and \
    children, start-up, the monitor and the kernel's work for them. The baseline is \
    libnightwatch_baseline.so. NightWatch has its default budget, and is told of the paper's \
    8 MiB cache or of a 1 MiB one, which gives it more to watch.";

const CACHES: [&str; 2] = ["8M", "1M"];

const PYTHON: &str = "
import json
rows = [{'id': i, 'name': 'row%d' % i, 'text': 'x' * (i % 900)} for i in range(30000)]
for _ in range(2):
    rows = json.loads(json.dumps(rows))
    rows.sort(key=lambda row: row['name'])
print(len(rows))";

const SQL: &str = "
create table t as select value k, printf('%0100d', value * 7919 % 100003) v
    from generate_series(1, 60000);
create index i on t(v);
select count(*), sum(length(a.v)) from t a join t b on a.v = b.v;
select count(*) from (select v from t group by substr(v, 98) order by sum(k));";

const BASH: &str = "declare -A seen
for ((i = 0; i < 12000; i++)); do key=k$((i * 7919 % 5003)); seen[$key]+=${key/k/v}; done
echo ${#seen[@]}";

const PERL: &str = "my %count; for my $pass (1..3) { open my $in, '<', 'words' or die;
while (<$in>) { $count{$_}++ for split } } print scalar(keys %count)";

/// Each takes about a thousand million instructions.
const PROGRAMS: [(&str, &[&str]); 8] = [
    ("python3", &["/usr/bin/python3", "-c", PYTHON]),
    ("gcc", &["gcc", "-O2", "-S", "-o", "-", "source.c"]),
    ("sqlite3", &["sqlite3", ":memory:", SQL]),
    ("xz", &["xz", "-T2", "-3", "--block-size=1M", "-c", "words"]),
    ("bash", &["bash", "-c", BASH]),
    ("perl", &["perl", "-e", PERL]),
    ("sort", &["sort", "words", "words", "words", "words", "words", "words"]),
    ("bzip2", &["bzip2", "-c", "words"]),
];

fn source() -> String {
    let function = |i| {
        format!(
            "int f{i}(int *a, int n) {{ int s = {i}; for (int j = 0; j < n; j++) switch (a[j] % 4) {{
             case 0: s += a[j] * {i}; break; case 1: s ^= a[n - j] >> 3; break;
             default: for (int k = 0; k < j; k++) a[k] += s / ({i} + 3); }} return s; }}\n"
        )
    };
    (0..40).map(function).collect()
}

/// Microseconds of user and system time that all children so far have taken, with their threads.
fn children_time() -> i64 {
    // SAFETY: zeroes are a valid `rusage`, which outlives the call.
    let usage = unsafe {
        let mut usage: libc::rusage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        usage
    };
    [usage.ru_utime, usage.ru_stime].iter().map(|time| time.tv_sec * 1_000_000 + time.tv_usec).sum()
}

/// The time and the output of a program, under jemalloc alone if there is no `cache`.
fn measure(words: &[&str], cache: Option<&str>) -> Result<(i64, Vec<u8>)> {
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).current_dir("/tmp").stdin(Stdio::null());
    command.envs([("PYTHONHASHSEED", "0"), ("PERL_HASH_SEED", "0")]);
    match cache {
        Some(size) => {
            command.envs([("LD_PRELOAD", "libnightwatch.so"), ("NIGHTWATCH_CACHE", size)])
        }
        None => command.env("LD_PRELOAD", "libnightwatch_baseline.so"),
    };
    let before = children_time();
    let output = command.output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success() && errors.is_empty(), "{}: {errors}", output.status);
    Ok((children_time() - before, output.stdout))
}

/// For each program, its time with the baseline and then with each cache.
fn guest(_: &[String]) -> Result<Value> {
    fs::write("/tmp/words", text(2 << 20))?;
    fs::write("/tmp/source.c", source())?;
    measure(&["true"], Some(CACHES[0]))?;
    let times = |words| -> Result<Vec<i64>> {
        // This run also brings the program's files into memory.
        let (_, expected) = measure(words, None)?;
        let time = |cache| {
            let (time, output) = measure(words, cache)?;
            ensure!(output == expected, "the result differs with cache {cache:?}");
            Ok(time)
        };
        [None].into_iter().chain(CACHES.map(Some)).map(time).collect()
    };
    let all = PROGRAMS.iter().map(|&(name, words)| times(words).context(name));
    Ok(all.collect::<Result<Vec<_>>>()?.into())
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    let column = |cache: &str| format!("overhead at {cache}, %");
    for _ in harness.runs() {
        let times: Vec<[f64; 3]> = harness.guest(Kernel::Pagewright, &["--icount"]).run(&[])?;
        for ((name, _), [baseline, times @ ..]) in PROGRAMS.into_iter().zip(times) {
            report.record(name, "million instructions", baseline / 1000.0);
            for (cache, time) in CACHES.into_iter().zip(times) {
                report.record(name, &column(cache), 100.0 * (time / baseline - 1.0));
            }
        }
    }
    for column in CACHES.map(column) {
        let medians = PROGRAMS.iter().map(|(name, _)| report.median(name, &column));
        let medians = medians.collect::<Result<Vec<f64>>>()?;
        let mean = medians.iter().sum::<f64>() / medians.len() as f64;
        let worst = medians.into_iter().fold(f64::MIN, f64::max);
        report.target(&format!("mean {column}"), mean, Goal::AtMost(0.5));
        report.target(&format!("worst {column}"), worst, Goal::AtMost(3.0));
    }
    Ok(report)
}
