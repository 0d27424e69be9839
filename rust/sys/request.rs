// SPDX-License-Identifier: GPL-2.0-only
//! A call of the page allocator, and the ways in which it can be served.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use kernel::ffi::{c_uint, c_void};
use pagewright_core::lists::{Batch, ListKey};
use pagewright_core::pick::{Choice, ZoneRequest};
use pagewright_core::text::Line;
use pagewright_core::{GroupId, Order, Pfn, Run};

use crate::c;
use crate::ffi::{erase, unerase};
use crate::gfp::Gfp;
use crate::mm::{MappingKind, Mm};
use crate::scope::Scope;
use crate::zone::{list_type, ZoneLock};
use crate::zone_set::ZoneSet;

/// Newly allocated pages, which are freed unless they are handed on.
///
/// # Invariants
///
/// This value owns an allocation of this order.
pub struct Pages {
    page: NonNull<c::page>,
    order: c_uint,
}

impl Pages {
    /// # Safety
    ///
    /// `page` is null, or an allocation of this order that the caller owns.
    #[inline]
    unsafe fn new(page: *mut c::page, order: c_uint) -> Option<Pages> {
        NonNull::new(page).map(|page| Pages { page, order })
    }

    /// Calls the page allocator.
    pub fn allocate(gfp: Gfp, order: Order) -> Option<Pages> {
        // SAFETY: the allocator checks the order, and gives its result to the caller.
        unsafe { Pages::new(c::pagewright_alloc(gfp.0, order.0), order.0) }
    }

    /// The first frame.
    #[inline]
    pub fn pfn(&self) -> Pfn {
        // SAFETY: the page is valid, by the invariant.
        Pfn(unsafe { c::pagewright_page_pfn(self.page.as_ptr()) })
    }

    #[inline]
    pub(crate) fn into_raw(self) -> *mut c::page {
        ManuallyDrop::new(self).page.as_ptr()
    }
}

/// Linux 7's ways in and out for callers that may wait for no lock.
#[cfg(all(CONFIG_PAGEWRIGHT_KUNIT_TEST, not(linux_6)))]
impl Pages {
    /// One kernel page, unless a lock is taken or memory is short.
    pub fn allocate_nolock() -> Option<Pages> {
        // SAFETY: the allocator gives its result to the caller.
        unsafe { Pages::new(c::pagewright_kunit_alloc_nolock(), 0) }
    }

