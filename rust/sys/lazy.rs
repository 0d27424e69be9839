// SPDX-License-Identifier: GPL-2.0-only
//! Statics that are allocated at first use and never freed, and so are read without a lock.

use core::marker::PhantomData;
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::prelude::*;

/// A value that is set once.
///
/// # Invariants
///
/// The pointer is null, or points for ever to an initialised `T` that is never moved.
pub struct Once<T: 'static>(AtomicPtr<T>, PhantomData<&'static T>);

impl<T> Default for Once<T> {
    fn default() -> Self {
        Once::new()
    }
}

impl<T> Once<T> {
    /// A value that is not set yet.
    pub const fn new() -> Self {
        Once(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    /// The value, if it is set.
    #[inline]
    pub fn get(&self) -> Option<&'static T> {
        // SAFETY: by the invariant.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    /// Sets the value, unless it is set. The loser of a race leaks its copy.
    fn offer(&self, value: &'static T) -> &'static T {
        let (none, new) = (ptr::null_mut(), ptr::from_ref(value).cast_mut());
        // INVARIANT: the reference is static.
        let _ = self
            .0
            .compare_exchange(none, new, Ordering::Release, Ordering::Relaxed);
        self.get().unwrap_or(value)
    }

    /// Sets the value, unless it is set, and returns the one that is in place.
    pub fn set(&self, value: impl PinInit<T>) -> Result<&'static T> {
        let boxed: Pin<KBox<T>> = KBox::pin_init(value, GFP_KERNEL)?;
        // SAFETY: the value is leaked and only shared from here on, so it never moves.
        Ok(self.offer(KBox::leak(unsafe { Pin::into_inner_unchecked(boxed) })))
    }
}

/// An array that is allocated when it is first needed. Nested, it makes a sparse table.
pub type Chunk<T, const N: usize> = Once<[T; N]>;

impl<T: Default, const N: usize> Chunk<T, N> {
    /// The array, allocated now if need be. This may sleep.
    pub fn ensure(&self) -> Result<&'static [T; N]> {
        if let Some(items) = self.get() {
            return Ok(items);
        }
        let mut items: KVVec<T> = KVVec::with_capacity(N, GFP_KERNEL)?;
        (0..N).try_for_each(|_| items.push(T::default(), GFP_KERNEL))?;
        // SAFETY: the buffer holds `N` initialised items, and is leaked.
        Ok(self.offer(unsafe { &*items.into_raw_parts().0.cast() }))
    }
}
