// SPDX-License-Identifier: GPL-2.0-only
//! Recounts an [`CosetIndex`], for tests and the debug kernel.

use super::{list_slot, Cell, CosetIndex, NONE};
use crate::{MigrateType, Mismatch, Order, Orders, Pfn};

impl CosetIndex {
    pub(crate) fn validate<I: Iterator<Item = Pfn>>(
        &self,
        blocks: impl Fn(MigrateType, Order) -> I,
    ) -> Result<(), Mismatch> {
        for migratetype in MigrateType::ALL {
            let mut pages = 0;
            for order in Order::PAGE.through(self.max_order) {
                let mut free = 0;
                for pfn in blocks(migratetype, order) {
                    let is_stocked = self.stocked(migratetype, Orders::ALL).any(|it| it == order);
                    if !is_stocked || !self.contains(migratetype, order, pfn) {
                        return Err(Mismatch::Missing(migratetype, order, pfn));
                    }
                    free += 1;
                }
                pages += free << order.bits();
                let list = &self.lists[list_slot(migratetype, order)];
                let size = |cell: &Cell| cell.others + usize::from(cell.hot != NONE);
                let next = |&bit: &usize| list.others.at_or_above(bit + 1);
                let bits = core::iter::successors(list.others.at_or_above(0), next).count();
                let mut cells = list.cells.iter().enumerate();
                let unfiled = usize::from(self.newest[list_slot(migratetype, order)] != NONE);
                if list.cells.iter().map(size).sum::<usize>() + unfiled != free
                    || list.cells.iter().map(|cell| cell.others).sum::<usize>() != bits
                    || cells.any(|(coset, cell)| list.occupied.get(coset) != (size(cell) > 0))
                {
                    return Err(Mismatch::Count(migratetype, order));
                }
            }
            if pages != self.free_pages(migratetype) {
                return Err(Mismatch::Pages(migratetype));
            }
        }
        Ok(())
    }
}
