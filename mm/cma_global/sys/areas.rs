// SPDX-License-Identifier: GPL-2.0-only
//! The areas that the boot line and the device tree reserved, and ownership of pages in them.

use core::ffi::CStr;
use core::fmt;

use kernel::error::code::{EINTR, EINVAL, ENOMEM};
use kernel::error::Result;
use kernel::ffi::c_char;
use kernel::page::PAGE_SHIFT;

use pagewright_core::text::{Line, Quoted};
use pagewright_core::{GroupId, Order, Pfn, PfnRange};
use pagewright_sys::machine::{cond_resched, task_is_dying};
use pagewright_sys::zone::pageblock_order;

use super::c;
use crate::logic::boot::{plan, Span, MAX_AREAS};
use crate::logic::Trouble;

/// The order of a huge page.
pub const HUGE_ORDER: Order = Order(c::PAGEWRIGHT_CMA_HUGE_ORDER);

/// The most that Linux aligns a contiguous buffer to.
pub const MOST_ALIGNED: Order = Order(c::PAGEWRIGHT_CMA_ALIGNMENT);

const _: () = assert!(MAX_AREAS <= c::PAGEWRIGHT_CMA_AREAS as usize);

/// # Safety
///
/// `areas` and `mode` are null or C strings, `free` has `count` items, and `boot` is the caller's
/// alone and zeroed.
#[no_mangle]
unsafe extern "C" fn pagewright_hook_cma_plan(
    areas: *const c_char,
    mode: *const c_char,
    free: *const Span,
    count: usize,
    image: Span,
    granule: u64,
    boot: *mut c::pagewright_cma_boot,
) {
    // SAFETY: by this function's requirements. `Span` has the layout of C's span.
    let (areas, mode, free, boot) = unsafe {
        let text =
            |at: *const c_char| (!at.is_null()).then(|| CStr::from_ptr(at.cast()).to_bytes());
        (
            text(areas),
            text(mode),
            core::slice::from_raw_parts(free, count),
            &mut *boot,
        )
    };
    let mut complain = |cause: fmt::Arguments<'_>| {
        let line = Line::new(cause);
        let bytes = line.as_c_str().to_bytes_with_nul();
        boot.complaint
            .iter_mut()
            .zip(bytes)
            .for_each(|(to, from)| *to = *from);
    };
    match mode {
        None | Some(b"lend") => {}
        Some(b"hold") => boot.hold = true,
        Some(word) => complain(format_args!(
            "cma_global.mode: {} is neither lend nor hold",
            Quoted(word)
        )),
    }
    // SAFETY: the items have the same layout, C's array is no shorter, and this borrow replaces that of the field.
    let planned = unsafe { &mut *core::ptr::from_mut(&mut boot.areas).cast::<[Span; MAX_AREAS]>() };
    let random_image = (image != Span::default()).then_some(image);
    match areas.map(|text| plan(text, free, random_image, granule, planned)) {
        Some(Ok(areas)) => boot.count = areas.len(),
        Some(Err(fault)) => complain(format_args!("cma_global: {fault}")),
        None => {}
    }
}

fn booted() -> &'static c::pagewright_cma_boot {
    // SAFETY: it is a static that stops changing before any crate starts.
    unsafe { &*c::pagewright_cma_booted() }
}

/// The areas, ascending.
pub fn areas() -> impl Iterator<Item = PfnRange> {
    let spans = booted().areas.iter().take(booted().count);
    spans.map(|span| {
        Span {
            start: span.start,
            end: span.end,
        }
        .frames(PAGE_SHIFT)
    })
}

/// Whether idle pages are kept from the page allocator.
pub fn is_held() -> bool {
    booted().hold
}

/// Which boot parameter was ignored, and why.
pub fn complaint() -> Option<&'static str> {
    let text = CStr::from_bytes_until_nul(&booted().complaint).ok()?;
    text.to_str().ok().filter(|text| !text.is_empty())
}

fn lies_in_areas(frames: PfnRange) -> bool {
    let reach = |at, area: PfnRange| if area.contains(at) { area.end } else { at };
    !frames.is_empty() && areas().fold(frames.start, reach) >= frames.end
}

/// The NUMA node of a frame in an area.
pub fn node_of(pfn: Pfn) -> Option<usize> {
    // SAFETY: a frame in an area has a page.
    lies_in_areas(pfn.run_of(1)).then(|| unsafe { c::pagewright_cma_node(pfn.0) } as usize)
}

