// SPDX-License-Identifier: GPL-2.0-only
//! Buffers from any dma-buf heap, through Linux's own interface.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsRawFd, FromRawFd};

use crate::Mapping;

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
}
