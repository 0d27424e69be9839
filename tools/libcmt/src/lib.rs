// SPDX-License-Identifier: GPL-2.0-only
//! Physically contiguous objects from `/dev/dma_heap/cma_global`. C programs use `cmt.h`.
//!
//! ```no_run
//! let mut frame = cmt::Block::buffer(640 * 480 * 2, cmt::Place::default())?;
//! frame[0] = 0xff;
//! let (dma_buf, _) = frame.dma_buf()?;
//! # Ok::<(), cmt::Error>(())
//! ```
//!
//! Objects of up to 32 KiB come from the thread's own superblocks. Those of up to 1 MiB are cut from
//! the same 2 MiB buffers as superblocks are, and larger ones get a buffer each. No object spans two
//! buffers, which is what makes it contiguous.

mod buffer;
mod chunk;
mod error;
pub mod ffi;
mod large;
mod pool;
#[cfg(test)]
mod tests;
mod thread_heap;

use std::ops::{Deref, DerefMut};
use std::os::fd::BorrowedFd;
use std::{process, ptr, slice};

pub use buffer::Place;
use chunk::{Slot, CHUNK, GRAIN, UNIT};
pub use error::Error;
use pool::Sharing;
use thread_heap::SMALL;

/// The largest object that shares a buffer.
const MEDIUM: usize = CHUNK / 2;

const LARGEST: usize = isize::MAX as usize - 2 * CHUNK;

/// An object's address, and whether it is known to be zero.
#[inline(always)]
fn place(size: usize, alignment: usize) -> Result<(usize, bool), Error> {
    if size > MEDIUM || alignment > UNIT {
        pool::lock().take_large(size, alignment)
    } else if size > SMALL {
        let object = pool::lock().take_medium(size.div_ceil(UNIT))?.pop();
        Ok((object.expect("a new span has a free slot"), false))
    } else {
        Ok((
            thread_heap::try_allocate(size).map_or_else(|| thread_heap::allocate(size), Ok)?,
            false,
        ))
    }
}

fn allocate(size: usize, alignment: usize, zeroed: bool) -> Result<usize, Error> {
    if !alignment.is_power_of_two() || alignment > CHUNK {
        return Err(Error::Alignment(alignment));
    }
    if size > LARGEST {
        return Err(Error::TooLarge);
    }
    let rounded = (size.max(1) + alignment - 1) & !(alignment - 1);
    let (address, is_zero) = place(rounded, alignment).or_else(|_| {
        // What is kept for reuse may be just what stands in the way.
        trim();
        place(rounded, alignment)
    })?;
    if zeroed && !is_zero {
        // SAFETY: the object is new, and has at least `size` bytes.
        unsafe { ptr::write_bytes(address as *mut u8, 0, size) };
    }
    Ok(address)
}

fn allocate_buffer(size: usize, place: Place) -> Result<usize, Error> {
    if size > LARGEST {
        return Err(Error::TooLarge);
    }
    let take = || pool::lock().take_own(size.max(1), place);
    take().or_else(|_| {
        trim();
        take()
    })
}

/// # Safety
///
/// If a live object starts at `address`, it is the caller's, and is not used again.
#[inline(always)]
unsafe fn free(address: usize) {
    match Slot::at(address).and_then(|slot| Some((slot.span.heap.get()?, slot))) {
        Some((heap, slot)) => heap.free(slot),
        None => free_in_pool(address),
    }
}

#[inline(never)]
fn free_in_pool(address: usize) {
    if address == 0 {
        return;
    }
    let mut pool = pool::lock();
    if let Some(slot) = Slot::at(address) {
        slot.push();
        pool.return_medium(slot.span);
    } else if !pool.return_large(address) {
        eprintln!("cmt_free: {address:#x} is not a live object of libcmt");
        process::abort();
    }
}

fn physical_address(address: usize) -> Result<u64, Error> {
    let pool = pool::lock();
    let (buffer, offset) = pool.locate(address)?;
    Ok(buffer.physical_address()? + offset)
}

/// Returns to the kernel what the library and the calling thread keep for reuse.
pub fn trim() {
    thread_heap::trim();
    pool::lock().trim();
}

/// Physically contiguous bytes, which never move and are freed on drop. A child of `fork` can drop
/// its parent's blocks, but gets `SIGSEGV` if it touches them.
#[derive(Debug)]
pub struct Block {
    address: usize,
    len: usize,
}

impl Block {
    /// `len` zeros, aligned to 64 bytes.
    pub fn zeroed(len: usize) -> Result<Block, Error> {
        Block::aligned(len, GRAIN)
    }

    /// `len` zeros, aligned to a power of two of at most 2 MiB.
    pub fn aligned(len: usize, alignment: usize) -> Result<Block, Error> {
        Ok(Block { address: allocate(len, alignment, true)?, len })
    }

    /// `len` zeros at the start of a dma-buf of their own, as a device that ignores offsets needs.
    pub fn buffer(len: usize, place: Place) -> Result<Block, Error> {
        Ok(Block { address: allocate_buffer(len, place)?, len })
    }

    /// The dma-buf that holds this block and nothing else, and the block's offset in it, which is 0.
    /// It is an error if the block shares its buffer, as those of up to 1 MiB do, except a
    /// [`Block::buffer`]. No reference to the bytes may be held while a device writes them.
    pub fn dma_buf(&self) -> Result<(BorrowedFd<'_>, u64), Error> {
        self.export(Sharing::Refused)
    }

    /// The same for any block. The dma-buf may hold other blocks, so its user has to keep to the
    /// offset and the length.
    pub fn shared_dma_buf(&self) -> Result<(BorrowedFd<'_>, u64), Error> {
        self.export(Sharing::Allowed)
    }

    fn export(&self, sharing: Sharing) -> Result<(BorrowedFd<'_>, u64), Error> {
        let (fd, offset) = pool::lock().export(self.address, sharing)?;
        // SAFETY: a buffer stays open while it holds an object.
        Ok((unsafe { BorrowedFd::borrow_raw(fd) }, offset))
    }

    /// The physical address of the first byte. This needs `CAP_SYS_ADMIN`.
    pub fn physical_address(&self) -> Result<u64, Error> {
        physical_address(self.address)
    }
}

impl Deref for Block {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are initialised, and this value's own.
        unsafe { slice::from_raw_parts(self.address as *const u8, self.len) }
    }
}

impl DerefMut for Block {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { slice::from_raw_parts_mut(self.address as *mut u8, self.len) }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: the object is this value's own.
        unsafe { free(self.address) }
    }
}