/// Frames in the areas, and the pages that have been taken from their start onwards.
///
/// # Invariants
///
/// `frames` lies in the areas, and `taken` in `frames.start..=frames.end`. Linux does not use the
/// pages below `taken`: either the areas are held, or this value has a reference on each.
pub struct Claim {
    frames: PfnRange,
    taken: Pfn,
}

impl Claim {
    /// A claim that has taken nothing yet, unless the areas are held.
    pub fn new(frames: PfnRange) -> Result<Claim> {
        let taken = if is_held() { frames.end } else { frames.start };
        // INVARIANT: checked here.
        lies_in_areas(frames)
            .then(|| Claim { frames, taken })
            .ok_or(EINVAL)
    }

    /// The frames whose pages have been taken.
    pub fn taken(&self) -> PfnRange {
        self.frames.start.until(self.taken)
    }

    /// Takes pages up to the end of a block of order `step` or of a zone, and tells whether it has
    /// them all. This may sleep.
    pub fn advance(&mut self, step: Order) -> Result<bool, Trouble> {
        let (start, block) = (self.taken, pageblock_order());
        if start == self.frames.end {
            return Ok(true);
        }
        let limit = (start + 1).align_up(step).min(self.frames.end);
        let mut blocks = (start + 1).align_up(block).until(limit).blocks(block);
        // SAFETY: both frames lie in the areas, and so have pages.
        let end = blocks.find(|&pfn| !unsafe { c::pagewright_cma_same_zone(start.0, pfn.0) });
        let end = end.unwrap_or(limit);
        // SAFETY: the range is lent CMA memory in one zone.
        let error = unsafe { c::pagewright_cma_take(start.0, end.0) };
        if error == 0 {
            // INVARIANT: the helper has given us a reference on each page.
            self.taken = end;
            return Ok(end == self.frames.end);
        }
        if task_is_dying() {
            return Err(Trouble::Killed);
        }
        if error == ENOMEM.to_errno() {
            return Err(Trouble::Memory);
        }
        // Pages move in order of address, so the first that is left is the one that would not.
        // SAFETY: it is asked only about blocks in the areas.
        let used = |&pfn: &Pfn| unsafe { c::pagewright_cma_frame_is_used(pfn.0) };
        let busy = start.until(end).iter().find(used).unwrap_or(start);
        let around = busy.align_down(block).block(block);
        let below = around
            .start
            .until(busy)
            .iter()
            .rev()
            .take_while(used)
            .count();
        let above = (busy + 1).until(around.end).iter().take_while(used).count();
        Err(Trouble::Busy((busy - below).until(busy + 1 + above)))
    }

    /// Zeroes the pages, yielding as it goes. It gives up if the caller is killed.
    pub fn zero(&mut self) -> Result {
        const STEP: usize = (1 << 20) >> PAGE_SHIFT;
        for start in self.taken().iter().step_by(STEP) {
            if task_is_dying() {
                return Err(EINTR);
            }
            // SAFETY: by the invariant Linux does not use the pages, and Rust never refers to them.
            unsafe { c::pagewright_cma_zero(start.0, self.taken.min(start + STEP).0) };
            cond_resched();
        }
        Ok(())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if !is_held() {
            // SAFETY: by the invariant these references are ours.
            unsafe { c::pagewright_cma_give_back(self.frames.start.0, self.taken.0) }
        }
    }
}

/// A reference on a group, which keeps its id and its ancestors' from being reused.
///
/// # Invariants
///
/// This value has a reference on `css`.
pub struct HeldGroup {
    css: *mut c::cgroup_subsys_state,
    id: GroupId,
}

// SAFETY: the pointer is used only to drop the reference, which any task may do.
unsafe impl Send for HeldGroup {}
// SAFETY: a shared `HeldGroup` gives only the id.
unsafe impl Sync for HeldGroup {}

impl HeldGroup {
    /// The current task's group.
    pub fn current() -> HeldGroup {
        let mut id = 0;
        // SAFETY: `id` outlives the call.
        let css = unsafe { c::pagewright_cma_group_get(&mut id) };
        // INVARIANT: the helper took the reference.
        HeldGroup {
            css,
            id: GroupId(id),
        }
    }

    /// The id.
    pub fn id(&self) -> GroupId {
        self.id
    }
}

impl Drop for HeldGroup {
    fn drop(&mut self) {
        // SAFETY: by the invariant.
        unsafe { c::pagewright_cma_group_put(self.css) }
    }
}
