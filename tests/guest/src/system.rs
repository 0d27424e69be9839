// SPDX-License-Identifier: GPL-2.0-only
//! Linux's own knobs and figures.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{ensure, Context, Result};
use witness::{machine, page_flags, require_guest};

/// Runs a shell script that must succeed, and returns its output without the final newline.
pub fn sh(script: &str) -> Result<String> {
    require_guest()?;
    let output = Command::new("sh").args(["-ec", script]).output()?;
    let (stdout, stderr) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "`{script}`: {}\n{stdout}{stderr}", output.status);
    Ok(stdout.trim_end().to_owned())
}

/// A script that runs when this is dropped.
pub struct Cleanup(pub &'static str);

impl Cleanup {
    /// Runs `setup` now and `cleanup` later.
    pub fn after(setup: &str, cleanup: &'static str) -> Result<Cleanup> {
        sh(setup).map(|_| Cleanup(cleanup))
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        sh(self.0).expect("the cleanup succeeds");
    }
}

/// A setting that gets its old value back when this is dropped.
pub struct Knob(String, String);

impl Knob {
    /// Writes `value` to the file at `path`.
    pub fn set(path: &str, value: &str) -> Result<Knob> {
        require_guest()?;
        let text = fs::read_to_string(path).context(path.to_owned())?;
        let chosen = text.split(['[', ']']).nth(1).unwrap_or(&text).to_owned();
        fs::write(path, value).context(path.to_owned())?;
        Ok(Knob(path.to_owned(), chosen))
    }
}

impl Drop for Knob {
    fn drop(&mut self) {
        fs::write(&self.0, &self.1).expect("the old value is still valid");
    }
}

/// Background compaction would close holes, sooner or later as the host's load has it.
pub fn no_background_compaction() -> Result<[Knob; 2]> {
    let off = |name: &str| Knob::set(&format!("/proc/sys/vm/{name}"), "0");
    Ok([off("compaction_proactiveness")?, off("watermark_boost_factor")?])
}

/// Waits until the kernel's count of free pages is what its free lists hold.
pub fn check_free_pages() -> Result<()> {
    // Anything that allocates between the two reads makes them differ, so they are repeated.
    eventually("the free pages match the free lists", || {
        fs::write("/proc/sys/vm/stat_refresh", "1")?;
        let (lists, free) =
            (fs::read_to_string("/proc/buddyinfo")?, number_in("/proc/vmstat", "nr_free_pages")?);
        let mut pages = 0;
        for (count, order) in
            lists.lines().flat_map(|line| line.split_whitespace().skip(4).zip(0..))
        {
            pages += count.parse::<u64>()? << order;
        }
        Ok(pages == free)
    })
}

/// Makes THP `always`, as it is by default from 512 MiB up.
pub fn enable_thp() -> Result<()> {
    witness::Group::existing("/sys/kernel/mm/transparent_hugepage").set("enabled", "always")
}

/// Waits for `done`. The limit only ends a test that has failed.
pub fn eventually(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let limit = Instant::now() + Duration::from_secs(120);
    while !done()? {
        ensure!(Instant::now() < limit, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// The number after `key` in a file such as `/proc/vmstat`.
pub fn number_in(path: &str, key: &str) -> Result<u64> {
    let text = fs::read_to_string(path)?;
    let value = text.split_whitespace().skip_while(|word| *word != key).nth(1);
    Ok(value.with_context(|| format!("{path} has no {key}"))?.parse()?)
}

/// The errno of a call that should have failed, or 0.
pub fn errno<T>(result: io::Result<T>) -> i32 {
    result.err().and_then(|error| error.raw_os_error()).unwrap_or(0)
}

/// Why the last write was refused.
pub fn last_error() -> String {
    machine().get("last_error").expect("last_error can be read")
}

/// Whether a frame has this bit set in `/proc/kpageflags`.
pub fn has_flag(frame: u64, bit: u32) -> bool {
    page_flags(frame, 1).expect("kpageflags can be read")[0] >> bit & 1 == 1
}

/// A system call's result, or its error.
pub fn checked(result: libc::c_long) -> std::io::Result<libc::c_long> {
    if result < 0 {
        Err(std::io::Error::last_os_error())
    } else {
        Ok(result)
    }
}

/// Makes this process, which must have been forked for it, that of an ordinary user.
pub fn become_user(id: u32) -> Result<()> {
    // SAFETY: the call touches no memory.
    checked(unsafe { libc::setuid(id) }.into())?;
    Ok(())
}
