// SPDX-License-Identifier: GPL-2.0-only
//! The restricted heap: jemalloc arenas whose memory is mapped with `MAP_COLOR_RESTRICT`.
//!
//! The open heap is jemalloc's own arenas, untouched. A thread cache hands a block to any arena's
//! request, so restricted blocks never enter one.

use std::ffi::{c_int, c_uint, c_void};
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::OnceLock;

use tikv_jemalloc_sys as je;

use crate::{os, Mapping};

type Hooks = *mut je::extent_hooks_t;
type Alloc = unsafe extern "C" fn(
    Hooks,
    *mut c_void,
    usize,
    usize,
    *mut bool,
    *mut bool,
    u32,
) -> *mut c_void;

pub struct Arena {
    hooks: je::extent_hooks_t,
    flags: OnceLock<Option<c_int>>,
}

/// For chunks that have whole pages and a record in the ledger.
pub static TRACKED: Arena = Arena::new(map_tracked);
/// For small chunks, which share pages and have no record. It can only be opened as a whole.
pub static PACKED: Arena = Arena::new(map_packed);

impl Arena {
    /// With no hook to commit or unmap, jemalloc never maps a range again and so loses its mode.
    const fn new(alloc: Alloc) -> Arena {
        let hooks = je::extent_hooks_t {
            alloc: Some(alloc),
            dalloc: None,
            destroy: None,
            commit: None,
            decommit: None,
            purge_lazy: None,
            purge_forced: Some(purge),
            split: Some(allow_split),
            merge: Some(allow_merge),
        };
        Arena { hooks, flags: OnceLock::new() }
    }

    /// Makes the arena unless it exists. The ledger's lock keeps a fork from interrupting this.
    pub fn create(&'static self) {
        self.flags.get_or_init(|| {
            let (mut index, mut len) = (0 as c_uint, size_of::<c_uint>());
            let mut hooks = &raw const self.hooks;
            let (old, new) = ((&raw mut index).cast(), (&raw mut hooks).cast());
            // SAFETY: `arenas.create` takes a pointer to hooks, which live for ever and which it
            // only reads, and gives an unsigned.
            let error = unsafe {
                je::mallctl(c"arenas.create".as_ptr(), old, &mut len, new, size_of::<Hooks>())
            };
            (error == 0).then(|| je::MALLOCX_ARENA(index as usize) | je::MALLOCX_TCACHE_NONE)
        });
    }

    /// The `mallocx` flags that select the arena, once it exists.
    pub fn flags(&self) -> Option<c_int> {
        *self.flags.get()?
    }
}

/// Start and end of what [`PACKED`] has mapped. Each is larger than the last, so few are needed.
static RANGES: [[AtomicUsize; 2]; 128] = [const { [const { AtomicUsize::new(0) }; 2] }; 128];
static RANGE_COUNT: AtomicUsize = AtomicUsize::new(0);
static PACKED_IS_OPEN: AtomicBool = AtomicBool::new(false);

fn packed_ranges() -> impl Iterator<Item = std::ops::Range<usize>> {
    let ranges = RANGES.iter().take(RANGE_COUNT.load(SeqCst)).rev();
    // The end is written last, so a slot that is still being filled is an empty range.
    ranges.map(|[start, end]| {
        let end = end.load(SeqCst);
        start.load(Relaxed)..end
    })
}

pub fn is_packed(address: usize) -> bool {
    packed_ranges().any(|range| range.contains(&address))
}

/// Opens everything in [`PACKED`], for good.
pub fn open_packed() {
    PACKED_IS_OPEN.store(true, SeqCst);
    for range in packed_ranges() {
        os::switch(range.start, range.len(), Mapping::Open);
    }
}

/// Gives the free pages of both heaps back to the kernel.
pub fn purge_all() {
    let none = ptr::null_mut();
    // SAFETY: this control takes and gives nothing. 4096 stands for all arenas.
    unsafe { je::mallctl(c"arena.4096.purge".as_ptr(), none, none.cast(), none, 0) };
}

unsafe extern "C" fn map_tracked(
    _: Hooks,
    at: *mut c_void,
    len: usize,
    align: usize,
    zeroed: *mut bool,
    committed: *mut bool,
    _: c_uint,
) -> *mut c_void {
    let Some(start) = at.is_null().then(|| os::map(len, align)).flatten() else {
        return ptr::null_mut();
    };
    // SAFETY: jemalloc passes two flags of its own, for the hook to set.
    unsafe { (*zeroed, *committed) = (true, true) };
    start as *mut c_void
}

unsafe extern "C" fn map_packed(
    hooks: Hooks,
    at: *mut c_void,
    len: usize,
    align: usize,
    zeroed: *mut bool,
    committed: *mut bool,
    arena: c_uint,
) -> *mut c_void {
    let slot = at.is_null().then(|| RANGES.get(RANGE_COUNT.fetch_add(1, SeqCst))).flatten();
    let Some([start, end]) = slot else { return ptr::null_mut() };
    // SAFETY: the arguments are jemalloc's, for a hook of the same kind.
    let range = unsafe { map_tracked(hooks, at, len, align, zeroed, committed, arena) };
    if !range.is_null() {
        start.store(range as usize, Relaxed);
        end.store(range as usize + len, SeqCst);
        if PACKED_IS_OPEN.load(SeqCst) {
            os::switch(range as usize, len, Mapping::Open);
        }
    }
    range
}

/// As from the two hooks below, false means success.
unsafe extern "C" fn purge(
    _: Hooks,
    extent: *mut c_void,
    _: usize,
    offset: usize,
    len: usize,
    _: c_uint,
) -> bool {
    let _errno = os::KeepErrno::new();
    // SAFETY: jemalloc purges only what is free.
    !unsafe { os::discard(extent as usize + offset, len) }
}

extern "C" fn allow_split(
    _: Hooks,
    _: *mut c_void,
    _: usize,
    _: usize,
    _: usize,
    _: bool,
    _: c_uint,
) -> bool {
    false
}

extern "C" fn allow_merge(
    _: Hooks,
    _: *mut c_void,
    _: usize,
    _: *mut c_void,
    _: usize,
    _: bool,
    _: c_uint,
) -> bool {
    false
}
