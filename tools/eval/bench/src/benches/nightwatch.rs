// SPDX-License-Identifier: GPL-2.0-only
//! The misses that a streaming program causes a cache-sensitive one, under memrig.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::iter::repeat;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure, Context, Result};
use memrig::Mark;
use nightwatch_workloads::{text, Restricted, CACHE_MAP, STREAM};
use serde_json::Value;
use witness::{machine, pin_to_cpu, MAP_COLOR_RESTRICT};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};

pub const BENCH: Bench = Bench {
    name: "nightwatch",
    about: "the cache pollution that LD_PRELOAD=libnightwatch.so removes",
    host,
    guest,
};

const METHOD: &str = "MODELLED by memrig, with a 1 MiB cache of 16 ways; 2 of its 16 colours are \
    restricted. Figures are the misses of the victim's CPU, kernel included, while a polluter on \
    the other CPU streams through 4 MiB. With NightWatch both programs are preloaded, with default \
    settings, and counting starts once the stream is restricted or five minutes have passed.";

const POLLUTION: &str = "pollution misses";

#[derive(Clone, Copy, PartialEq)]
enum Placement {
    Stock,
    ByHand,
    NightWatch,
}

const PLACEMENTS: [(Placement, &str); 3] = [
    (Placement::Stock, "stock"),
    (Placement::ByHand, "by hand"),
    (Placement::NightWatch, "NightWatch"),
];

#[derive(Clone, Copy, PartialEq)]
enum Polluter {
    /// `nightwatch-workload`, reading or writing.
    Process(&'static str),
    /// The same, as a second thread of the victim.
    Thread,
    /// Python searching a `bytearray`.
    Python,
}

/// A victim's command, or nothing for the pointer chase.
type Victim = &'static [&'static str];

/// What a pair is held to.
#[derive(Clone, Copy)]
enum Aim {
    /// That this percentage of the pollution goes.
    Removes(f64),
    /// That the victim has at most 3% more misses than without NightWatch, alone and beside.
    NoHarm,
}

const SQL: &str = "create table t as select value k, printf('%050d', value * 7919 % 5003) v
    from generate_series(1, 4000); create index i on t(v);
    select count(*) from t a join t b on a.v = b.v";
const PERL: &str = "while (<>) { $count{$_}++ for split } print scalar(keys %count)";

/// Those with the same polluter are together, and share it.
#[rustfmt::skip]
const PAIRS: [(&str, Polluter, Victim, Aim); 10] = [
    ("writer and chase", Polluter::Process("write"), &[], Aim::Removes(90.0)),
    ("reader and chase", Polluter::Process("read"), &[], Aim::Removes(90.0)),
    ("writer and chase in one process", Polluter::Thread, &[], Aim::Removes(90.0)),
    ("python3 and chase", Polluter::Python, &[], Aim::Removes(90.0)),
    ("python3 and bzip2", Polluter::Python, &["bzip2", "-t", "/tmp/words.bz2"], Aim::Removes(80.0)),
    ("python3 and gzip", Polluter::Python, &["gzip", "-c", "/tmp/words"], Aim::Removes(80.0)),
    ("python3 and sqlite3", Polluter::Python, &["sqlite3", ":memory:", SQL], Aim::NoHarm),
    ("python3 and perl", Polluter::Python, &["perl", "-e", PERL, "/tmp/words"], Aim::NoHarm),
    ("python3 and sort", Polluter::Python, &["sort", "/tmp/words"], Aim::NoHarm),
    ("python3 and xz", Polluter::Python, &["xz", "-0", "-c", "/tmp/words"], Aim::NoHarm),
];

/// The pairs of each polluter.
fn series() -> impl Iterator<Item = &'static [(&'static str, Polluter, Victim, Aim)]> {
    PAIRS.chunk_by(|a, b| a.1 == b.1)
}

/// A process that is killed when this value is dropped.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Running {
    fn read_line(&mut self) -> Result<()> {
        let output = self.0.stdout.as_mut().context("no pipe")?;
        ensure!(BufReader::new(output).read_line(&mut String::new())? > 0, "a workload failed");
        Ok(())
    }

    fn chase(&mut self) -> Result<()> {
        writeln!(self.0.stdin.as_mut().context("no pipe")?)?;
        self.read_line()
    }
}

/// Runs `victim` in two sections, of which the first warms the cache.
fn measure(mut victim: impl FnMut() -> Result<()>) -> Result<()> {
    for _ in 0..2 {
        Mark::Start.emit();
        victim()?;
    }
    Mark::End.emit();
    Ok(())
}