    /// Frees them.
    pub fn free_nolock(self) {
        let order = self.order;
        // SAFETY: by the invariant, and `into_raw` gives up the ownership.
        unsafe { c::pagewright_kunit_free_nolock(self.into_raw(), order) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: by the invariant.
        unsafe { c::pagewright_free(self.page.as_ptr(), self.order) }
    }
}

/// Chooses frames under a zone's lock. The helpers check the choice.
pub trait Picker: FnMut(&ZoneLock<'_>, &ZoneRequest) -> Option<Choice> {}

impl<F: FnMut(&ZoneLock<'_>, &ZoneRequest) -> Option<Choice>> Picker for F {}

/// A [`Picker`] that fills a per-CPU list. It is asked until it gives nothing or the [`Batch`] is
/// full, and may take a whole [`Run`] around each frame that it chooses unless one page is wanted.
pub trait RunPicker: FnMut(&ZoneLock<'_>, &ZoneRequest, Batch) -> Option<(Choice, Run)> {}

impl<F: FnMut(&ZoneLock<'_>, &ZoneRequest, Batch) -> Option<(Choice, Run)>> RunPicker for F {}

#[inline(always)]
pub(crate) fn without_runs(mut picker: impl Picker) -> impl RunPicker {
    move |zone: &ZoneLock<'_>, request: &ZoneRequest, _| {
        Some((picker(zone, request)?, Run::default()))
    }
}

/// The key of a picker that has no lists.
pub(crate) const NO_KEY: u64 = c::PAGEWRIGHT_KEY_NONE as u64;
const _: () = assert!(c::PAGEWRIGHT_KEY_WHOLE as usize == ListKey::WHOLE);

/// A picker for C, which must not use it once the borrow has ended.
#[inline(always)]
pub(crate) fn lend<P: RunPicker>(picker: &mut P, key: u64) -> c::pagewright_picker {
    /// # Safety
    ///
    /// `closure` is the lent picker, the other pointers are valid, and the request's zone is locked.
    unsafe extern "C" fn pick<P: RunPicker>(
        closure: *mut c_void,
        request: *const c::pagewright_zone_request,
        choice: *mut c::pagewright_choice,
    ) -> bool {
        // SAFETY: by this function's requirements. C holds no proof of the lock.
        let (picker, request, lock) = unsafe {
            (
                unerase::<P>(closure),
                &*request,
                ZoneLock::new((*request).zone as usize),
            )
        };
        let Some(migratetype) = list_type(request.migratetype).usable() else {
            return false;
        };
        let batch = Batch {
            wanted: request.wanted as usize,
            taken: request.taken as usize,
        };
        let request = ZoneRequest {
            order: Order(request.order),
            migratetype,
            may_claim: true,
            may_steal: request.may_fragment,
            pageblock_order: Order(request.block_order),
            managed: request.managed,
            free: request.free,
            free_cma: request.free_cma,
        };
        let Some((Choice { found, claim }, run)) = picker(&lock, &request, batch) else {
            return false;
        };
        let (block, frame, order) = (found.block.0, found.frame.0, found.order.0);
        let (run_order, run_steps) = (run.order().0, run.steps());
        // SAFETY: by this function's requirements. A run's steps visit each other frame of its
        // block once, as the helper requires.
        unsafe {
            choice.write(c::pagewright_choice {
                block,
                frame,
                order,
                claim,
                run_order,
                run_steps,
            })
        };
        true
    }
    c::pagewright_picker {
        pick: Some(pick::<P>),
        closure: erase(picker),
        key,
        ranked_only: false,
    }
}

/// How far a pick may run a zone down.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Watermark {
    /// As far as Linux's first attempt does.
    Low = c::PAGEWRIGHT_WMARK_LOW,
    /// To the min watermark, after waking kswapd.
    Min = c::PAGEWRIGHT_WMARK_MIN,
    /// To half of that. Use it only when Linux has just granted the same request.
    Reserve = c::PAGEWRIGHT_WMARK_RESERVE,
    /// To the last page. This is for withheld frames, which Linux's watermarks do not count.
    None = c::PAGEWRIGHT_WMARK_NONE,
}

/// The zones in which a picker chooses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// All that the request may use.
    AllZones,
    /// Those on [ranked](crate::ranked) nodes. Linux serves any that comes before them.
    RankedZones,
}

/// How hard compaction tries.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Effort {
    /// As for any request that may wait.
    Usual = c::PAGEWRIGHT_COMPACT_USUAL,
    /// Through the whole zone, whatever has failed before.
    Thorough = c::PAGEWRIGHT_COMPACT_THOROUGH,
    /// The same, where all that is left is a kill: see [`crate::hooks::Need::Vital`].
    LastResort = c::PAGEWRIGHT_COMPACT_LAST_RESORT,
}

/// What the OOM killer did.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kill {
    /// It killed a process.
    Killed,
    /// An earlier victim has yet to free its memory.
    Dying,
    /// No eligible process can be killed.
    Nobody,
}

/// Linux's `oom_lock`, held.
pub struct OomLock(PhantomData<*const ()>);

impl OomLock {
    /// Takes the lock if it is free.
    pub fn try_take() -> Option<OomLock> {
        // SAFETY: the helper has no requirements.
        unsafe { c::pagewright_oom_trylock() }.then(|| OomLock(PhantomData))
    }
}

impl Drop for OomLock {
    fn drop(&mut self) {
        // SAFETY: this task took the lock in `try_take`.
        unsafe { c::pagewright_oom_unlock() }
    }
}

