// SPDX-License-Identifier: GPL-2.0-only
//! What contiguous memory costs, from the heap and from libcmt, in guest instructions.

use std::ffi::{c_void, CStr};
use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use anyhow::{ensure, Context, Result};
use serde_json::Value;
use witness::{DmaBuf, Mapping, MIB, PAGE};

use crate::harness::{Bench, Goal, Harness, Kernel, Report};

pub const BENCH: Bench = Bench {
    name: "cma",
    about: "instructions to get contiguous memory, from the heap and from libcmt",
    host,
    guest,
};

const METHOD: &str = "Guest instructions counted by QEMU (--icount), in a 512 MiB guest. Heap: \
    twelve 20 MiB buffers are allocated and mapped, and a word of each page is written; stock has \
    one 256 MiB area, Pagewright 16x16M. A full page cache is clean and unmapped, the kind that is \
    cheapest to take back. A refused request ends the series, and its cost is left out. \
    Pairs: one object is allocated and freed over and over, through function \
    pointers into the shared libraries; the loop is included, and two threads share the one CPU.";

const GET: &str = "allocate, map and touch, per page";
const PUT: &str = "unmap and free, per page";
const PAIR: &str = "per pair";
const OBJECTS: [usize; 5] = [64, 1 << 10, 16 << 10, 256 << 10, 4 << 20];
const PAIRS: usize = 100_000;

/// Row, column and value.
type Figures = Vec<(String, String, f64)>;

fn pair_row(library: &str, bytes: usize, threads: usize) -> String {
    format!("{library}, {bytes} bytes, {threads} thread{}", if threads == 1 { "" } else { "s" })
}

fn host(harness: &Harness) -> Result<Report> {
    let mut report = Report::new(METHOD);
    for _ in harness.runs() {
        for (name, kernel, boot_line) in [
            ("stock", Kernel::Stock, "cma=256M"),
            ("lend", Kernel::Pagewright, "cma_global=16x16M"),
            ("hold", Kernel::Pagewright, "cma_global=16x16M cma_global.mode=hold"),
        ] {
            let options = ["--icount", "--memory", "512M", "--disk", "16M", "--append", boot_line];
            for (row, column, value) in harness.guest(kernel, &options).run::<Figures>(&[name])? {
                report.record(&row, &column, value);
            }
        }
    }
    for (mode, state, bound) in
        [("lend", "idle", 0.5), ("hold", "idle", 0.5), ("hold", "cache full", 0.2)]
    {
        let ratio = report.ratio(&format!("{mode}, {state}"), &format!("stock, {state}"), GET)?;
        report.target(&format!("{mode}, {state}: cost over stock's"), ratio, Goal::AtMost(bound));
    }
    for threads in [1, 2] {
        for bytes in OBJECTS {
            let row = pair_row("libcmt", bytes, threads);
            let ratio = report.ratio(&row, &pair_row("stock glibc", bytes, threads), PAIR)?;
            report.target(&format!("{row}: pair over glibc's"), ratio, Goal::AtMost(1.2));
        }
    }
    report.plot("heap", "Instructions to allocate, map and touch a contiguous page", GET)?;
    report.plot("pair", "Instructions to allocate and free an object", PAIR)?;
    Ok(report)
}

/// Under `--icount` an instruction takes a nanosecond.
fn instructions_each<T>(count: usize, body: impl FnOnce() -> T) -> (f64, T) {
    let start = Instant::now();
    let result = body();
    (start.elapsed().as_nanos() as f64 / count as f64, result)
}

fn measure_heap(heap: &File, row: &str, figures: &mut Figures) -> Result<()> {
    let touched = || -> Result<Mapping> {
        let mapping = DmaBuf::from_heap(heap, 20 * MIB)?.map()?;
        mapping.fill(1);
        Ok(mapping)
    };
    // Lets the kernel's threads finish what they were given before.
    thread::sleep(Duration::from_millis(300));
    let attempts = (0..12).map(|_| instructions_each(20 * MIB / PAGE, touched));
    let (costs, mappings): (Vec<f64>, Vec<Mapping>) =
        attempts.map_while(|(cost, mapping)| Some((cost, mapping.ok()?))).unzip();
    ensure!(
        !mappings.is_empty() && mappings.iter().all(|mapping| mapping.holds(1)),
        "{row} failed"
    );
    let (count, get) = (mappings.len(), costs.iter().sum::<f64>() / costs.len() as f64);
    let (put, ()) = instructions_each(count * 20 * MIB / PAGE, || drop(mappings));
    let values = [(GET, get), (PUT, put), ("buffers of 12", count as f64)];
    figures.extend(values.map(|(column, value)| (row.into(), column.into(), value)));
    Ok(())
}

