// SPDX-License-Identifier: GPL-2.0-only
//! An array of numbers that finds the least in any range in logarithmic time.

use core::ops::Range;

use pagewright_core::{OutOfMemory, Table};

/// What a leaf starts as. A search never returns it.
pub(super) const EMPTY: u32 = u32::MAX;
const FAN: usize = 8;
/// Enough for 2^33 leaves.
const HEIGHT: usize = 12;

/// Each node holds the least of its [`FAN`] children. Rows are padded with [`EMPTY`].
pub(super) struct Minima {
    /// The leaves, and the rows above them. As one allocation they would just pass a power of two.
    nodes: [Table<u32>; 2],
    leaves: usize,
    /// Where each row starts in its table, from the leaves up to the root.
    rows: [u32; HEIGHT],
    root_row: usize,
}

/// A node of a [`Minima`].
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub(super) value: u32,
    row: usize,
    column: usize,
}

impl Minima {
    pub(super) fn new(leaves: usize) -> Result<Minima, OutOfMemory> {
        let (mut rows, mut root_row, mut width, mut sizes) = ([0; HEIGHT], 0, leaves, [0; 2]);
        while width > 1 {
            sizes[root_row.min(1)] += width.next_multiple_of(FAN);
            (width, root_row) = (width.div_ceil(FAN), root_row + 1);
            *rows.get_mut(root_row).ok_or(OutOfMemory)? =
                sizes[1].try_into().map_err(|_| OutOfMemory)?;
        }
        sizes[root_row.min(1)] += 1;
        let [lower, upper] = sizes.map(|size| Table::build(size, |_| EMPTY));
        Ok(Minima {
            nodes: [lower?, upper?],
            leaves,
            rows,
            root_row,
        })
    }

    #[inline]
    fn row(&self, row: usize, columns: Range<usize>) -> &[u32] {
        let start = self.rows[row % HEIGHT] as usize;
        self.nodes[row.min(1)]
            .get(start + columns.start..start + columns.end)
            .unwrap_or_default()
    }

    #[inline]
    fn children(&self, row: usize, column: usize) -> &[u32] {
        self.row(row.wrapping_sub(1), column * FAN..(column + 1) * FAN)
    }

    #[inline]
    pub(super) fn leaf(&self, leaf: usize) -> u32 {
        self.nodes[0].get(leaf).copied().unwrap_or(EMPTY)
    }

    /// The least of all leaves.
    #[inline]
    pub(super) fn root(&self) -> u32 {
        self.nodes[self.root_row.min(1)]
            .last()
            .copied()
            .unwrap_or(EMPTY)
    }

    pub(super) fn set(&mut self, mut column: usize, mut value: u32) {
        for row in 0..=self.root_row {
            match self.nodes[row.min(1)].get_mut((self.rows[row % HEIGHT] as usize) + column) {
                Some(node) if *node != value => *node = value,
                _ => return,
            }
            column /= FAN;
            value = self
                .children(row + 1, column)
                .iter()
                .copied()
                .min()
                .unwrap_or(EMPTY);
        }
    }

    /// A node that has the least value of these leaves, if that is below `bound`.
    pub(super) fn least(&self, leaves: Range<usize>, mut bound: u32) -> Option<Node> {
        if leaves == (0..self.leaves) {
            let root = Node {
                value: self.root(),
                row: self.root_row,
                column: 0,
            };
            return (root.value < bound).then_some(root);
        }
        let mut best = None;
        let mut scan = |row: usize, columns: Range<usize>| {
            for (column, &value) in columns.clone().zip(self.row(row, columns)) {
                if value < bound {
                    (bound, best) = (value, Some(Node { value, row, column }));
                }
            }
        };
        let (mut row, Range { mut start, mut end }) = (0, leaves);
        while start.div_ceil(FAN) < end / FAN {
            scan(row, start..start.next_multiple_of(FAN));
            scan(row, end / FAN * FAN..end);
            (row, start, end) = (row + 1, start.div_ceil(FAN), end / FAN);
        }
        scan(row, start..end);
        best
    }

    /// The first leaf under `node` that has its value.
    pub(super) fn descend(&self, node: Node) -> Option<usize> {
        (1..=node.row).rev().try_fold(node.column, |column, row| {
            let child = self
                .children(row, column)
                .iter()
                .position(|&value| value == node.value)?;
            Some(column * FAN + child)
        })
    }

    /// Whether every node above the leaves is the least of its children.
    pub(super) fn is_consistent(&self) -> bool {
        let mut width = self.leaves;
        (1..=self.root_row).all(|row| {
            width = width.div_ceil(FAN);
            let mut nodes = self.row(row, 0..width).iter().enumerate();
            nodes.all(|(column, node)| self.children(row, column).iter().min() == Some(node))
        })
    }
}
