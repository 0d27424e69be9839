// SPDX-License-Identifier: GPL-2.0-only
//! Fallible allocation: the one place where the kernel and the host differ. All of it may sleep.

use core::ops::{Deref, DerefMut};

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory;

#[cfg(CONFIG_PAGEWRIGHT)]
mod backend {
    use super::OutOfMemory;
    use kernel::prelude::*;

    pub(super) type Items<T> = KVVec<T>;
    pub(super) type Counted<T> = kernel::sync::Arc<T>;

    pub(super) fn reserve<T>(items: &mut Items<T>, more: usize) -> Result<(), OutOfMemory> {
        items.reserve(more, GFP_KERNEL).map_err(|_| OutOfMemory)
    }

    pub(super) fn charged<T>(len: usize) -> Result<Items<T>, OutOfMemory> {
        Items::with_capacity(len, GFP_KERNEL_ACCOUNT).map_err(|_| OutOfMemory)
    }

    pub(super) fn push<T>(items: &mut Items<T>, item: T) -> Result<(), OutOfMemory> {
        items.push(item, GFP_KERNEL).map_err(|_| OutOfMemory)
    }

    pub(super) fn count<T>(value: T) -> Result<Counted<T>, OutOfMemory> {
        Counted::new(value, GFP_KERNEL).map_err(|_| OutOfMemory)
    }

    impl From<OutOfMemory> for Error {
        fn from(_: OutOfMemory) -> Error {
            ENOMEM
        }
    }
}

#[cfg(not(CONFIG_PAGEWRIGHT))]
mod backend {
    extern crate alloc;
    use super::OutOfMemory;

    pub(super) type Items<T> = alloc::vec::Vec<T>;
    pub(super) type Counted<T> = alloc::sync::Arc<T>;

    pub(super) fn reserve<T>(items: &mut Items<T>, more: usize) -> Result<(), OutOfMemory> {
        items.try_reserve(more).map_err(|_| OutOfMemory)
    }

    pub(super) fn charged<T>(len: usize) -> Result<Items<T>, OutOfMemory> {
        let mut items = Items::new();
        reserve(&mut items, len).map(|()| items)
    }

    pub(super) fn push<T>(items: &mut Items<T>, item: T) -> Result<(), OutOfMemory> {
        reserve(items, 1).map(|()| items.push(item))
    }

    pub(super) fn count<T>(value: T) -> Result<Counted<T>, OutOfMemory> {
        Ok(Counted::new(value))
    }
}

/// A reference-counted value.
pub type Shared<T> = backend::Counted<T>;

/// Moves `value` to the heap.
pub fn share<T>(value: T) -> Result<Shared<T>, OutOfMemory> {
    backend::count(value)
}

/// A slice on the heap, which can grow.
pub struct Table<T>(backend::Items<T>);

impl<T> Table<T> {
    /// An empty table.
    pub const fn new() -> Self {
        Table(backend::Items::new())
    }

    /// A table of `len` items, each made from its position.
    pub fn build(len: usize, item: impl FnMut(usize) -> T) -> Result<Self, OutOfMemory> {
        Table::collect((0..len).map(item))
    }

    /// [`Table::build`] at the cost of the caller's memory cgroup, for what any user can ask for.
    pub fn charged(len: usize, item: impl FnMut(usize) -> T) -> Result<Self, OutOfMemory> {
        let mut table = Table(backend::charged(len)?);
        (0..len).map(item).try_for_each(|item| table.push(item))?;
        Ok(table)
    }

    /// A table of `items`.
    pub fn collect(items: impl Iterator<Item = T>) -> Result<Self, OutOfMemory> {
        let mut table = Table::new();
        backend::reserve(&mut table.0, items.size_hint().0)?;
        for item in items {
            table.push(item)?;
        }
        Ok(table)
    }

    /// Appends an item.
    pub fn push(&mut self, item: T) -> Result<(), OutOfMemory> {
        backend::push(&mut self.0, item)
    }
}

impl<T> Table<Option<T>> {
    /// The item at `position`, after the table has grown to have one.
    pub fn entry(&mut self, position: usize) -> Result<&mut Option<T>, OutOfMemory> {
        while self.len() <= position {
            self.push(None)?;
        }
        Ok(&mut self[position])
    }
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Table::new()
    }
}

impl<T> Deref for Table<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Table<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}
