// SPDX-License-Identifier: GPL-2.0-only
//! Contiguous buffers on a machine that is busy with files, or has no memory left.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{bail, ensure, Result};
use serde_json::Value;
use witness::{Child, DmaBuf, Mapping, MIB};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};
use crate::measure::{instructions, meminfo_kib, sh};

pub const BENCH: Bench = Bench {
    name: "cma-busy",
    about: "contiguous buffers beside continuous file I/O, and the cost of a refusal",
    host,
    guest,
};

const METHOD: &str = "A 512 MiB guest; stock has one 256 MiB area, Pagewright 16x16M. On one CPU a \
    300 MiB file on ext4 is written, read and replaced without a pause. On the other, 1,000 buffers \
    are allocated, 20 ms apart and two live at a time. Those times are the host's milliseconds. \
    The later worst leaves out the first two of each size, which clear frames for the first time: where \
    those have held a program, QEMU has to discard its translations store by store. The \
    refusal is of 200 MiB while anonymous memory leaves 64 MiB available, in instructions (--icount).";

/// Mebibytes, and how many requests.
const SERIES: [(usize, usize); 3] = [(1, 600), (18, 340), (120, 60)];
const LIVE: usize = 2;
const REFUSAL: &str = "million instructions";

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    let kernels =
        [("stock", Kernel::Stock, "cma=256M"), ("lend", Kernel::Pagewright, "cma_global=16x16M")];
    for (name, kernel, boot_line) in harness.runs().flat_map(|_| kernels) {
        let options = ["--memory", "512M", "--disk", "1G", "--append", boot_line];
        let series: Vec<(usize, Vec<f64>)> =
            harness.guest(kernel, &options).run(&[name, "files"])?;
        for ((size, _), (failures, mut times)) in SERIES.into_iter().zip(series) {
            let later = times[LIVE..].iter().copied().fold(0.0, f64::max);
            times.sort_by(f64::total_cmp);
            let row = format!("{size} MiB, {name}");
            report.record(&row, "failures", failures as f64);
            report.record(&row, "median ms", times[times.len() / 2]);
            report.record(&row, "worst ms", times[times.len() - 1]);
            report.record(&row, "later worst ms", later);
        }
        let guest = harness.guest(kernel, &[&options[..], &["--icount"]].concat());
        report.record(
            &format!("refusal, {name}"),
            REFUSAL,
            guest.run::<f64>(&[name, "refusal"])? / 1e6,
        );
    }
    for (size, _) in SERIES {
        let (ours, stock) = (format!("{size} MiB, lend"), format!("{size} MiB, stock"));
        report.target(
            &format!("{ours}: failures"),
            report.median(&ours, "failures")?,
            Goal::AtMost(0.0),
        );
        report.target(
            &format!("{ours}: worst over stock's"),
            report.ratio(&ours, &stock, "worst ms")?,
            Goal::AtMost(1.0),
        );
    }
    let ratio = report.ratio("refusal, lend", "refusal, stock", REFUSAL)?;
    report.target("a refusal's cost over stock's", ratio, Goal::AtMost(2.0));
    Ok(report)
}

fn beside_files(heap: &File) -> Result<Value> {
    sh("mkfs.ext4 -qF -b 4096 -E nodiscard /dev/vda; mkdir /tmp/disk; mount /dev/vda /tmp/disk")?;
    let mut writer = Child::spawn(|| loop {
        let (mut file, block) = (File::create("/tmp/disk/next")?, vec![0x5a; MIB]);
        (0..300).try_for_each(|_| file.write_all(&block))?;
        io::copy(&mut File::open("/tmp/disk/next")?, &mut io::sink())?;
        fs::rename("/tmp/disk/next", "/tmp/disk/done")?;
    })?;
    while !fs::exists("/tmp/disk/done")? && writer.is_running() {
        std::thread::sleep(Duration::from_millis(100));
    }
    let series = SERIES.map(|(size, count)| {
        let (mut live, mut failures) = (VecDeque::new(), 0);
        let time = |_| {
            if live.len() == LIVE {
                live.pop_front();
            }
            std::thread::sleep(Duration::from_millis(20));
            let start = Instant::now();
            match DmaBuf::from_heap(heap, size * MIB) {
                Ok(buffer) => live.push_back(buffer),
                Err(_) => failures += 1,
            }
            start.elapsed().as_secs_f64() * 1e3
        };
        let times: Vec<f64> = (0..count).map(time).collect();
        (failures, times)
    });
    ensure!(writer.is_running(), "the writer stopped");
    Ok(serde_json::to_value(series)?)
}

fn refusal(heap: &File) -> Result<Value> {
    let _full = Mapping::filled((meminfo_kib("MemAvailable:")? / 1024 - 64) * MIB, 1)?;
    let start = instructions();
    let error = DmaBuf::from_heap(heap, 200 * MIB).err().and_then(|error| error.raw_os_error());
    ensure!(error == Some(libc::ENOMEM), "the request ended with {error:?}");
    Ok((instructions() - start).into())
}

fn guest(arguments: &[String]) -> Result<Value> {
    let [name, part] = arguments else { bail!("expected a kernel and a part") };
    let heap = DmaBuf::heap(if name == "stock" { "reserved" } else { "cma_global" })?;
    if part == "files" {
        beside_files(&heap)
    } else {
        refusal(&heap)
    }
}
