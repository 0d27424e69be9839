// SPDX-License-Identifier: GPL-2.0-only
//! A dma-buf heap of contiguous buffers: their life, and their mappings for programs and devices.
//!
//! Lock order: a dma-buf's reservation lock, `Buffer::devices`.

use kernel::error::to_result;
use kernel::ffi::{c_int, c_void};
use kernel::new_mutex;
use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use kernel::sync::Mutex;
use pagewright_core::{Order, Pfn, PfnRange, Table};
use pagewright_sys::ffi::errno;

use super::areas::{Claim, HUGE_ORDER};
use super::c;
use crate::logic::{huge_part, Alignment, Bounds, Request};

/// What a new buffer has to hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Contents {
    /// Zeros.
    Zeroed,
    /// Anything, since the DMA API clears it.
    Any,
}

/// The memory behind one dma-buf, or one allocation of a driver's. It is dropped with the last reference, by whoever held that.
pub trait Memory: Sized + Send + Sync + 'static {
    /// Gets pages for the current task. This may sleep.
    fn allocate(request: &Request, contents: Contents) -> Result<Self>;

    /// The pages. It is always the same claim.
    fn claim(&self) -> &Claim;
}

/// Says what buffers are made of, for good.
pub fn register<M: Memory>() -> Result {
    let ops = c::pagewright_heap_ops {
        allocate: Some(allocate::<M>),
        release: Some(release::<M>),
        frame: Some(frame::<M>),
        mmap: Some(mmap::<M>),
        map: Some(map::<M>),
        unmap: Some(unmap::<M>),
        sync: Some(sync::<M>),
    };
    // SAFETY: the helper copies the table, and calls each entry as that requires.
    to_result(unsafe { c::pagewright_heap_register(&ops) })
}

/// Adds a heap to `/dev/dma_heap` for good, after [`register`]. It is `EEXIST` if the name is taken.
pub fn add(name: &[u8], bounds: Bounds) -> Result {
    let bounds = c::pagewright_cma_bounds {
        limit: bounds.limit.0,
        node: bounds.node.map_or(Ok(-1), c_int::try_from)?,
    };
    // SAFETY: the helper copies the name, of which it reads no more than the length.
    to_result(unsafe { c::pagewright_heap_add(name.as_ptr().cast(), name.len(), bounds) })
}

/// Lets `dma_alloc_contiguous()` use the pool, after [`register`].
pub fn serve_drivers() {
    // SAFETY: the helper has no requirements.
    unsafe { c::pagewright_cma_serve_drivers() }
}

/// A buffer's pages as one device sees them.
///
/// # Invariants
///
/// `table` is mapped for `device` in `direction`, and the device is attached to the buffer.
struct DeviceMap {
    device: *mut c_void,
    table: *mut c_void,
    direction: c_int,
}

// SAFETY: Linux's DMA calls may be made by any task.
unsafe impl Send for DeviceMap {}

impl Drop for DeviceMap {
    fn drop(&mut self) {
        // SAFETY: by the invariant.
        unsafe { c::pagewright_heap_unmap(self.device, self.table, self.direction) }
    }
}

type Devices = Mutex<Table<Option<DeviceMap>>>;

struct Buffer<M> {
    devices: Pin<KBox<Devices>>,
    memory: M,
}

impl<M: Memory> Buffer<M> {
    fn new(request: &Request, contents: Contents) -> Result<KBox<Self>> {
        let devices = KBox::pin_init(new_mutex!(Table::new()), GFP_KERNEL)?;
        Ok(KBox::new(
            Buffer {
                devices,
                memory: M::allocate(request, contents)?,
            },
            GFP_KERNEL,
        )?)
    }

    /// # Safety
    ///
    /// `buffer` came from [`allocate`], and is not released during `'a`.
    unsafe fn borrow<'a>(buffer: *mut c_void) -> &'a Self {
        // SAFETY: by this function's requirements.
        unsafe { &*buffer.cast() }
    }

    /// The frames of `count` pages from page `index`, if the buffer has them all.
    fn frames(&self, index: usize, count: usize) -> Option<PfnRange> {
        let all = self.memory.claim().taken();
        let start = all.start.0.checked_add(index)?;
        start
            .checked_add(count)
            .filter(|&end| end <= all.end.0)
            .map(|end| Pfn(start).until(Pfn(end)))
    }

    fn remember(&self, map: DeviceMap) -> Result {
        let mut devices = self.devices.lock();
        let slot = devices
            .iter()
            .position(Option::is_none)
            .unwrap_or(devices.len());
        *devices.entry(slot)? = Some(map);
        Ok(())
    }
}

