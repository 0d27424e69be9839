// SPDX-License-Identifier: GPL-2.0-only
//! The records of buffers that objects share. A chunk is cut into spans, and a span is one medium
//! object or a superblock of small ones.
//!
//! Records lie in ordinary memory, where no device can spoil them. They are reused and never freed,
//! so references to them are static. Their fields are atomic only to be shareable: each has one
//! writer at a time, and the locks do the ordering.

use std::alloc::{alloc_zeroed, handle_alloc_error, Layout};
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU16, AtomicU32, AtomicUsize};

use crate::thread_heap::ThreadHeap;

/// Sizes and addresses of objects are multiples of this, a cache line.
pub(crate) const GRAIN: usize = 64;
pub(crate) const CHUNK: usize = 2 << 20;
pub(crate) const UNITS: usize = u64::BITS as usize;
/// Spans are made of these.
pub(crate) const UNIT: usize = CHUNK / UNITS;
const GRAINS: usize = CHUNK / GRAIN;

/// A grain's mark is the next free slot's grain, or one of these with its span's first unit added.
const LIVE: u16 = GRAINS as u16;
const IN_TRANSIT: u16 = LIVE + UNITS as u16;

/// An optional static reference that can be changed.
pub(crate) struct Link<T>(AtomicPtr<T>);

impl<T: Sync> Link<T> {
    pub(crate) const fn none() -> Self {
        Link(AtomicPtr::new(ptr::null_mut()))
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&'static T> {
        // SAFETY: only `set` stores a pointer.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    pub(crate) fn set(&self, to: Option<&'static T>) {
        self.0.store(to.map_or(ptr::null(), ptr::from_ref).cast_mut(), Release);
    }
}

/// # Safety
///
/// All zeros is a valid `T`, and `T` has a size.
unsafe fn leak_zeroed<T>() -> &'static T {
    let layout = Layout::new::<T>();
    // SAFETY: by this function's requirements.
    unsafe { alloc_zeroed(layout).cast::<T>().as_ref() }
        .unwrap_or_else(|| handle_alloc_error(layout))
}

/// Aligned so that two threads' superblocks do not share a line.
#[repr(align(64))]
pub(crate) struct Span {
    /// None for a medium object.
    pub(crate) heap: Link<ThreadHeap>,
    /// Whether the heap is allocating from it.
    pub(crate) is_current: AtomicBool,
    pub(crate) class: AtomicUsize,
    chunk: Link<Chunk>,
    live_mark: AtomicU16,
    units: AtomicU16,
    first_free: AtomicU16,
    free: AtomicU32,
    slots: AtomicU32,
}

impl Span {
    pub(crate) fn chunk(&self) -> &'static Chunk {
        self.chunk.get().expect("a span in use has been cut from a chunk")
    }

    fn first_unit(&self) -> usize {
        usize::from(self.live_mark.load(Relaxed) - LIVE)
    }

    pub(crate) fn address(&self) -> usize {
        self.chunk().address() + self.first_unit() * UNIT
    }

    pub(crate) fn units(&self) -> usize {
        self.units.load(Relaxed).into()
    }

    /// A bit for each of its units.
    pub(crate) fn mask(&self) -> u64 {
        mask(self.units()) << self.first_unit()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.free.load(Relaxed) == 0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.free.load(Relaxed) == self.slots.load(Relaxed)
    }

    /// Makes a free slot live, and gives its address.
    #[inline(always)]
    pub(crate) fn pop(&self) -> Option<usize> {
        let (free, chunk) = (self.free.load(Relaxed).checked_sub(1)?, self.chunk.get()?);
        let grain = usize::from(self.first_free.load(Relaxed)) % GRAINS;
        self.first_free.store(chunk.marks[grain].load(Relaxed), Relaxed);
        chunk.marks[grain].store(self.live_mark.load(Relaxed), Relaxed);
        self.free.store(free, Relaxed);
        Some(chunk.address() + grain * GRAIN)
    }
}

