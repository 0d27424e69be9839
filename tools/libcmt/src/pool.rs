// SPDX-License-Identifier: GPL-2.0-only
//! The global heap: every buffer of the process, under one lock, which comes after a thread heap's.

use std::cell::Cell;
use std::mem::{self, ManuallyDrop};
use std::ops::Range;
use std::os::fd::RawFd;
use std::ptr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::buffer::{page_size, Buffer, Place};
use crate::chunk::{mask, Chunk, Span, CHUNK, UNIT, UNITS};
use crate::large::Large;
use crate::thread_heap::{self, ThreadHeap};
use crate::Error;

/// A buffer that is cut into spans.
struct Shared {
    buffer: Buffer,
    chunk: &'static Chunk,
    /// A bit for each free unit.
    free: u64,
}

impl Shared {
    fn is_empty(&self) -> bool {
        self.free == mask(self.buffer.addresses().len() / UNIT)
    }

    /// The first of `units` free units in a row.
    fn room(&self, units: usize) -> Option<usize> {
        let (mut starts, mut run) = (self.free, 1);
        while run < units {
            let step = run.min(units - run);
            (starts, run) = (starts & starts >> step, run + step);
        }
        (starts != 0).then_some(starts.trailing_zeros() as usize)
    }
}

/// Whether a dma-buf may be handed out that has room for other objects than the one asked about.
#[derive(Clone, Copy)]
pub(crate) enum Sharing {
    Refused,
    Allowed,
}

pub(crate) struct Pool {
    /// Oldest first, which is the order in which they are filled.
    shared: Vec<Shared>,
    large: Large,
    /// The span of the medium object that was freed last, while there is only one chunk to keep.
    recent: Option<&'static Span>,
    /// Where the buffers of this process's ancestors were.
    inherited: Vec<Range<usize>>,
    unused_records: Vec<&'static Chunk>,
    /// The heaps of threads that have exited.
    pub(crate) orphans: Vec<&'static ThreadHeap>,
}

static POOL: Mutex<Pool> = Mutex::new(Pool::new());

