// SPDX-License-Identifier: GPL-2.0-only
//! NightWatch in a guest with a 1 MiB cache map. Time is counted in instructions, so the monitor
//! sees the same program however busy the host is.
// boot: --icount

use std::ffi::c_void;
use std::hint::black_box;
use std::process::Command;
use std::time::Duration;
use std::{env, slice};

use anyhow::{ensure, Result};
use nightwatch_workloads::{cpu_time, Restricted, CACHE_MAP};
use witness::{frames_of, machine, PAGE};

/// A test whose body runs in a new process, under `LD_PRELOAD`.
macro_rules! preloaded {
    ($(#[$meta:meta])* fn $name:ident() $body:block) => {
        $(#[$meta])*
        #[test]
        fn $name() -> anyhow::Result<()> {
            $crate::rerun(concat!(module_path!(), "::", stringify!($name)), || {
                $body;
                Ok(())
            })
        }
    };
}

mod family;
mod placement;
mod programs;

/// Serves Rust's allocations, while `libc::malloc` goes to the preloaded library.
#[global_allocator]
static ALLOCATOR: nightwatch_alloc::NightWatch = nightwatch_alloc::NightWatch;

const RESTRICTED_COLOURS: [usize; 2] = [14, 15];

/// A command under the library, with a monitor that need not wait for its budget.
fn watched(program: impl AsRef<std::ffi::OsStr>) -> Result<Command> {
    machine().set("cache_map", &CACHE_MAP.text())?;
    let mut command = Command::new(program);
    command.env("LD_PRELOAD", "libnightwatch.so").env("NIGHTWATCH_BUDGET", "100");
    Ok(command)
}

/// The standard output of a command that succeeds and has nothing to complain of.
fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    ensure!(output.status.success() && errors.is_empty(), "{}\n{out}{errors}", output.status);
    Ok(out.into_owned())
}

fn rerun(path: &str, body: impl FnOnce() -> Result<()>) -> Result<()> {
    if env::var_os("LD_PRELOAD").is_some() {
        return body();
    }
    let name = path.split_once("::").map_or(path, |(_, name)| name);
    let report = output(watched(env::current_exe()?)?.args(["--exact", name, "--nocapture"]))?;
    ensure!(report.contains(" 1 passed"), "{report}");
    Ok(())
}

/// Repeats `work` until `done`, or for `limit` milliseconds of CPU time. Says whether it was done.
fn work_until(
    limit: u64,
    mut work: impl FnMut(),
    done: impl Fn(&Restricted) -> bool,
) -> Result<bool> {
    let end = cpu_time() + Duration::from_millis(limit);
    while cpu_time() < end {
        let look = cpu_time() + Duration::from_millis(20);
        while cpu_time() < look {
            work();
        }
        if done(&Restricted::now()?) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Hashes the bytes. Merely loading them would outrun the debug kernel's timers at this cache size.
fn sweep(bytes: &[u8]) {
    let words = black_box(bytes).as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
    black_box(words.fold(0u64, |sum, word| sum.rotate_left(5).wrapping_mul(31) ^ word));
}

fn restricted(now: &Restricted, bytes: &[u8]) -> usize {
    now.bytes(bytes.as_ptr() as usize, bytes.len())
}

fn frames_under(bytes: &[u8]) -> Result<Vec<u64>> {
    let first = bytes.as_ptr() as usize / PAGE * PAGE;
    let len = (bytes.as_ptr() as usize + bytes.len()).next_multiple_of(PAGE) - first;
    let frames: Option<Vec<u64>> = frames_of(std::process::id(), first, len)?.into_iter().collect();
    Ok(frames.expect("the pages are present"))
}

/// The pages under `bytes` that pagemap finds outside the restricted colours.
fn pages_outside(bytes: &[u8]) -> Result<usize> {
    Ok(CACHE_MAP.outside(&frames_under(bytes)?, &RESTRICTED_COLOURS))
}

/// A block from the C allocator.
struct Block(*mut c_void, usize);

impl Block {
    #[inline(always)]
    fn zeroed(len: usize) -> Block {
        // SAFETY: any size is valid.
        let block = black_box(unsafe { libc::calloc(1, len) });
        assert!(!block.is_null());
        Block(block, len)
    }

    #[inline(always)]
    fn filled(len: usize, value: u8) -> Block {
        let mut block = Block::zeroed(len);
        assert!(block.holds(0));
        block.fill(value);
        block
    }

    fn holds(&self, value: u8) -> bool {
        self.chunks(PAGE).all(|page| *page == [value; PAGE][..page.len()])
    }
}

impl std::ops::Deref for Block {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the block is this value's own, and initialised.
        unsafe { slice::from_raw_parts(self.0.cast(), self.1) }
    }
}

impl std::ops::DerefMut for Block {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { slice::from_raw_parts_mut(self.0.cast(), self.1) }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: the block is this value's own.
        unsafe { libc::free(self.0) }
    }
}
