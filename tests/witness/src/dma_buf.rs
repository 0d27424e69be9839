// SPDX-License-Identifier: GPL-2.0-only
//! Buffers from any dma-buf heap, through Linux's own interface.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{ensure, Context, Result};

use crate::{page_size, Mapping};

/// A dma-buf.
#[derive(Debug)]
pub struct DmaBuf(pub File);

fn ioctl<T>(file: &File, request: libc::Ioctl, argument: &mut T) -> io::Result<()> {
    // SAFETY: each request below encodes the size of `T`, which is made of integers.
    match unsafe { libc::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(argument)) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// QEMU's RAM file, which is the guest's only read-only disk. Reads bypass the page cache.
fn ram_file() -> Result<File> {
    let is_read_only =
        |disk: &String| fs::read(format!("/sys/block/{disk}/ro")).is_ok_and(|ro| ro == b"1\n");
    let disk = ('a'..='z').map(|letter| format!("vd{letter}")).find(is_read_only);
    let path = format!("/dev/{}", disk.context("the guest has no disk with its RAM file")?);
    Ok(File::options().read(true).custom_flags(libc::O_DIRECT).open(path)?)
}

impl DmaBuf {
    /// Opens the heap with this name.
    pub fn heap(name: &str) -> io::Result<File> {
        File::open(format!("/dev/dma_heap/{name}"))
    }

    /// Allocates from Pagewright's heap.
    pub fn new(len: usize) -> io::Result<DmaBuf> {
        DmaBuf::from_heap(&DmaBuf::heap("cma_global")?, len)
    }

    /// Allocates from an open heap.
    pub fn from_heap(heap: &File, len: usize) -> io::Result<DmaBuf> {
        // `struct dma_heap_allocation_data` on a little-endian machine.
        let mut request = [len as u64, ((libc::O_RDWR | libc::O_CLOEXEC) as u64) << 32, 0];
        ioctl(heap, libc::_IOWR::<[u64; 3]>(b'H'.into(), 0), &mut request)?;
        // SAFETY: the descriptor is new.
        Ok(DmaBuf(unsafe { File::from_raw_fd(request[1] as i32) }))
    }

    /// The length in bytes.
    pub fn size(&self) -> io::Result<usize> {
        Ok((&self.0).seek(SeekFrom::End(0))? as usize)
    }

    /// Maps it all, where the kernel chooses.
    pub fn map(&self) -> io::Result<Mapping> {
        Mapping::shared(&self.0, 0, self.size()?)
    }

    /// Where Pagewright says that it is.
    pub fn physical_address(&self) -> io::Result<u64> {
        let mut address = 0u64;
        ioctl(&self.0, libc::_IOR::<u64>(b'b'.into(), 0xc0), &mut address).map(|()| address)
    }

    /// The same, once QEMU's RAM file has shown every page there. This overwrites the start of each.
    /// The suite must have the line `// reads its RAM`, and no hole in RAM below the buffer.
    pub fn address_in_ram(&self) -> Result<u64> {
        const START_OF_RAM: u64 = if cfg!(target_arch = "aarch64") { 1 << 30 } else { 0 };
        const STEP: usize = 1 << 20;
        static NEXT_STAMP: AtomicU64 = AtomicU64::new(0x5354_414d_5000_0000);
        let ram = ram_file()?;
        let (address, mapping) = (self.physical_address()?, self.map()?);
        let first = NEXT_STAMP.fetch_add(mapping.pages() as u64, Relaxed);
        (0..mapping.pages()).for_each(|page| mapping.write(page, first + page as u64));
        let mut room = vec![0; STEP + page_size()];
        let aligned = room.as_ptr().align_offset(page_size());
        for start in (0..mapping.size()).step_by(STEP) {
            let found = &mut room[aligned..][..STEP.min(mapping.size() - start)];
            ram.read_exact_at(found, address - START_OF_RAM + start as u64)?;
            for (bytes, page) in found.chunks(page_size()).zip(start / page_size()..) {
                let is_there = bytes.starts_with(&(first + page as u64).to_ne_bytes());
                ensure!(is_there, "page {page} of the buffer at {address:#x} is elsewhere");
            }
        }
        Ok(address)
    }
}
