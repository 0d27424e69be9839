// SPDX-License-Identifier: GPL-2.0-only
//! A process's mappings, and the frames behind them.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::{fs, io, str};

use anyhow::{ensure, Context, Result};

use crate::frames::Entries;
use crate::maps::page_size;
use crate::output::text_of;

/// A mapping that has ordinary pages in it, which leaves out hugetlb and devices.
#[derive(Clone, Default)]
pub struct Mapping {
    addresses: Range<u64>,
    /// The file, or a name such as `[heap]`.
    pub name: String,
    pub is_executable: bool,
    pub is_locked: bool,
}

/// A page that is present.
pub struct Page {
    pub address: u64,
    pub frame: u64,
    pub is_anonymous: bool,
    /// It is anonymous, and no other process maps it.
    pub is_private: bool,
}

/// The command's name.
pub fn name(pid: u32) -> String {
    let name = fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
    text_of(OsStr::from_bytes(name.trim_ascii_end()))
}

fn mappings(pid: u32) -> Result<Vec<Mapping>> {
    let smaps = fs::read(format!("/proc/{pid}/smaps"))
        .with_context(|| format!("cannot read process {pid}"))?;
    let (mut all, mut current, mut is_resident) = (Vec::new(), Mapping::default(), false);
    for line in smaps.split(|&byte| byte == b'\n') {
        let mut words = line.split(|&byte| byte == b' ').filter(|word| !word.is_empty());
        let first = str::from_utf8(words.next().unwrap_or_default())?;
        if let Some((start, end)) = first.split_once('-') {
            current.addresses = u64::from_str_radix(start, 16)?..u64::from_str_radix(end, 16)?;
            current.is_executable = words.next().is_some_and(|access| access.contains(&b'x'));
            let name = line.splitn(6, |&byte| byte == b' ').nth(5).unwrap_or_default();
            current.name = text_of(OsStr::from_bytes(name.trim_ascii_start()));
        } else if first == "Rss:" {
            is_resident = words.next() != Some(b"0");
        } else if first == "VmFlags:" && is_resident {
            current.is_locked = words.any(|flag| flag == b"lo");
            all.push(current.clone());
        }
    }
    Ok(all)
}

/// The parts of a mapping that have pages. Some programs reserve terabytes, and reading an entry for
/// each page of those would take minutes.
fn populated(pagemap: &Entries, Range { mut start, end }: Range<u64>) -> Result<Vec<Range<u64>>> {
    /// As in `<linux/fs.h>`. The argument is twelve 64-bit fields, and a result is three.
    const PAGEMAP_SCAN: u32 = 0xc060_6610;
    const PRESENT: u64 = 1 << 3;
    let (mut parts, mut found) = (Vec::new(), [[0u64; 3]; 256]);
    while start < end {
        let (to, room) = (found.as_mut_ptr() as u64, found.len() as u64);
        let mut scan = [96, 0, start, end, 0, to, room, 0, 0, PRESENT, 0, PRESENT];
        // SAFETY: the kernel writes only to `scan`, and to as much of `found` as that allows.
        let count =
            unsafe { libc::ioctl(pagemap.file.as_raw_fd(), PAGEMAP_SCAN as _, scan.as_mut_ptr()) };
        ensure!(count >= 0, "scanning pagemap: {}", io::Error::last_os_error());
        parts.extend(found[..count as usize].iter().map(|part| part[0]..part[1]));
        start = scan[4];
    }
    Ok(parts)
}

fn read_pages(pagemap: &Entries, addresses: Range<u64>, mut visit: impl FnMut(Page)) -> Result<()> {
    let (page, mut is_hidden) = (page_size(), false);
    pagemap.read(addresses.start / page..addresses.end / page, |number, entry| {
        let (bit, frame) = (|bit: u32| entry >> bit & 1 != 0, entry % (1 << 55));
        if bit(63) {
            is_hidden |= frame == 0;
            visit(Page {
                address: number * page,
                frame,
                is_anonymous: !bit(61),
                is_private: bit(56) && !bit(61),
            });
        }
    })?;
    ensure!(!is_hidden, "pagemap hides frames; run pagectl as root");
    Ok(())
}

/// This process's pages in a range, on any kernel.
pub fn own_pages(addresses: Range<u64>) -> Result<Vec<Page>> {
    let mut pages = Vec::new();
    read_pages(&Entries::open("/proc/self/pagemap")?, addresses, |page| pages.push(page))?;
    Ok(pages)
}

/// Shows `visit` each page that a process has.
pub fn for_each_page(pid: u32, mut visit: impl FnMut(&Mapping, Page)) -> Result<()> {
    let mappings = mappings(pid)?;
    if mappings.is_empty() {
        return Ok(());
    }
    let pagemap = Entries::open(&format!("/proc/{pid}/pagemap"))?;
    for mapping in &mappings {
        for part in populated(&pagemap, mapping.addresses.clone())? {
            read_pages(&pagemap, part, |page| visit(mapping, page))?;
        }
    }
    Ok(())
}

/// Runs `read` for each process. It is no error if one has ended meanwhile.
pub fn for_each(
    pids: impl IntoIterator<Item = u32>,
    mut read: impl FnMut(u32) -> Result<()>,
) -> Result<()> {
    let mut progress = crate::output::Progress::start();
    pids.into_iter().enumerate().try_for_each(|(done, pid)| {
        progress.update(format_args!("{done} processes read"));
        let has_ended = || {
            fs::read_link(format!("/proc/{pid}/exe"))
                .is_err_and(|e| e.kind() == io::ErrorKind::NotFound)
        };
        read(pid).or_else(|error| if has_ended() { Ok(()) } else { Err(error) })
    })
}
