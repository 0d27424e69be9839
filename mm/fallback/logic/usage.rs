// SPDX-License-Identifier: GPL-2.0-only
//! What counts as a kernel page.

use pagewright_core::Order;

/// What a page's struct showed a moment ago. Nothing was locked, so a page that is changing hands
/// can show anything.
#[derive(Clone, Copy, Debug, Default)]
pub struct PageState {
    /// The order of the free block that starts at this page.
    pub free: Option<Order>,
    /// Its folio is on an LRU list.
    pub lru: bool,
    /// Its folio is a slab.
    pub slab: bool,
    /// It is a page table.
    pub page_table: bool,
    /// It was never given to the page allocator.
    pub reserved: bool,
    /// Its folio's `mapping` is set. Slabs and page tables keep other things there.
    pub has_mapping: bool,
    /// Its folio is hugetlb's.
    pub hugetlb: bool,
    /// Someone has a reference to its folio.
    pub referenced: bool,
}

/// What a pageblock holds, in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Pages that can be moved.
    pub user: usize,
    /// Pages that cannot.
    pub kernel: usize,
}

#[derive(PartialEq, Eq)]
enum Holder {
    User,
    Kernel,
}

/// The holder of each page that has one. `state` looks at the page at an offset in the pageblock.
#[inline]
fn holders(order: Order, state: impl Fn(usize) -> PageState) -> impl Iterator<Item = Holder> {
    let mut next = 0;
    core::iter::from_fn(move || {
        while next < order.pages() {
            let page = state(next);
            next += 1;
            match page {
                PageState { lru: true, .. } => return Some(Holder::User),
                PageState {
                    free: Some(free), ..
                } => next += free.pages() - 1,
                _ if page.slab || page.page_table || page.reserved => return Some(Holder::Kernel),
                // A user page that is isolated, or is waiting in a CPU's LRU batch.
                _ if page.has_mapping || page.hugetlb => return Some(Holder::User),
                _ if page.referenced => return Some(Holder::Kernel),
                // It is free, on a per-CPU list.
                _ => {}
            }
        }
        None
    })
}

impl Usage {
    /// Counts a pageblock of this order. `state` looks at the page at an offset in it.
    pub fn count(order: Order, state: impl Fn(usize) -> PageState) -> Usage {
        holders(order, state).fold(Usage::default(), |sum, holder| match holder {
            Holder::User => Usage {
                user: sum.user + 1,
                ..sum
            },
            Holder::Kernel => Usage {
                kernel: sum.kernel + 1,
                ..sum
            },
        })
    }

    /// Whether a kernel block of this order should go back to the users, so that it can drain: the
    /// kernel has less than half of it, and no more than the `earlier` pages that it had.
    pub fn is_thin(self, order: Order, earlier: usize) -> bool {
        self.kernel < order.pages() / 2 && self.kernel <= earlier
    }

    /// Whether [`Usage::count`] would find a kernel page. This stops at the first.
    pub fn has_kernel_page(order: Order, state: impl Fn(usize) -> PageState) -> bool {
        holders(order, state).any(|holder| holder == Holder::Kernel)
    }
}
