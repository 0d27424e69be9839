// SPDX-License-Identifier: GPL-2.0-only
//! Objects that have a buffer each, and a few freed buffers that are kept for reuse.

use crate::buffer::{page_size, Buffer, Place};
use crate::Error;

/// How many bytes of freed buffers are kept.
const SPARE_BYTES: usize = 8 << 20;

struct Entry {
    buffer: Buffer,
    live: bool,
    /// It goes back to the kernel with its object, since others may hold the dma-buf.
    is_own: bool,
}

pub(crate) struct Large {
    /// By address. A buffer keeps its place while it is spare, so reuse changes nothing here.
    entries: Vec<Entry>,
    /// The address and length of each spare buffer, oldest first.
    spare: Vec<(usize, usize)>,
    spare_bytes: usize,
}

impl Large {
    pub(crate) const fn new() -> Large {
        Large { entries: Vec::new(), spare: Vec::new(), spare_bytes: 0 }
    }

    #[inline]
    fn find(&self, address: usize) -> Result<usize, usize> {
        self.entries.binary_search_by_key(&address, |entry| entry.buffer.addresses().start)
    }

    /// An object's address, and whether it is fresh from the kernel, and so zero.
    #[inline]
    pub(crate) fn take(&mut self, size: usize, alignment: usize) -> Result<(usize, bool), Error> {
        let page = page_size();
        let len = (size + page - 1) & !(page - 1);
        // A spare buffer is aligned in physical memory only to the page.
        let suits =
            |spare: &(usize, usize)| alignment <= page && (len..=len + len / 8).contains(&spare.1);
        let Some(i) = self.spare.iter().rposition(suits) else { return self.add(len, alignment) };
        let (address, len) = self.spare.remove(i);
        self.spare_bytes -= len;
        let at = self.find(address).expect("a spare buffer has an entry");
        self.entries[at].live = true;
        Ok((address, false))
    }

    #[cold]
    fn add(&mut self, len: usize, alignment: usize) -> Result<(usize, bool), Error> {
        Ok((self.enter(Buffer::new(len, alignment)?, false), true))
    }

    /// Makes an object of a new buffer that is never reused, and returns its address.
    pub(crate) fn add_own(&mut self, size: usize, place: Place) -> Result<usize, Error> {
        Ok(self.enter(Buffer::at(size.next_multiple_of(page_size()), 1, place)?, true))
    }

    fn enter(&mut self, buffer: Buffer, is_own: bool) -> usize {
        let address = buffer.addresses().start;
        let at = self.find(address).expect_err("a new mapping has a new address");
        self.entries.insert(at, Entry { buffer, live: true, is_own });
        address
    }

    /// Frees an object. It is false if none starts at `address`.
    #[inline]
    pub(crate) fn free(&mut self, address: usize) -> bool {
        let Some(at) = self.find(address).ok().filter(|&at| self.entries[at].live) else {
            return false;
        };
        let len = self.entries[at].buffer.addresses().len();
        if len > SPARE_BYTES || self.entries[at].is_own {
            self.entries.remove(at);
            return true;
        }
        self.entries[at].live = false;
        self.spare.push((address, len));
        self.spare_bytes += len;
        if self.spare_bytes > SPARE_BYTES {
            self.shrink_to(SPARE_BYTES);
        }
        true
    }

    #[cold]
    fn shrink_to(&mut self, bytes: usize) {
        while self.spare_bytes > bytes {
            let (address, len) = self.spare.remove(0);
            self.spare_bytes -= len;
            self.entries.remove(self.find(address).expect("a spare buffer has an entry"));
        }
    }

    /// Returns the spare buffers to the kernel.
    pub(crate) fn trim(&mut self) {
        self.shrink_to(0);
    }

    fn entry_holding(&self, address: usize) -> Option<usize> {
        let at = self.find(address).ok().or_else(|| self.find(address).err()?.checked_sub(1))?;
        let Entry { buffer, live, .. } = &self.entries[at];
        (*live && buffer.addresses().contains(&address)).then_some(at)
    }

    /// The live buffer that holds `address`.
    pub(crate) fn holding(&self, address: usize) -> Option<&Buffer> {
        self.entry_holding(address).map(|at| &self.entries[at].buffer)
    }

    /// Keeps later objects out of that buffer. It is false if there is none.
    pub(crate) fn never_reuse(&mut self, address: usize) -> bool {
        self.entry_holding(address).map(|at| self.entries[at].is_own = true).is_some()
    }

    pub(crate) fn into_buffers(self) -> impl Iterator<Item = Buffer> {
        self.entries.into_iter().map(|entry| entry.buffer)
    }
}