/// See the module's description.
///
/// # Invariants
///
/// The pointer is to the request that the current context is making, and is valid for `'a`.
pub struct AllocRequest<'a>(*mut c::pagewright_request, PhantomData<&'a ()>);

impl<'a> AllocRequest<'a> {
    /// # Safety
    ///
    /// As the invariant says.
    #[inline]
    pub(crate) unsafe fn new(request: *mut c::pagewright_request) -> Self {
        AllocRequest(request, PhantomData)
    }

    #[inline]
    fn facts(&self) -> &c::pagewright_request {
        // SAFETY: by the invariant. Only the helpers write to the request, and no borrow of it
        // lasts over a call of one.
        unsafe { &*self.0 }
    }

    /// The flags.
    #[inline]
    pub fn gfp(&self) -> Gfp {
        Gfp(self.facts().gfp)
    }

    /// The order.
    #[inline]
    pub fn order(&self) -> Order {
        Order(self.facts().order)
    }

    /// Whether a task is asking, and not an interrupt.
    #[inline]
    pub fn in_task(&self) -> bool {
        self.facts().in_task
    }

    /// Whether the task is reclaiming or compacting.
    #[inline]
    pub fn in_reclaim(&self) -> bool {
        self.facts().task_flags & c::PF_MEMALLOC != 0
    }

    /// The id of the task's group.
    #[inline]
    pub fn task_group(&self) -> GroupId {
        GroupId(self.facts().group)
    }

    /// Whether the task is a kernel thread, whose address space is at most borrowed.
    #[inline]
    pub fn by_kernel_thread(&self) -> bool {
        self.facts().task_flags & c::PF_KTHREAD != 0
    }

