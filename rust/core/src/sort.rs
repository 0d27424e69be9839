// SPDX-License-Identifier: GPL-2.0-only
//! Heapsort. The library's sorts keep kilobytes on the stack, which a kernel cannot spare.

/// Sorts `items` by `key`, in place. Equal keys end up in no particular order.
pub fn sort_by<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    let sink = |heap: &mut [T], mut at: usize| loop {
        let children = 2 * at + 1..heap.len().min(2 * at + 3);
        match children.max_by_key(|&child| key(&heap[child])) {
            Some(child) if key(&heap[child]) > key(&heap[at]) => {
                heap.swap(at, child);
                at = child;
            }
            _ => break,
        }
    };
    (0..items.len() / 2).rev().for_each(|at| sink(items, at));
    for end in (1..items.len()).rev() {
        items.swap(0, end);
        sink(&mut items[..end], 0);
    }
}