/// Reads a sparse file that is larger than memory.
fn fill_page_cache() -> Result<()> {
    let script = "mkfs.ext4 -qF -b 4096 /dev/vda; mkdir /tmp/disk; mount /dev/vda /tmp/disk
        truncate -s 520M /tmp/disk/file; cat /tmp/disk/file >/dev/null";
    ensure!(Command::new("sh").args(["-ec", script]).stdout(io::stderr()).status()?.success());
    let meminfo = fs::read_to_string("/proc/meminfo")?;
    let kib = |key: &str| -> Result<usize> {
        let value = meminfo.split_whitespace().skip_while(|word| *word != key).nth(1);
        Ok(value.with_context(|| format!("/proc/meminfo has no {key}"))?.parse()?)
    };
    ensure!(kib("CmaFree:")? <= kib("CmaTotal:")? / 8, "the cache has not filled the areas");
    Ok(())
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Allocator {
    malloc: unsafe extern "C" fn(usize) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
}

impl Allocator {
    fn load(library: &CStr, names: [&CStr; 2]) -> Result<Allocator> {
        // SAFETY: the strings are C strings, and the names are of functions with these signatures.
        unsafe {
            let handle = libc::dlopen(library.as_ptr(), libc::RTLD_NOW);
            ensure!(!handle.is_null(), "cannot load {library:?}");
            let found = names.map(|name| libc::dlsym(handle, name.as_ptr()));
            ensure!(!found.iter().any(|symbol| symbol.is_null()), "{library:?} lacks {names:?}");
            Ok(mem::transmute::<[*mut c_void; 2], Allocator>(found))
        }
    }

    #[inline(never)]
    fn pairs(self, bytes: usize, count: usize) {
        for _ in 0..count {
            // SAFETY: the object is freed once, and not otherwise used.
            unsafe {
                let object = (self.malloc)(bytes);
                assert!(!object.is_null());
                (self.free)(object);
            }
        }
    }

    /// The caller is one of the threads, so that with one the process has never had another.
    fn measure(self, bytes: usize, threads: usize) -> f64 {
        let barrier = std::sync::Barrier::new(threads);
        let work = || {
            self.pairs(bytes, PAIRS);
            barrier.wait();
            let start = Instant::now();
            barrier.wait();
            self.pairs(bytes, PAIRS);
            barrier.wait();
            start.elapsed()
        };
        let elapsed = thread::scope(|scope| {
            (1..threads).for_each(|_| drop(scope.spawn(work)));
            work()
        });
        elapsed.as_nanos() as f64 / (threads * PAIRS) as f64
    }
}

fn guest(arguments: &[String]) -> Result<Value> {
    let name = arguments.first().context("which kernel?")?.as_str();
    let heap = DmaBuf::heap(if name == "stock" { "reserved" } else { "cma_global" })?;
    let mut figures = Figures::new();
    measure_heap(&heap, &format!("{name}, idle"), &mut figures)?;

    fill_page_cache()?;
    measure_heap(&heap, &format!("{name}, cache full"), &mut figures)?;

    let library = match name {
        "stock" => Some(("stock glibc", Allocator::load(c"libc.so.6", [c"malloc", c"free"])?)),
        "lend" => Some(("libcmt", Allocator::load(c"libcmt.so", [c"cmt_malloc", c"cmt_free"])?)),
        _ => None,
    };
    if let Some((library, allocator)) = library {
        for (threads, bytes) in [1, 2].into_iter().flat_map(|n| OBJECTS.map(|bytes| (n, bytes))) {
            let row = pair_row(library, bytes, threads);
            figures.push((row, PAIR.into(), allocator.measure(bytes, threads)));
        }
    }

    Ok(serde_json::to_value(figures)?)
}
