// SPDX-License-Identifier: GPL-2.0-only
//! One dma-buf, mapped. This is the only source of memory for objects.

use std::ffi::CStr;
use std::mem::ManuallyDrop;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_FIXED_NOREPLACE, MAP_PRIVATE, MAP_SHARED, PROT_NONE};

use crate::error::{last_errno, Error};

pub(crate) const HEAP: &CStr = c"/dev/dma_heap/cma_global";

#[inline]
pub(crate) fn page_size() -> usize {
    // Not a `OnceLock`, which a fork could leave locked.
    static KNOWN: AtomicUsize = AtomicUsize::new(0);
    if KNOWN.load(Relaxed) == 0 {
        // SAFETY: the call has no requirements.
        KNOWN.store(unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize, Relaxed);
    }
    KNOWN.load(Relaxed)
}

/// Where in physical memory a buffer lies. The default is anywhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// It lies wholly on this NUMA node.
    pub node: Option<u16>,
    /// It ends at or below this address.
    pub limit: Option<NonZeroU64>,
}

/// The heap is opened each time, so that the library keeps no descriptor but its buffers'.
#[cfg(not(test))]
fn export(len: usize, alignment: usize, place: Place) -> Result<OwnedFd, Error> {
    /// `struct dma_heap_allocation_data`.
    #[repr(C)]
    struct Plain {
        len: u64,
        fd: RawFd,
        fd_flags: i32,
        heap_flags: u64,
    }
    /// `struct cma_global_allocation`.
    #[repr(C)]
    struct Placed {
        len: u64,
        limit: u64,
        alignment: u64,
        node: i32,
        fd_flags: i32,
    }
    const FLAGS: i32 = libc::O_RDWR | libc::O_CLOEXEC;

    // SAFETY: the path is a C string, and a new descriptor is ours.
    let heap = unsafe {
        match libc::open(HEAP.as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC) {
            -1 => return Err(Error::Open(last_errno())),
            fd => OwnedFd::from_raw_fd(fd),
        }
    };
    let placed = Placed {
        len: len as u64,
        limit: place.limit.map_or(0, NonZeroU64::get),
        alignment: alignment.min(len.next_power_of_two()) as u64,
        node: place.node.map_or(-1, i32::from),
        fd_flags: FLAGS,
    };
    let mut plain = Plain { len: len as u64, fd: 0, fd_flags: FLAGS, heap_flags: 0 };
    // SAFETY: each ioctl takes its structure, and gives a new descriptor, which is ours.
    unsafe {
        let mut fd =
            libc::ioctl(heap.as_raw_fd(), libc::_IOW::<Placed>(b'H'.into(), 0xc0), &placed);
        // A kernel that has only Linux's own ioctl aligns buffers unasked.
        if fd == -1 && last_errno() == libc::EINVAL && place == Place::default() {
            let failed =
                libc::ioctl(heap.as_raw_fd(), libc::_IOWR::<Plain>(b'H'.into(), 0), &mut plain);
            fd = if failed == 0 { plain.fd } else { -1 };
        }
        match fd {
            -1 if place == Place::default() => Err(Error::Refused(last_errno(), len)),
            -1 => Err(Error::RefusedThere(last_errno(), len, place)),
            _ => Ok(OwnedFd::from_raw_fd(fd)),
        }
    }
}

/// The unit tests exercise the pool on machines that have no heap.
#[cfg(test)]
fn export(len: usize, _: usize, _: Place) -> Result<OwnedFd, Error> {
    // SAFETY: the name is a C string, and the new descriptor is ours.
    let file = unsafe { std::fs::File::from_raw_fd(libc::memfd_create(c"cmt".as_ptr(), 0)) };
    file.set_len(len as u64).map_err(|_| Error::Refused(libc::ENOMEM, len))?;
    Ok(file.into())
}

/// # Safety
///
/// With `MAP_FIXED`, the range is the caller's to replace.
unsafe fn mmap(at: usize, len: usize, prot: i32, flags: i32, fd: RawFd) -> Result<usize, Error> {
    // SAFETY: by this function's requirements.
    match unsafe { libc::mmap(at as *mut _, len, prot, flags, fd, 0) } {
        libc::MAP_FAILED => Err(Error::Map(last_errno())),
        address => Ok(address as usize),
    }
}

/// Addresses that are unmapped when this is dropped.
struct Mapped(Range<usize>);

impl Mapped {
    /// Inaccessible addresses that start on a multiple of `alignment`.
    fn reserve(len: usize, alignment: usize) -> Result<Mapped, Error> {
        // SAFETY: the kernel chooses the range.
        let room = unsafe { mmap(0, len + alignment, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1)? };
        let start = room.next_multiple_of(alignment);
        drop([Mapped(room..start), Mapped(start + len..room + len + alignment)]);
        Ok(Mapped(start..start + len))
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            // SAFETY: the range is this value's own.
            unsafe { libc::munmap(self.0.start as *mut _, self.0.len()) };
        }
    }
}

pub(crate) struct Buffer {
    mapped: Mapped,
    fd: OwnedFd,
}

impl Buffer {
    /// `len` zeroed bytes, a whole number of pages, that children of `fork` do not inherit.
    pub(crate) fn new(len: usize, alignment: usize) -> Result<Buffer, Error> {
        Buffer::at(len, alignment, Place::default())
    }

    /// The same, in a chosen place.
    pub(crate) fn at(len: usize, alignment: usize, place: Place) -> Result<Buffer, Error> {
        let fd = export(len, alignment, place)?;
        let (prot, raw) = (libc::PROT_READ | libc::PROT_WRITE, fd.as_raw_fd());
        let mapped = if alignment > page_size() {
            let room = Mapped::reserve(len, alignment)?;
            // SAFETY: the range was reserved just now.
            unsafe { mmap(room.0.start, len, prot, MAP_SHARED | MAP_FIXED, raw)? };
            room
        } else {
            // SAFETY: the kernel chooses the range, and does so to suit huge pages.
            let start = unsafe { mmap(0, len, prot, MAP_SHARED, raw)? };
            Mapped(start..start + len)
        };
        // SAFETY: the range is ours, and the advice leaves its contents alone.
        if unsafe { libc::madvise(mapped.0.start as *mut _, len, libc::MADV_DONTFORK) } != 0 {
            return Err(Error::Map(last_errno()));
        }
        Ok(Buffer { mapped, fd })
    }

    pub(crate) fn addresses(&self) -> Range<usize> {
        self.mapped.0.clone()
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.fd.as_raw_fd()
    }

    /// The physical address of the first byte.
    pub(crate) fn physical_address(&self) -> Result<u64, Error> {
        let mut address = 0u64;
        // SAFETY: this is CMA_GLOBAL_IOCTL_PHYS, which writes one `u64`.
        match unsafe { libc::ioctl(self.fd(), libc::_IOR::<u64>(b'b'.into(), 0xc0), &mut address) }
        {
            -1 => Err(Error::Physical(last_errno())),
            _ => Ok(address),
        }
    }

    /// In a child of `fork`: closes the dma-buf, and keeps its addresses from being reused, so that a
    /// pointer of the parent's can never reach something else.
    pub(crate) fn disown(self) -> Range<usize> {
        let addresses = ManuallyDrop::new(self.mapped).0.clone();
        let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
        // SAFETY: nothing is replaced.
        let _ = unsafe { mmap(addresses.start, addresses.len(), PROT_NONE, flags, -1) };
        addresses
    }
}