#[inline]
pub(crate) fn lock() -> MutexGuard<'static, Pool> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Pool {
    const fn new() -> Pool {
        Pool {
            shared: Vec::new(),
            large: Large::new(),
            recent: None,
            inherited: Vec::new(),
            unused_records: Vec::new(),
            orphans: Vec::new(),
        }
    }

    /// A span of `units`, with one slot.
    #[inline]
    pub(crate) fn take_medium(&mut self, units: usize) -> Result<&'static Span, Error> {
        let recent = self.recent.take_if(|span| span.units() == units);
        recent.map_or_else(|| self.take_span(units, units * UNIT), Ok)
    }

    /// Takes back such a span, whose slot is free.
    #[inline]
    pub(crate) fn return_medium(&mut self, span: &'static Span) {
        let spent = if self.shared.len() == 1 { self.recent.replace(span) } else { Some(span) };
        spent.inspect(|span| self.return_span(span));
    }

    fn forget_recent(&mut self) {
        self.recent.take().inspect(|span| self.return_span(span));
    }

    /// A span of `units`, with slots of `size` bytes.
    pub(crate) fn take_span(&mut self, units: usize, size: usize) -> Result<&'static Span, Error> {
        self.forget_recent();
        let found = self.shared.iter().enumerate().find_map(|(i, it)| Some((i, it.room(units)?)));
        let (i, first) = match found {
            Some(found) => found,
            None => (self.grow(units)?, 0),
        };
        self.shared[i].free &= !(mask(units) << first);
        Ok(self.shared[i].chunk.cut(first, units, size))
    }

    /// Adds a chunk, or under a tight quota as much of one as is needed.
    #[cold]
    fn grow(&mut self, units: usize) -> Result<usize, Error> {
        let least = (units * UNIT).next_multiple_of(page_size());
        let buffer = Buffer::new(CHUNK, CHUNK).or_else(|_| Buffer::new(least, CHUNK))?;
        let chunk = self.unused_records.pop().unwrap_or_else(Chunk::new);
        chunk.enter(buffer.addresses().start);
        let free = mask(UNITS.min(buffer.addresses().len() / UNIT));
        self.shared.push(Shared { buffer, chunk, free });
        Ok(self.shared.len() - 1)
    }

    /// Takes back a span whose slots are all free.
    pub(crate) fn return_span(&mut self, span: &Span) {
        let owner = self.shared.iter_mut().find(|it| ptr::eq(it.chunk, span.chunk()));
        let owner = owner.expect("a span's chunk is in the pool");
        owner.free |= span.mask();
        if owner.is_empty() && self.shared.len() > 1 {
            self.release_empty_chunks(1);
        }
    }

    fn release_empty_chunks(&mut self, keep: usize) {
        let mut empty = 0;
        self.shared.retain(|it| {
            empty += usize::from(it.is_empty());
            let stays = !it.is_empty() || empty <= keep;
            if !stays {
                it.chunk.leave();
                self.unused_records.push(it.chunk);
            }
            stays
        });
    }

    /// See [`Large::take`].
    #[inline]
    pub(crate) fn take_large(
        &mut self,
        size: usize,
        alignment: usize,
    ) -> Result<(usize, bool), Error> {
        self.large.take(size, alignment)
    }

    /// See [`Large::add_own`].
    pub(crate) fn take_own(&mut self, size: usize, place: Place) -> Result<usize, Error> {
        self.large.add_own(size, place)
    }

    /// Frees what is not in a chunk. It is false if `address` is no such object, nor an ancestor's.
    #[inline]
    pub(crate) fn return_large(&mut self, address: usize) -> bool {
        self.large.free(address) || self.inherited.iter().any(|range| range.contains(&address))
    }

    /// Returns every buffer that holds no span and no object.
    pub(crate) fn trim(&mut self) {
        self.large.trim();
        self.forget_recent();
        self.release_empty_chunks(0);
    }

    /// The buffer that holds `address`, and the offset in it.
    pub(crate) fn locate(&self, address: usize) -> Result<(&Buffer, u64), Error> {
        let large = self.large.holding(address);
        let mut buffers = large.into_iter().chain(self.shared.iter().map(|it| &it.buffer));
        let buffer = buffers.find(|buffer| buffer.addresses().contains(&address));
        let buffer = buffer.ok_or(Error::Foreign(address))?;
        Ok((buffer, (address - buffer.addresses().start) as u64))
    }

    /// The same as a descriptor to hand out. Whoever gets it can reach all of the buffer, for as
    /// long as they keep it.
    pub(crate) fn export(
        &mut self,
        address: usize,
        sharing: Sharing,
    ) -> Result<(RawFd, u64), Error> {
        let is_alone = self.large.never_reuse(address);
        let (buffer, offset) = self.locate(address)?;
        match sharing {
            Sharing::Refused if !is_alone => Err(Error::Shared(address)),
            _ => Ok((buffer.fd(), offset)),
        }
    }

    /// Starts afresh in a child of `fork`. Old records are not reused, since they mark objects live.
    fn disown(&mut self) {
        let Pool { shared, large, mut inherited, .. } = mem::replace(self, Pool::new());
        shared.iter().for_each(|it| it.chunk.leave());
        let buffers = shared.into_iter().map(|it| it.buffer).chain(large.into_buffers());
        inherited.extend(buffers.map(Buffer::disown));
        self.inherited = inherited;
    }
}

thread_local! {
    static FORKING: Cell<Option<ManuallyDrop<MutexGuard<'static, Pool>>>> = const { Cell::new(None) };
}

extern "C" fn before_fork() {
    FORKING.set(Some(ManuallyDrop::new(lock())));
}

extern "C" fn after_fork_in_parent() {
    drop(FORKING.take().map(ManuallyDrop::into_inner));
}

extern "C" fn after_fork_in_child() {
    if let Some(mut pool) = FORKING.take().map(ManuallyDrop::into_inner) {
        pool.disown();
    }
    thread_heap::forget();
}

/// Runs at load, so that no fork can fall between the first use of the lock and the handlers.
#[used]
#[link_section = ".init_array"]
static FOLLOW_FORKS: extern "C" fn() = {
    extern "C" fn register() {
        // SAFETY: the handlers may run at any fork, and the library is never unloaded.
        unsafe {
            libc::pthread_atfork(
                Some(before_fork),
                Some(after_fork_in_parent),
                Some(after_fork_in_child),
            )
        };
    }
    register
};