/// The lowest `units` bits, for 1 to 64.
pub(crate) fn mask(units: usize) -> u64 {
    u64::MAX >> (UNITS - units)
}

pub(crate) struct Chunk {
    address: AtomicUsize,
    spans: [Span; UNITS],
    marks: [AtomicU16; GRAINS],
}

/// Finds the chunk at an address, of up to 48 bits, without a lock.
static DIRECTORY: [Link<Leaf>; 1 << 14] = [const { Link::none() }; 1 << 14];
type Leaf = [Link<Chunk>; LEAF];
const LEAF: usize = 1 << 13;

impl Chunk {
    pub(crate) fn new() -> &'static Chunk {
        // SAFETY: a chunk is all atomic integers and pointers.
        unsafe { leak_zeroed() }
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> usize {
        self.address.load(Relaxed)
    }

    /// Makes this the record of the buffer at `address`. The caller has the pool's lock.
    pub(crate) fn enter(&'static self, address: usize) {
        self.address.store(address, Relaxed);
        self.entry().set(Some(self));
    }

    /// Undoes [`Chunk::enter`].
    pub(crate) fn leave(&self) {
        self.entry().set(None);
    }

    fn entry(&self) -> &'static Link<Chunk> {
        let place = &DIRECTORY[self.address() / CHUNK / LEAF];
        // SAFETY: a leaf is all atomic pointers.
        let leaf = place.get().unwrap_or_else(|| unsafe { leak_zeroed() });
        place.set(Some(leaf));
        &leaf[self.address() / CHUNK % LEAF]
    }

    /// Makes some free units a span of free slots of `size` bytes.
    #[inline]
    pub(crate) fn cut(&'static self, first: usize, units: usize, size: usize) -> &'static Span {
        let (start, step, slots) = (first * UNIT / GRAIN, size / GRAIN, units * UNIT / size);
        for grain in (0..slots).map(|slot| start + slot * step) {
            self.marks[grain].store(((grain + step) % GRAINS) as u16, Relaxed);
        }
        let span = &self.spans[first];
        span.heap.set(None);
        span.chunk.set(Some(self));
        span.live_mark.store(LIVE + first as u16, Relaxed);
        span.units.store(units as u16, Relaxed);
        span.first_free.store(start as u16, Relaxed);
        span.free.store(slots as u32, Relaxed);
        span.slots.store(slots as u32, Relaxed);
        span
    }
}

/// An object in a chunk that is being freed.
pub(crate) struct Slot {
    pub(crate) span: &'static Span,
    mark: &'static AtomicU16,
    grain: u16,
}

impl Slot {
    /// The live object that starts at `address`, if it is in a chunk.
    #[inline(always)]
    pub(crate) fn at(address: usize) -> Option<Slot> {
        let chunk = DIRECTORY.get(address / CHUNK / LEAF)?.get()?[address / CHUNK % LEAF].get()?;
        let grain = address % CHUNK / GRAIN;
        let mark = &chunk.marks[grain];
        let span = chunk.spans.get(usize::from(mark.load(Relaxed)).wrapping_sub(LIVE.into()))?;
        address.is_multiple_of(GRAIN).then_some(Slot { span, mark, grain: grain as u16 })
    }

    /// Ends the object's life without touching its span, which is another thread's.
    pub(crate) fn send_off(&self) {
        self.mark.store(IN_TRANSIT, Relaxed);
    }

    /// Makes the slot free. It tells whether the span was full or is now empty, and is not current.
    #[inline(always)]
    pub(crate) fn push(&self) -> bool {
        let (span, free) = (self.span, self.span.free.load(Relaxed) + 1);
        self.mark.store(span.first_free.load(Relaxed), Relaxed);
        span.first_free.store(self.grain, Relaxed);
        span.free.store(free, Relaxed);
        !span.is_current.load(Relaxed) && (free == 1 || span.is_empty())
    }
}
