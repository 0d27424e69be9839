// SPDX-License-Identifier: GPL-2.0-only
//! Why a call failed.

use std::{fmt, io};

use crate::buffer::{Place, HEAP};

/// Why a call failed. Where a variant holds an `i32`, that is the system call's errno.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The heap could not be opened.
    Open(i32),
    /// The heap refused a buffer of this many bytes.
    Refused(i32, usize),
    /// It refused one in this place.
    RefusedThere(i32, usize, Place),
    /// No node has this number.
    Node(i32),
    /// A buffer could not be mapped.
    Map(i32),
    /// The kernel would not tell a physical address.
    Physical(i32),
    /// No object can be that large.
    TooLarge,
    /// This alignment is not supported.
    Alignment(usize),
    /// This address is not in the library's memory.
    Foreign(usize),
    /// The object at this address has no dma-buf to itself.
    Shared(usize),
}

impl Error {
    /// The errno that the C functions set.
    pub fn errno(self) -> i32 {
        match self {
            Error::Open(libc::ENOENT) => libc::ENODEV,
            Error::Open(errno) | Error::Refused(errno, _) | Error::RefusedThere(errno, ..) => errno,
            Error::Map(errno) | Error::Physical(errno) => errno,
            Error::TooLarge => libc::ENOMEM,
            Error::Alignment(_) | Error::Foreign(_) | Error::Shared(_) | Error::Node(_) => {
                libc::EINVAL
            }
        }
    }
}

pub(crate) fn last_errno() -> i32 {
    io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO)
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (heap, os) = (HEAP.to_string_lossy(), io::Error::from_raw_os_error);
        match *self {
            Error::Open(libc::ENOENT) => {
                write!(f, "{heap} does not exist: boot a Pagewright kernel with cma_global=SIZE")
            }
            Error::Open(errno) => write!(f, "cannot open {heap}: {}", os(errno)),
            Error::Refused(errno, bytes) => {
                Error::RefusedThere(errno, bytes, Place::default()).fmt(f)
            }
            Error::RefusedThere(errno, bytes, place) => {
                write!(f, "cannot get {bytes} contiguous bytes")?;
                place.limit.map_or(Ok(()), |limit| write!(f, " below {limit:#x}"))?;
                place.node.map_or(Ok(()), |node| write!(f, " on node {node}"))?;
                match errno {
                    libc::ENOMEM => {
                        f.write_str(": the heap has no free run that long, or RAM is full")
                    }
                    libc::EDQUOT => f.write_str(": the cgroup would pass its palloc.cma.max"),
                    libc::EBUSY => f.write_str(": lent pages in the heap cannot be moved now"),
                    _ => write!(f, ": {}", os(errno)),
                }
            }
            Error::Node(node) => write!(f, "{node} is neither a node's number nor CMT_ANY_NODE"),
            Error::Map(errno) => write!(f, "cannot map a buffer: {}", os(errno)),
            Error::Physical(libc::EPERM) => f.write_str("a physical address needs CAP_SYS_ADMIN"),
            Error::Physical(errno) => write!(f, "cannot get a physical address: {}", os(errno)),
            Error::TooLarge => f.write_str("the size is larger than any object can be"),
            Error::Alignment(bytes) => {
                write!(f, "alignment {bytes} is not a power of two of at most 2 MiB")
            }
            Error::Foreign(address) => write!(f, "{address:#x} is not in an object of libcmt"),
            Error::Shared(address) => write!(
                f,
                "{address:#x} shares its dma-buf with other objects: allocate it with cmt_buffer(), \
                 or call cmt_dmabuf_shared() if the device keeps to the offset"
            ),
        }
    }
}

impl std::error::Error for Error {}
