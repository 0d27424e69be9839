// SPDX-License-Identifier: GPL-2.0-only
//! Mappings whose pages can be touched, checked and located.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::ptr;

use anyhow::{Context, Result};
use libc::c_int;

use crate::{frames_of, huge_page_size, page_size};

/// As in `<linux/colormap.h>`.
pub const MAP_COLOR_RESTRICT: c_int = 0x200_0000;
/// As in `<linux/colormap.h>`.
pub const MADV_COLOR_RESTRICT: c_int = 240;
/// As in `<linux/colormap.h>`.
pub const MADV_COLOR_OPEN: c_int = 241;
/// As in `<linux/colormap.h>`.
pub const MAP_COLOR_SPREAD: c_int = 0x100_0000;
/// As in `<linux/colormap.h>`.
pub const MADV_COLOR_SPREAD: c_int = 242;

/// A readable, writable mapping that starts on a huge page boundary.
#[derive(Debug)]
pub struct Mapping {
    address: usize,
    len: usize,
    page_shift: u32,
}

impl Mapping {
    fn at(address: usize, len: usize) -> Mapping {
        Mapping { address, len, page_shift: page_size().ilog2() }
    }

    /// Maps `len` bytes of `file`, or of anonymous memory, with these `mmap` flags.
    pub fn new(len: usize, flags: c_int, file: Option<&File>) -> io::Result<Mapping> {
        let mmap = |at: usize, len: usize, prot: c_int, flags: c_int, fd: c_int| {
            // SAFETY: `at` is either 0, or lies in the reservation made below, which nothing uses.
            match unsafe { libc::mmap(at as *mut _, len, prot, flags, fd, 0) } {
                libc::MAP_FAILED => Err(io::Error::last_os_error()),
                address => Ok(address as usize),
            }
        };
        // What is left of the reservation keeps neighbouring mappings from merging with this one.
        let reserve = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let room = mmap(0, len + 2 * huge_page_size(), libc::PROT_NONE, reserve, -1)?;
        let (kind, fd) = file.map_or((libc::MAP_ANONYMOUS, -1), |file| (0, file.as_raw_fd()));
        let at = (room + 1).next_multiple_of(huge_page_size());
        let prot = libc::PROT_READ | libc::PROT_WRITE;
        Ok(Mapping::at(mmap(at, len, prot, flags | kind | libc::MAP_FIXED, fd)?, len))
    }

    /// Part of a file, shared. This one goes wherever the kernel puts it.
    pub fn shared(file: &File, offset: usize, len: usize) -> io::Result<Mapping> {
        let (prot, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the kernel chooses the range.
        match unsafe { libc::mmap(ptr::null_mut(), len, prot, libc::MAP_SHARED, fd, offset as _) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            address => Ok(Mapping::at(address as usize, len)),
        }
    }

    /// Private anonymous memory, not yet touched.
    pub fn anonymous(len: usize) -> io::Result<Mapping> {
        Mapping::new(len, libc::MAP_PRIVATE, None)
    }

    /// Private anonymous memory, after [`Mapping::fill`].
    pub fn filled(len: usize, seed: u64) -> io::Result<Mapping> {
        let mapping = Mapping::anonymous(len)?;
        mapping.fill(seed);
        Ok(mapping)
    }

    /// The first byte's address.
    pub fn address(&self) -> usize {
        self.address
    }

    /// The length in bytes.
    pub fn size(&self) -> usize {
        self.len
    }

    /// The number of pages.
    pub fn pages(&self) -> usize {
        self.len >> self.page_shift
    }

    fn word(&self, page: usize) -> *mut u64 {
        assert!(page < self.pages());
        (self.address + (page << self.page_shift)) as *mut u64
    }

    /// Writes the first word of a page.
    pub fn write(&self, page: usize, value: u64) {
        // SAFETY: `word` lies in the mapping, to which no reference exists.
        unsafe { ptr::write_volatile(self.word(page), value) }
    }

    /// Reads the first word of a page.
    pub fn read(&self, page: usize) -> u64 {
        // SAFETY: as in `write`.
        unsafe { ptr::read_volatile(self.word(page)) }
    }

    /// Writes to every page a value that depends on `seed` and on the page.
    pub fn fill(&self, seed: u64) {
        (0..self.pages()).for_each(|page| self.write(page, seed << 32 | page as u64));
    }

    /// Whether every page holds what `fill(seed)` wrote. This faults every page in.
    pub fn holds(&self, seed: u64) -> bool {
        (0..self.pages()).all(|page| self.read(page) == seed << 32 | page as u64)
    }

    /// `madvise` on the whole mapping.
    pub fn advise(&self, advice: c_int) -> io::Result<()> {
        self.advise_pages(0, self.pages(), advice)
    }

    /// `madvise` on `count` pages from page `first`.
    pub fn advise_pages(&self, first: usize, count: usize, advice: c_int) -> io::Result<()> {
        assert!(first + count <= self.pages());
        // SAFETY: the range lies in the mapping, to which no reference exists.
        match unsafe { libc::madvise(self.word(first).cast(), count << self.page_shift, advice) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// `mlock` on the whole mapping.
    pub fn lock(&self) -> io::Result<()> {
        // SAFETY: locking changes no content.
        match unsafe { libc::mlock(self.address as *const _, self.len) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// How many of its pages are in memory, mapped or not, by `mincore`.
    pub fn resident(&self) -> io::Result<usize> {
        let mut pages = vec![0u8; self.pages()];
        // SAFETY: the range is mapped, and `pages` has a byte for each of its pages.
        match unsafe { libc::mincore(self.address as *mut _, self.len, pages.as_mut_ptr()) } {
            0 => Ok(pages.iter().filter(|&&byte| byte & 1 == 1).count()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// The frames of the pages that are present.
    pub fn present_frames(&self) -> Result<Vec<u64>> {
        Ok(frames_of(std::process::id(), self.address, self.len)?.into_iter().flatten().collect())
    }

    /// The frame of every page. A page that is not present is an error.
    pub fn frames(&self) -> Result<Vec<u64>> {
        let frames = frames_of(std::process::id(), self.address, self.len)?;
        frames.into_iter().collect::<Option<_>>().context("a page is not present")
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this value's own.
        unsafe { libc::munmap(self.address as *mut _, self.len) };
    }
}

/// Calls `PR_COLOR_SHELTER`.
pub fn shelter(on: usize) -> io::Result<()> {
    // SAFETY: no memory is involved.
    match unsafe { libc::prctl(0x5057_5348, on, 0usize, 0usize, 0usize) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
