// SPDX-License-Identifier: GPL-2.0-only
//! A thread's superblocks. The thread allocates from them and frees into them without a lock.
//!
//! Another thread's free waits in the inbox until the owner next needs a superblock. Once the owner
//! has exited, whoever holds the heap's lock acts for it, until a new thread adopts the heap.

use std::array;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::chunk::{Link, Slot, Span, GRAIN, UNIT};
use crate::{pool, Error};

/// The largest object in a superblock.
pub(crate) const SMALL: usize = 32 << 10;
const CLASSES: usize = 32;

/// Every multiple of a grain up to eight, and then four sizes for each doubling.
const fn size_of_class(class: usize) -> usize {
    GRAIN * if class < 8 { class + 1 } else { (class % 4 + 5) << (class / 4 - 1) }
}

/// The class for each number of grains.
static CLASS_OF: [u8; SMALL / GRAIN + 1] = {
    let (mut table, mut grains, mut class) = ([0; SMALL / GRAIN + 1], 0, 0);
    while grains < table.len() {
        class += (grains * GRAIN > size_of_class(class)) as usize;
        table[grains] = class as u8;
        grains += 1;
    }
    table
};

#[inline(always)]
fn class_of(size: usize) -> usize {
    usize::from(CLASS_OF[(size + GRAIN - 1) >> GRAIN.ilog2()]) % CLASSES
}

#[derive(Default)]
struct Shelves {
    /// Superblocks that are neither current, full nor empty, by address. A full one is on no list.
    partial: [BTreeMap<usize, &'static Span>; CLASSES],
    inbox: Vec<Slot>,
}

impl Shelves {
    /// Puts a superblock that is not current where it belongs.
    fn file(&mut self, span: &'static Span) {
        let partial = &mut self.partial[span.class.load(Relaxed)];
        if span.is_empty() {
            partial.remove(&span.address());
            pool::lock().return_span(span);
        } else if !span.is_full() {
            partial.insert(span.address(), span);
        }
    }

    fn empty_inbox(&mut self) {
        while let Some(slot) = self.inbox.pop() {
            if slot.push() {
                self.file(slot.span);
            }
        }
    }
}

pub(crate) struct ThreadHeap {
    /// The owner, or 0. It changes under the lock.
    thread: AtomicUsize,
    current: [Link<Span>; CLASSES],
    shelves: Mutex<Shelves>,
}

thread_local! {
    static OWN: Cell<Option<&'static ThreadHeap>> = const { Cell::new(None) };
}

/// Cheaper than thread-local storage in a shared library.
#[inline(always)]
fn this_thread() -> usize {
    // SAFETY: the call has no requirements.
    unsafe { libc::pthread_self() as usize }
}

impl ThreadHeap {
    fn lock(&self) -> MutexGuard<'_, Shelves> {
        self.shelves.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn adopt() -> &'static ThreadHeap {
        let heap = {
            let mut pool = pool::lock();
            call_at_thread_exit(&mut pool);
            pool.orphans.pop()
        };
        let heap = heap.unwrap_or_else(|| {
            let (thread, shelves) = Default::default();
            Box::leak(Box::new(ThreadHeap {
                thread,
                current: array::from_fn(|_| Link::none()),
                shelves,
            }))
        });
        let _shelves = heap.lock();
        heap.thread.store(this_thread(), Relaxed);
        OWN.set(Some(heap));
        heap
    }

    fn retire(&self, shelves: &mut Shelves, class: usize) {
        if let Some(span) = self.current[class].get() {
            self.current[class].set(None);
            span.is_current.store(false, Relaxed);
            shelves.file(span);
        }
    }

    fn retire_all(&self, shelves: &mut Shelves) {
        shelves.empty_inbox();
        (0..CLASSES).for_each(|class| self.retire(shelves, class));
    }

    fn refill(&'static self, class: usize) -> Result<usize, Error> {
        let mut shelves = self.lock();
        shelves.empty_inbox();
        loop {
            if let Some(address) = self.current[class].get().and_then(Span::pop) {
                return Ok(address);
            }
            self.retire(&mut shelves, class);
            let size = size_of_class(class);
            let span = match shelves.partial[class].pop_first() {
                Some((_, span)) => span,
                None => pool::lock().take_span((8 * size).div_ceil(UNIT).max(2), size)?,
            };
            span.heap.set(Some(self));
            span.class.store(class, Relaxed);
            span.is_current.store(true, Relaxed);
            self.current[class].set(Some(span));
        }
    }

    /// Frees an object of this heap's.
    #[inline(always)]
    pub(crate) fn free(&self, slot: Slot) {
        if self.thread.load(Relaxed) != this_thread() {
            self.free_from_elsewhere(slot);
        } else if slot.push() {
            self.file(slot.span);
        }
    }

    #[cold]
    #[inline(never)]
    fn file(&self, span: &'static Span) {
        self.lock().file(span);
    }

    #[cold]
    #[inline(never)]
    fn free_from_elsewhere(&self, slot: Slot) {
        let mut shelves = self.lock();
        slot.send_off();
        shelves.inbox.push(slot);
        if self.thread.load(Relaxed) == 0 {
            shelves.empty_inbox();
        }
    }
}

/// An object of at most [`SMALL`] bytes, if the current superblock has one.
#[inline(always)]
pub(crate) fn try_allocate(size: usize) -> Option<usize> {
    OWN.get()?.current[class_of(size)].get()?.pop()
}

/// An object of at most [`SMALL`] bytes. It is aligned to each power of two that divides `size`.
pub(crate) fn allocate(size: usize) -> Result<usize, Error> {
    OWN.get().unwrap_or_else(ThreadHeap::adopt).refill(class_of(size))
}

/// Returns this thread's empty superblocks to the pool.
pub(crate) fn trim() {
    if let Some(heap) = OWN.get() {
        heap.retire_all(&mut heap.lock());
    }
}

/// In a child of `fork`, whose parent's heaps are of no use.
pub(crate) fn forget() {
    OWN.set(None);
}

/// Has the heap orphaned when this thread exits. Unlike a thread-local value's destructor, a key's
/// runs again if a later destructor allocates. The pool's lock guards the making of the key.
fn call_at_thread_exit(_: &mut pool::Pool) {
    extern "C" fn orphan(_: *mut c_void) {
        let Some(heap) = OWN.take() else { return };
        let mut shelves = heap.lock();
        heap.retire_all(&mut shelves);
        heap.thread.store(0, Relaxed);
        pool::lock().orphans.push(heap);
    }
    static KEY: std::sync::OnceLock<Option<libc::pthread_key_t>> = std::sync::OnceLock::new();

    let mut key = 0;
    // SAFETY: `key` outlives the call, and the destructor ignores the value.
    let create =
        || (unsafe { libc::pthread_key_create(&mut key, Some(orphan)) } == 0).then_some(key);
    // A process that has run out of keys only keeps its dead threads' superblocks.
    if let Some(key) = *KEY.get_or_init(create) {
        // SAFETY: the key exists. Any value but null makes the destructor run.
        unsafe { libc::pthread_setspecific(key, ptr::dangling()) };
    }
}
