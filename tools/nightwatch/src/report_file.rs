// SPDX-License-Identifier: GPL-2.0-only
//! The file that holds one report for each process.
//!
//! A running process keeps its report there with a mark at the end of the first line, so that a kill
//! leaves one. Each new report takes the marked one out and goes to the end, under a lock on the file.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::thread::sleep;
use std::time::{Duration, UNIX_EPOCH};

/// The process whose marked report these describe, which after a fork is another.
static WRITER: AtomicU32 = AtomicU32::new(0);
/// What tells the report from those of other processes with that id, and where it was put.
static STAMP: AtomicU64 = AtomicU64::new(0);
static OFFSET: AtomicU64 = AtomicU64::new(0);
static HAS_EXITED: AtomicBool = AtomicBool::new(false);

fn mark() -> String {
    format!(" running={}\n", STAMP.load(SeqCst))
}

/// Where the report with this mark starts in `bytes`, and where the next one does.
fn find(bytes: &[u8], mark: &str) -> Option<(usize, usize)> {
    let mut end = 0;
    let lines = bytes.split_inclusive(|&byte| byte == b'\n').map(|line| {
        end += line.len();
        (end - line.len(), line)
    });
    let mut lines = lines.skip_while(|(_, line)| !line.ends_with(mark.as_bytes()));
    let (start, _) = lines.next()?;
    let is_ours = |line: &[u8]| line.starts_with(b"context ") || line.starts_with(b"    ");
    Some((start, lines.find(|(_, line)| !is_ours(line)).map_or(bytes.len(), |(next, _)| next)))
}

/// Where the marked report starts in the file, and all that follows it.
fn take_out(file: &mut File) -> io::Result<Option<(u64, Vec<u8>)>> {
    // It has moved only if another process has taken out an earlier one.
    for from in [OFFSET.load(SeqCst), 0] {
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(from))?;
        file.read_to_end(&mut bytes)?;
        let found = find(&bytes, &mark());
        if let Some((start, end)) = found.filter(|it| bytes[it.0..].starts_with(b"process ")) {
            return Ok(Some((from + start as u64, bytes.split_off(end))));
        }
    }
    Ok(None)
}

fn put(path: &Path, text: &str, is_final: bool) -> io::Result<()> {
    let mut file =
        File::options().read(true).write(true).create(true).truncate(false).open(path)?;
    // Whoever has the lock may be stopped, and an update may be holding up a `malloc`.
    let mut patience = if is_final { 1000 } else { 0 };
    while let Err(error) = file.try_lock() {
        if patience == 0 || !matches!(error, TryLockError::WouldBlock) {
            return Err(error.into());
        }
        patience -= 1;
        sleep(Duration::from_millis(1));
    }
    if HAS_EXITED.fetch_or(is_final, SeqCst) {
        return Ok(());
    }
    let old = if WRITER.swap(process::id(), SeqCst) == process::id() {
        take_out(&mut file)?
    } else {
        STAMP.store(UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64, SeqCst);
        None
    };
    let text = text.replacen('\n', &if is_final { "\n".to_owned() } else { mark() }, 1);
    // The file grows first, so that a full disk stops this before anyone's report is touched.
    let mut end = file.metadata()?.len();
    file.write_all_at(text.as_bytes(), end).inspect_err(|_| drop(file.set_len(end)))?;
    if let Some((at, rest)) = old {
        end = at + rest.len() as u64;
        file.write_all_at(&[&rest, text.as_bytes()].concat(), at)?;
        file.set_len(end + text.len() as u64)?;
    }
    OFFSET.store(end, SeqCst);
    // A child that was forked meanwhile has the descriptor too.
    file.unlock()
}

/// A pipe or a terminal cannot be rewritten, and nor can what others write to through a descriptor.
fn is_rewritable(path: &Path) -> bool {
    let is_descriptor =
        ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"].iter().any(|it| path.starts_with(it));
    !is_descriptor && fs::metadata(path).map_or(true, |it| it.is_file())
}

/// Keeps the report of a running process. False if it is worth trying again; any other failure shows
/// at exit.
pub fn update(path: &Path, text: &str) -> bool {
    let is_locked = |error: io::Error| error.kind() == io::ErrorKind::WouldBlock;
    !is_rewritable(path) || !put(path, text, false).is_err_and(is_locked)
}

/// Leaves the last report.
pub fn finish(path: &Path, text: &str) -> io::Result<()> {
    if is_rewritable(path) && put(path, text, true).is_ok() {
        return Ok(());
    }
    // In one write, so that the reports of several processes do not interleave.
    File::options().create(true).append(true).open(path)?.write_all(text.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_has_one_report_and_leaves_the_others_whole() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let (path, read) = (file.path(), || fs::read_to_string(file.path()).unwrap());
        let (before, after) =
            ("process 1 running=5\ncontext a\n", "a note\nprocess 3\ncontext c\n");
        fs::write(path, before).unwrap();
        update(path, "process 2\ncontext a long one\n    frame\n");
        assert_eq!(read(), format!("{before}process 2{}context a long one\n    frame\n", mark()));

        // The first process goes, and a third comes.
        fs::write(path, read().replace(before, "") + after).unwrap();
        update(path, "process 2\ncontext b\n");
        assert_eq!(read(), format!("{after}process 2{}context b\n", mark()));
        finish(path, "process 2\n").unwrap();
        update(path, "process 2\ntoo late\n");
        assert_eq!(read(), format!("{after}process 2\n"));
    }
}
