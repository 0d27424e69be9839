// SPDX-License-Identifier: GPL-2.0-only
//! Statistics, and the reasons for refusals. Anyone may read them, so they hold no buffer's address.

use core::fmt;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use kernel::sync::Mutex;
use pagewright_core::GroupId;
use pagewright_sys::cgroup::Path;
use pagewright_sys::{c, refuse};

use crate::logic::{Bounds, Failure, Pool, Request};
use crate::pool::pool;
use crate::sys::areas::{areas, is_held, node_of, HeldGroup};

pub(crate) enum Event {
    Allocated,
    Freed,
    Detour,
}

/// In the order of [`Event`], and of [`Failure`].
const EVENT_KEYS: [&str; 3] = ["allocated", "freed", "detours"];
const FAILURE_KEYS: [&str; 7] = [
    "size",
    "full",
    "fragmented",
    "busy",
    "quota",
    "killed",
    "memory",
];
/// How many characters draw an area.
const CELLS: usize = 32;

static EVENTS: [AtomicU64; EVENT_KEYS.len()] = [const { AtomicU64::new(0) }; EVENT_KEYS.len()];
static FAILURES: [AtomicU64; FAILURE_KEYS.len()] =
    [const { AtomicU64::new(0) }; FAILURE_KEYS.len()];

pub(crate) fn count(event: Event) {
    EVENTS[event as usize].fetch_add(1, Relaxed);
}

pub(crate) fn mode() -> &'static str {
    if is_held() {
        "hold"
    } else {
        "lend"
    }
}

/// Prints bounds after a buffer's size.
pub(crate) struct Where(pub(crate) Bounds);

impl fmt::Display for Where {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(limit) = self.0.limit.0.checked_mul(1 << PAGE_SHIFT) {
            write!(f, " below {limit:#x}")?;
        }
        self.0
            .node
            .map_or(Ok(()), |node| write!(f, " on node {node}"))
    }
}

/// Counts a failure, makes it the last error, and gives its errno.
pub(crate) fn refuse(pool: &Mutex<Pool>, request: &Request, failure: Failure) -> Error {
    FAILURES[failure as usize].fetch_add(1, Relaxed);
    let kib = |pages: usize| pages << (PAGE_SHIFT - 10);
    let ask = |figure: fn(&Pool, Bounds) -> usize| kib(figure(&pool.lock(), request.bounds));
    let refusal = match failure {
        Failure::Size => {
            refuse!(
                ENOMEM,
                "no adjacent areas hold more than {} KiB",
                ask(Pool::longest_stretch)
            )
        }
        Failure::Full => refuse!(ENOMEM, "only {} KiB are free", ask(Pool::free)),
        Failure::Fragmented => {
            refuse!(
                ENOMEM,
                "the largest free run has {} KiB",
                ask(Pool::largest_run)
            )
        }
        Failure::Busy => refuse!(
            EBUSY,
            "every place for it has a lent page that cannot be moved"
        ),
        Failure::Quota => refuse!(
            kernel::error::to_result(-(c::EDQUOT as i32))
                .err()
                .unwrap_or(ENOMEM),
            "it would pass palloc.cma.max of {} or of a group above",
            Path(HeldGroup::current().id())
        ),
        Failure::Killed => refuse!(EINTR, "the caller was killed"),
        Failure::Memory => refuse!(
            ENOMEM,
            "the machine has no memory to move the lent pages to"
        ),
    };
    refusal.record(format_args!(
        "cma_global buffer of {} KiB{}",
        kib(request.pages),
        Where(request.bounds)
    ));
    refusal.error()
}

pub(crate) fn show_stat(_: GroupId, out: &mut dyn fmt::Write) -> Result {
    let pool = pool()?.lock();
    let sizes = [
        ("total", pool.total()),
        ("free", pool.free(Bounds::NONE)),
        ("largest_run", pool.largest_run(Bounds::NONE)),
    ];
    for (key, pages) in sizes {
        writeln!(out, "{key} {}", pages << PAGE_SHIFT)?;
    }
    for (key, count) in EVENT_KEYS.iter().zip(&EVENTS) {
        writeln!(out, "{key} {}", count.load(Relaxed))?;
    }
    for (key, count) in FAILURE_KEYS.iter().zip(&FAILURES) {
        writeln!(out, "failed_{key} {}", count.load(Relaxed))?;
    }
    Ok(())
}

/// A line for each area: its stretch, first and last node, size, bytes in buffers, and a drawing.
pub(crate) fn show_areas(_: GroupId, out: &mut dyn fmt::Write) -> Result {
    let pool = pool()?.lock();
    let (mut stretch, mut last_end) = (0, None);
    for area in areas() {
        stretch += usize::from(
            last_end
                .replace(area.end)
                .is_some_and(|end| end != area.start),
        );
        let [first, last] = [area.start, area.end - 1].map(|pfn| node_of(pfn).unwrap_or(0));
        let [size, used] = [area.len(), pool.used_in(area)].map(|n| n << PAGE_SHIFT);
        write!(out, "{stretch} {first} {last} {size} {used} ")?;
        let edge = |cell: usize| area.start + area.len() * cell / CELLS;
        for cell in (0..CELLS).map(|cell| edge(cell).until(edge(cell + 1))) {
            out.write_char(match pool.used_in(cell) {
                0 => '.',
                used if used < cell.len() => '+',
                _ => '#',
            })?;
        }
        writeln!(out)?;
    }
    Ok(())
}
