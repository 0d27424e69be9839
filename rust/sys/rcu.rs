// SPDX-License-Identifier: GPL-2.0-only
//! Immutable snapshots, published with RCU.

use core::marker::PhantomData;
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::prelude::*;

use crate::c;

/// Proof of an RCU read-side critical section that lasts for `'a`. Nothing may sleep in one.
#[derive(Clone, Copy)]
pub struct Reading<'a>(PhantomData<&'a *const ()>);

impl Reading<'_> {
    /// # Safety
    ///
    /// The caller is in a read-side critical section for the whole lifetime.
    pub(crate) unsafe fn new() -> Self {
        Reading(PhantomData)
    }
}

/// Runs `body` in a read-side critical section.
#[inline]
pub fn read<R>(body: impl FnOnce(Reading<'_>) -> R) -> R {
    // SAFETY: the lock can be taken in any context, and the proof cannot outlive `body`.
    unsafe {
        c::pagewright_rcu_lock();
        let result = body(Reading::new());
        c::pagewright_rcu_unlock();
        result
    }
}

#[repr(C)]
struct Node<T> {
    head: c::callback_head,
    value: T,
}

/// A value that can be published without a chance of failure.
pub struct Prepared<T>(KBox<Node<T>>);

impl<T> Prepared<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Prepared<T>> {
        Ok(Prepared(KBox::new(
            Node {
                head: Default::default(),
                value,
            },
            GFP_KERNEL,
        )?))
    }
}

/// A place for a snapshot. A replaced one is dropped in a softirq, so `T::drop` must not sleep.
///
/// # Invariants
///
/// The pointer is null or owns a `KBox<Node<T>>`, which is freed only a grace period after it has
/// been replaced. Dropping the place leaks the snapshot; places are static.
pub struct Rcu<T: Send + Sync + 'static>(AtomicPtr<Node<T>>);

impl<T: Send + Sync + 'static> Default for Rcu<T> {
    fn default() -> Self {
        Rcu::new()
    }
}

impl<T: Send + Sync + 'static> Rcu<T> {
    /// An empty place.
    pub const fn new() -> Self {
        Rcu(AtomicPtr::new(ptr::null_mut()))
    }

    /// The current snapshot.
    #[inline]
    pub fn get<'a>(&self, _: Reading<'a>) -> Option<&'a T> {
        let node = self.0.load(Ordering::Acquire);
        // SAFETY: by the invariant the node outlives the critical section. Only `value` is
        // borrowed, since `call_rcu` may be writing to `head`.
        (!node.is_null()).then(|| unsafe { &(*node).value })
    }

    /// Replaces the snapshot.
    pub fn publish(&self, new: Option<Prepared<T>>) {
        /// # Safety
        ///
        /// `head` is that of a boxed `Node<T>` which nobody else can reach.
        unsafe extern "C" fn free<T>(head: *mut c::callback_head) {
            // SAFETY: `head` is the first member of the `repr(C)` node.
            drop(unsafe { KBox::from_raw(head.cast::<Node<T>>()) });
        }

        let new = new.map_or(ptr::null_mut(), |new| KBox::into_raw(new.0));
        let old = self.0.swap(new, Ordering::AcqRel);
        if !old.is_null() {
            // SAFETY: the swap gave the node to this call alone, and after a grace period no reader
            // has it. INVARIANT: it is freed only then.
            unsafe { c::call_rcu(old.cast(), Some(free::<T>)) };
        }
    }
}