    /// The task's address space.
    #[inline]
    pub fn task_mm(&self) -> Option<Mm<'a>> {
        let mm = self.facts().mm;
        // SAFETY: a task keeps its address space while it allocates.
        (self.in_task() && !mm.is_null()).then(|| unsafe { Mm::new(mm) })
    }

    /// The task's innermost scope.
    #[inline]
    pub fn scope(&self) -> Option<Scope<'a>> {
        // SAFETY: a task stays in its scopes while it allocates.
        self.in_task()
            .then(|| unsafe { Scope::new(self.facts().scope) })
            .flatten()
    }

    /// The kind of the mapping, if a task that is neither a kernel thread nor reclaiming is in a
    /// fault of its own.
    #[inline]
    pub fn own_fault(&self) -> Option<MappingKind> {
        let is_own = self.facts().task_flags & (c::PF_MEMALLOC | c::PF_KTHREAD) == 0;
        self.scope().filter(|_| is_own)?.fault_in(self.facts().mm)
    }

    /// The task's place in its rotation, which then moves on by so many pages.
    #[inline]
    pub fn take_turns(&self, pages: usize) -> usize {
        if !self.in_task() {
            return 0;
        }
        // SAFETY: the counter is the current task's, and interrupts leave it alone.
        let turn = unsafe { &mut *self.facts().turn };
        core::mem::replace(turn, turn.wrapping_add(pages as u32)) as usize
    }

    /// Serves the request as Linux does while memory is not short.
    #[inline]
    pub fn first_attempt(&self) -> Option<Pages> {
        // SAFETY: the request is valid, and the helper gives its result to the caller.
        unsafe { Pages::new(c::pagewright_request_first(self.0), self.facts().order) }
    }

    /// Serves it as Linux does after that: with reclaim, compaction and the OOM killer.
    pub fn slow_path(&self) -> Option<Pages> {
        // SAFETY: as in `first_attempt`.
        unsafe { Pages::new(c::pagewright_request_slow(self.0, true), self.facts().order) }
    }

    /// The same, except that it fails where Linux would kill.
    pub fn slow_path_without_kill(&self) -> Option<Pages> {
        // SAFETY: as in `first_attempt`.
        unsafe {
            Pages::new(
                c::pagewright_request_slow(self.0, false),
                self.facts().order,
            )
        }
    }

    /// Serves it by direct compaction, whatever its flags say. This sleeps.
    pub fn compact(&self, effort: Effort) -> Option<Pages> {
        // SAFETY: as in `first_attempt`.
        unsafe {
            Pages::new(
                c::pagewright_request_compact(self.0, effort as u32),
                self.facts().order,
            )
        }
    }

    /// Serves the request with what `picker` chooses, in the first zone where it finds something.
    #[inline(always)]
    pub fn pick(&self, watermark: Watermark, picker: impl Picker) -> Option<Pages> {
        self.pick_in(Reach::AllZones, watermark, None, without_runs(picker))
    }

    /// Whether the first zone to be tried is on a [ranked](crate::ranked) node.
    pub fn prefers_ranked(&self) -> bool {
        // SAFETY: the request is valid.
        unsafe { c::pagewright_request_prefers_ranked(self.0) }
    }

    /// Whether per-CPU lists can serve the request. Interrupts and larger orders have none.
    #[inline(always)]
    pub fn can_be_listed(&self) -> bool {
        self.in_task() && self.order() == Order::PAGE
    }

    /// Serves it with a page that is waiting on this CPU's lists for `key`.
    #[inline(always)]
    pub fn take_listed(&self, key: ListKey) -> Option<Pages> {
        if !self.can_be_listed() {
            return None;
        }
        // SAFETY: as in `first_attempt`. The request is for one page, as the helper requires.
        unsafe { Pages::new(c::pagewright_request_listed(self.0, key.get()), 0) }
    }

    /// [`AllocRequest::pick`] in general. With a key, a request that [can be](Self::can_be_listed)
    /// is served from those lists, in the first zone where they have a page or `picker` fills them.
    #[inline(always)]
    pub fn pick_in(
        &self,
        reach: Reach,
        watermark: Watermark,
        key: Option<ListKey>,
        mut picker: impl RunPicker,
    ) -> Option<Pages> {
        let key = key
            .filter(|_| self.can_be_listed())
            .map_or(NO_KEY, ListKey::get);
        let ranked_only = reach == Reach::RankedZones;
        let mut picker = c::pagewright_picker {
            ranked_only,
            ..lend(&mut picker, key)
        };
        // SAFETY: as in `first_attempt`. The helper uses the picker only during the call.
        unsafe {
            Pages::new(
                c::pagewright_request_pick(self.0, &mut picker, watermark as u32),
                self.facts().order,
            )
        }
    }

    /// The zones that can serve the request.
    pub fn zones(&self) -> ZoneSet {
        // SAFETY: the request is valid, and the helper fills in every member.
        unsafe { ZoneSet::filled_by(|zones| c::pagewright_request_zones(self.0, zones)) }
    }

    /// Lets the request have every node of its cpuset. False if no memory policy narrowed those.
    pub fn forget_policy(&self) -> bool {
        // SAFETY: the request is valid.
        unsafe { c::pagewright_request_forget_policy(self.0) }
    }

    /// Kills the process that Linux would choose among those in eligible groups. `eligible` must not
    /// sleep.
    pub fn kill<F: FnMut(GroupId) -> bool>(
        &self,
        _: &OomLock,
        mut eligible: F,
        why: &Line,
    ) -> Kill {
        /// # Safety
        ///
        /// `closure` is the erased `eligible`.
        unsafe extern "C" fn ask<F: FnMut(GroupId) -> bool>(
            closure: *mut c_void,
            id: c_uint,
        ) -> bool {
            // SAFETY: by this function's requirements.
            unsafe { unerase::<F>(closure)(GroupId(id)) }
        }
        let (closure, why) = (erase(&mut eligible), why.as_c_str().as_ptr().cast());
        // SAFETY: the lock is held, and the helper uses its arguments only during the call.
        match unsafe { c::pagewright_oom_kill(self.0, Some(ask::<F>), closure, why) } {
            c::PAGEWRIGHT_OOM_KILLED => Kill::Killed,
            c::PAGEWRIGHT_OOM_DYING => Kill::Dying,
            _ => Kill::Nobody,
        }
    }
}