impl Placement {
    fn command(self, cpu: usize, words: &[&str]) -> Command {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]);
        if self == Placement::NightWatch {
            command.env("LD_PRELOAD", "libnightwatch.so");
        }
        // SAFETY: this process has one thread, so its child can do anything before the exec.
        unsafe { command.pre_exec(move || pin_to_cpu(cpu).map_err(io::Error::other)) };
        command
    }

    fn start(self, cpu: usize, words: &[&str]) -> Result<Running> {
        let mut command = self.command(cpu, words);
        Ok(Running(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?))
    }

    fn start_polluter(self, polluter: Polluter) -> Result<Running> {
        let source = if self == Placement::ByHand { "by-hand" } else { "malloc" };
        let buffer = match self {
            Placement::ByHand => {
                format!("mmap.mmap(-1, n, mmap.MAP_PRIVATE | {MAP_COLOR_RESTRICT})")
            }
            _ => "bytearray(n)".to_owned(),
        };
        let script = format!(
            "import mmap\nn = {STREAM}\ndata = {buffer}\n\
             for at in range(0, n, 4096): data[at] = 1\n\
             print(flush=True)\nwhile True: data.find(b'x', 0)"
        );
        let mut polluter = match polluter {
            Polluter::Process(access) => {
                self.start(1, &["nightwatch-workload", "stream", access, source])
            }
            Polluter::Thread => self.start(1, &["nightwatch-workload", "both", "write", source]),
            Polluter::Python => self.start(1, &["/usr/bin/python3", "-S", "-c", &script]),
        }?;
        polluter.read_line()?;
        let start = Instant::now();
        while self == Placement::NightWatch && start.elapsed() < Duration::from_secs(300) {
            let done = Restricted::of(polluter.0.id())?.resident >= STREAM;
            sleep(Duration::from_millis(500));
            if done {
                break;
            }
        }
        Ok(polluter)
    }

    /// Measures each victim alone, and then each beside the polluter.
    fn run(self, kind: Polluter, victims: &[Victim]) -> Result<()> {
        let mut chase = self.start(0, &["nightwatch-workload", "chase"])?;
        let mut run = |victim: Victim| {
            if victim.is_empty() {
                return chase.chase();
            }
            let status = self.command(0, victim).stdout(Stdio::null()).status()?;
            ensure!(status.success(), "{victim:?}: {status}");
            Ok(())
        };
        victims.iter().try_for_each(|victim| run(victim).and_then(|()| measure(|| run(victim))))?;
        let mut polluter = self.start_polluter(kind)?;
        match kind {
            Polluter::Thread => measure(|| polluter.chase())?,
            _ => victims.iter().try_for_each(|victim| measure(|| run(victim)))?,
        }
        ensure!(polluter.0.try_wait()?.is_none(), "the polluter died");
        Ok(())
    }
}

fn guest(arguments: &[String]) -> Result<Value> {
    let placements = match arguments {
        [kernel] if kernel == "stock" => &PLACEMENTS[..1],
        [_] => {
            machine().set("cache_map", &CACHE_MAP.text())?;
            &PLACEMENTS[1..]
        }
        _ => bail!("expected a kernel"),
    };
    // Unpacking a block walks a table of 400 KB.
    fs::write("/tmp/words", text(200_000))?;
    ensure!(Command::new("bzip2").args(["-1", "-k", "/tmp/words"]).status()?.success());
    for (placement, how) in placements {
        for pairs in series() {
            let victims: Vec<Victim> = pairs.iter().map(|pair| pair.2).collect();
            placement
                .run(pairs[0].1, &victims)
                .with_context(|| format!("{}, {how}", pairs[0].0))?;
        }
    }
    Ok(Value::Null)
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    for _ in harness.runs() {
        let mut sections = Vec::new();
        for (kernel, name) in [(Kernel::Stock, "stock"), (Kernel::Pagewright, "pagewright")] {
            let guest = harness.guest(kernel, &["--rig-option", "cache_size=1M"]);
            sections.extend(guest.rigged::<()>(&[name])?.1.sections);
        }
        ensure!(sections.len() == 4 * PLACEMENTS.len() * PAIRS.len(), "a section is missing");
        // Every other section only warms the cache.
        let mut misses = sections.iter().skip(1).step_by(2).map(|it| it.cpus[0].llc_misses as f64);
        for ((_, how), pairs) in PLACEMENTS.iter().flat_map(|it| repeat(it).zip(series())) {
            let alone: Vec<f64> = misses.by_ref().take(pairs.len()).collect();
            for (((name, ..), alone), beside) in pairs.iter().zip(alone).zip(misses.by_ref()) {
                let row = format!("{name}, {how}");
                report.record(&row, "solo", alone);
                report.record(&row, "co-run", beside);
                report.record(&row, POLLUTION, beside - alone);
            }
        }
    }
    for (name, _, _, aim) in PAIRS {
        let (ours, stock) = (format!("{name}, NightWatch"), format!("{name}, stock"));
        if let Aim::Removes(goal) = aim {
            let removed = 100.0 * (1.0 - report.ratio(&ours, &stock, POLLUTION)?);
            report.target(&format!("{name}: % of pollution removed"), removed, Goal::AtLeast(goal));
            continue;
        }
        for column in ["solo", "co-run"] {
            let ratio = report.ratio(&ours, &stock, column)?;
            report.target(&format!("{name}: {column} over stock's"), ratio, Goal::AtMost(1.03));
        }
    }
    report.plot("pollution", "Misses that a polluter causes its victim (modelled)", POLLUTION)?;
    Ok(report)
}
