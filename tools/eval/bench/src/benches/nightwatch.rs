// SPDX-License-Identifier: GPL-2.0-only
//! The misses that a streaming program causes a cache-sensitive one, under memrig.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure, Context, Result};
use memrig::Mark;
use nightwatch_workloads::{text, Restricted, CACHE_MAP, STREAM};
use serde_json::Value;
use witness::{machine, MAP_COLOR_RESTRICT};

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

#[derive(Clone, Copy)]
enum Pair {
    /// `nightwatch-workload`, reading or writing, beside its pointer chase.
    Processes(&'static str),
    Threads,
    /// Python searching a `bytearray`, beside that chase.
    Python,
    /// The same, beside this command.
    Real(&'static [&'static str]),
}

const PAIRS: [(Pair, &str); 8] = [
    (Pair::Processes("write"), "writer and chase"),
    (Pair::Processes("read"), "reader and chase"),
    (Pair::Threads, "writer and chase in one process"),
    (Pair::Python, "python3 and chase"),
    (Pair::Real(&["bzip2", "-t", "/tmp/words.bz2"]), "python3 and bzip2"),
    (Pair::Real(&["bzip2", "-t", "/tmp/more.bz2"]), "python3 and bzip2, ten times as long"),
    (Pair::Real(&["bzip2", "-t", "/tmp/wide.bz2"]), "python3 and bzip2 -2, ten times as long"),
    (Pair::Real(&["gzip", "-c", "/tmp/words"]), "python3 and gzip"),
];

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
    fn command(self, cpus: &str, words: &[&str]) -> Command {
        let mut command = Command::new("taskset");
        command.args(["-c", cpus]).args(words);
        if self == Placement::NightWatch {
            command.env("LD_PRELOAD", "libnightwatch.so");
        }
        command
    }

    fn start(self, cpus: &str, words: &[&str]) -> Result<Running> {
        let mut command = self.command(cpus, words);
        Ok(Running(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?))
    }

    fn start_polluter(self, pair: Pair) -> Result<Running> {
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
        let mut polluter = match pair {
            Pair::Processes(access) => {
                self.start("1", &["nightwatch-workload", "stream", access, source])
            }
            Pair::Threads => self.start("0,1", &["nightwatch-workload", "both", "write", source]),
            Pair::Python | Pair::Real(_) => {
                self.start("1", &["/usr/bin/python3", "-S", "-c", &script])
            }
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

    /// Measures the victim alone, and then beside the polluter.
    fn run(self, pair: Pair) -> Result<()> {
        let mut chase = match pair {
            Pair::Real(_) => None,
            _ => Some(self.start("0", &["nightwatch-workload", "chase"])?),
        };
        let mut victim = || match (pair, &mut chase) {
            (Pair::Real(words), _) => {
                let status = self.command("0", words).stdout(Stdio::null()).status()?;
                ensure!(status.success(), "{words:?}: {status}");
                Ok(())
            }
            (_, chase) => chase.as_mut().context("no victim")?.chase(),
        };
        victim()?;
        measure(&mut victim)?;
        let mut polluter = self.start_polluter(pair)?;
        match pair {
            Pair::Threads => measure(|| polluter.chase())?,
            _ => measure(victim)?,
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
    // Unpacking a block walks a table of 400 KB for each level.
    for (file, size, level) in [
        ("/tmp/words", 200_000, "-1"),
        ("/tmp/more", 2_000_000, "-1"),
        ("/tmp/wide", 2_000_000, "-2"),
    ] {
        fs::write(file, text(size))?;
        ensure!(Command::new("bzip2").args([level, "-k", file]).status()?.success());
    }
    for (placement, how) in placements {
        for (pair, name) in PAIRS {
            placement.run(pair).with_context(|| format!("{name}, {how}"))?;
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
        for (p, (_, name)) in PAIRS.iter().enumerate() {
            for (h, (_, how)) in PLACEMENTS.iter().enumerate() {
                let misses =
                    |i: usize| sections[4 * (h * PAIRS.len() + p) + i].cpus[0].llc_misses as f64;
                let row = format!("{name}, {how}");
                report.record(&row, "solo", misses(1));
                report.record(&row, "co-run", misses(3));
                report.record(&row, POLLUTION, misses(3) - misses(1));
            }
        }
    }
    for (_, name) in PAIRS {
        let removed = |how: &str| {
            let left =
                report.ratio(&format!("{name}, {how}"), &format!("{name}, stock"), POLLUTION);
            left.map(|left| 100.0 * (1.0 - left))
        };
        let (ours, by_hand) = (removed("NightWatch")?, removed("by hand")?);
        report.target(&format!("{name}: % of pollution removed"), ours, Goal::AtLeast(80.0));
        // Where placing by hand does harm, there is no share to have.
        let share = if by_hand > 0.0 { 100.0 * ours / by_hand } else { f64::NAN };
        report.target(&format!("{name}: % of what by hand removes"), share, Goal::AtLeast(90.0));
    }
    report.plot("pollution", "Misses that a polluter causes its victim (modelled)", POLLUTION)?;
    Ok(report)
}
