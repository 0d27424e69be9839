// SPDX-License-Identifier: GPL-2.0-only
//! What the keys of the kernel's counter files mean.

/// Of `palloc.stat` and `palloc.events`.
#[rustfmt::skip]
pub const GROUP: &[(&str, &str)] = &[
    ("placed", "New user pages in the group's frames."),
    ("outside", "User pages that had to go outside the group's frames."),
    ("kernel_placed", "Single kernel pages inside the group's frames."),
    ("kernel_outside", "Single kernel pages outside the group's frames."),
    ("restricted_placed", "New pages in the restricted colours."),
    ("restricted_spilled", "Pages of restricted mappings that went to other colours."),
    ("open_placed", "New pages that went round the open or the unrestricted colours."),
    ("open_spilled", "Pages that were meant to go round those, and went to other colours."),
    ("large_refused", "Requests for a large folio that fell back to smaller ones."),
    ("moved", "Pages migrated within the group's frames."),
    ("move_refused", "Migrations that found no target in the group's frames."),
    ("evicted", "Pages moved out to make room in the group's frames."),
    ("reclaimed", "Pages reclaimed to make room in the group's frames."),
    ("full", "Allocations that had to wait for room in the group's frames."),
    ("node_conflict", "Allocations whose nodes had none of the group's frames."),
    ("oom", "Times that only a kill could make room."),
    ("oom_kill", "Processes killed to make room."),
    ("cma_refused", "Requests for contiguous memory that a limit refused."),
    ("fallback_low", "Fallbacks of the kernel at the low level of fragmentation."),
    ("fallback_medium", "Fallbacks of the kernel at the medium level of fragmentation."),
    ("fallback_high", "Fallbacks of the kernel at the high level of fragmentation."),
    ("fallback_critical", "Fallbacks of the kernel at the critical level of fragmentation."),
    ("fallback_user", "Fallbacks of user pages into the kernel's pageblocks."),
    ("fallback_claims", "Partly used pageblocks that a policy claimed."),
    ("fallback_steered", "Fallbacks that went to a pageblock with kernel pages in it."),
    ("fallback_evacuations", "Pageblocks that were evacuated."),
    ("fallback_evacuated", "Pages that evacuation moved."),
    ("fallback_compaction_skipped", "Times that compaction passed over a tainted pageblock."),
    ("fallback_released", "Thinly tainted pageblocks that went back to user pages."),
];

/// Of `wear/stat`.
#[rustfmt::skip]
pub const WEAR: &[(&str, &str)] = &[
    ("rounds", "Rounds of sampling and exchange."),
    ("sampled", "Writes found from dirty bits."),
    ("reported", "Writes that a memory controller reported."),
    ("hot_moved", "Hot pages moved to young frames."),
    ("cold_moved", "Cold pages moved to worn frames."),
    ("split", "Hot large folios that were split."),
    ("held", "Pages that were not moved because they were pinned or locked."),
    ("stayed", "Pages that were not moved because they were busy or had no target."),
    ("sample_ns", "CPU time of the sampler."),
    ("exchange_ns", "CPU time of the exchange."),
    ("induced_ns", "Estimated CPU time of the faults and TLB shootdowns that the sampler caused."),
];

/// Of `cma_stat`.
#[rustfmt::skip]
pub const CMA: &[(&str, &str)] = &[
    ("total", "The size of the contiguous heap."),
    ("free", "Free memory in the contiguous heap."),
    ("largest_run", "The largest buffer that the contiguous heap has room for."),
    ("allocated", "Contiguous buffers allocated."),
    ("freed", "Contiguous buffers freed."),
    ("detours", "Times that an allocation went round a busy page."),
];

/// A kernel that is newer than this pagectl can have more keys.
pub fn of(table: &[(&str, &str)], key: &str) -> String {
    let known = table.iter().find(|(known, _)| *known == key);
    known.map_or(format!("The kernel's counter {key}."), |(_, help)| help.to_string())
}