/// # Safety
///
/// `wish` can be read, and `buffer` written.
unsafe extern "C" fn allocate<M: Memory>(
    wish: *const c::pagewright_cma_wish,
    buffer: *mut *mut c_void,
) -> c_int {
    // SAFETY: by this function's requirements.
    let wish = unsafe { &*wish };
    let [own, heaps] = wish.bounds.map(|it| Bounds {
        limit: Pfn(it.limit),
        node: it.node.try_into().ok(),
    });
    let (alignment, contents) = match wish.for_driver {
        true => (Alignment::Required, Contents::Any),
        false => (
            Alignment::Preferred(Order(wish.alignment)),
            Contents::Zeroed,
        ),
    };
    let request = Request {
        pages: wish.len.div_ceil(1 << PAGE_SHIFT),
        bounds: own.and(heaps),
        alignment,
    };
    // SAFETY: by this function's requirements.
    let hand_over = |new: KBox<Buffer<M>>| unsafe { buffer.write(KBox::into_raw(new).cast()) };
    errno(Buffer::<M>::new(&request, contents).map(hand_over))
}

/// # Safety
///
/// `buffer` came from [`allocate`], is mapped nowhere, and is not used again.
unsafe extern "C" fn release<M: Memory>(buffer: *mut c_void) {
    // SAFETY: by this function's requirements.
    drop(unsafe { KBox::from_raw(buffer.cast::<Buffer<M>>()) });
}

/// # Safety
///
/// `buffer` is live.
unsafe extern "C" fn frame<M: Memory>(buffer: *mut c_void, index: usize, count: usize) -> usize {
    // SAFETY: by this function's requirements.
    let frames = unsafe { Buffer::<M>::borrow(buffer) }.frames(index, count);
    frames
        .map(|frames| frames.start.0)
        .filter(|pfn| pfn.checked_rem(count) == Some(0))
        .unwrap_or(0)
}

/// Maps now what huge pages cannot cover, which is far cheaper than a fault for each page.
///
/// # Safety
///
/// `buffer` is live. `vma` is a new, shared mapping of its file: `count` pages at `address`.
unsafe extern "C" fn mmap<M: Memory>(
    buffer: *mut c_void,
    vma: *mut c::vm_area_struct,
    address: usize,
    index: usize,
    count: usize,
) -> c_int {
    // SAFETY: by this function's requirements.
    let Some(frames) = unsafe { Buffer::<M>::borrow(buffer) }.frames(index, count) else {
        return EINVAL.to_errno();
    };
    let huge = huge_part(address >> PAGE_SHIFT, frames, HUGE_ORDER);
    let parts = [0..huge.start, huge.end..count];
    errno(
        parts
            .into_iter()
            .filter(|part| !part.is_empty())
            .try_for_each(|part| {
                let (address, pfn) = (
                    address + (part.start << PAGE_SHIFT),
                    frames.start + part.start,
                );
                // SAFETY: the part lies in the mapping and in the buffer, which the mapping keeps alive.
                to_result(unsafe { c::pagewright_heap_remap(vma, address, pfn.0, part.len()) })
            }),
    )
}

/// # Safety
///
/// `buffer` is live, `device` stays attached to it until [`unmap`], and `mapped` can be written.
unsafe extern "C" fn map<M: Memory>(
    buffer: *mut c_void,
    device: *mut c_void,
    direction: c_int,
    mapped: *mut *mut c_void,
) -> c_int {
    // SAFETY: by this function's requirements.
    let (buffer, table) = unsafe { (Buffer::<M>::borrow(buffer), &mut *mapped) };
    let frames = buffer.memory.claim().taken();
    // SAFETY: the frames are the buffer's, and the device is alive.
    let error =
        unsafe { c::pagewright_heap_map(device, frames.start.0, frames.len(), direction, table) };
    // INVARIANT: the helper has mapped the table.
    errno(to_result(error).and_then(|()| {
        buffer.remember(DeviceMap {
            device,
            table: *table,
            direction,
        })
    }))
}

/// # Safety
///
/// `buffer` is live, and `table` is not used again.
unsafe extern "C" fn unmap<M: Memory>(buffer: *mut c_void, table: *mut c_void) {
    // SAFETY: by this function's requirements.
    let mut devices = unsafe { Buffer::<M>::borrow(buffer) }.devices.lock();
    let is_it = |slot: &&mut Option<DeviceMap>| slot.as_ref().is_some_and(|map| map.table == table);
    drop(devices.iter_mut().find(is_it).and_then(Option::take));
}

/// # Safety
///
/// `buffer` is live.
unsafe extern "C" fn sync<M: Memory>(buffer: *mut c_void, direction: c_int, for_cpu: bool) {
    // SAFETY: by this function's requirements.
    for map in unsafe { Buffer::<M>::borrow(buffer) }
        .devices
        .lock()
        .iter()
        .flatten()
    {
        // SAFETY: by the map's invariant.
        unsafe { c::pagewright_heap_sync(map.device, map.table, direction, for_cpu) }
    }
}

/// Allocates `len` bytes, uses them as a device's driver would,
/// dirties them and frees them. It is for KUnit's threads.
#[cfg(CONFIG_PAGEWRIGHT_KUNIT_TEST)]
pub fn test_import(len: usize) -> Result<c::pagewright_import> {
    let mut seen = c::pagewright_import {
        address: 0,
        bytes: 0,
        kernel_address: 0,
        zeroed: false,
    };
    // SAFETY: `seen` outlives the call.
    to_result(unsafe { c::pagewright_heap_test_import(len, &mut seen) }).map(|()| seen)
}
