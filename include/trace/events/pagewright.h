/* SPDX-License-Identifier: GPL-2.0-only */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM pagewright

#if !defined(_TRACE_PAGEWRIGHT_H) || defined(TRACE_HEADER_MULTI_READ)
#define _TRACE_PAGEWRIGHT_H

#include <linux/tracepoint.h>

TRACE_EVENT(mm_palloc_wait,
	TP_PROTO(const char *cgroup, unsigned int order),
	TP_ARGS(cgroup, order),
	TP_STRUCT__entry(
		__string(cgroup, cgroup)
		__field(unsigned int, order)
	),
	TP_fast_assign(
		__assign_str(cgroup);
		__entry->order = order;
	),
	TP_printk("cgroup=%s order=%u", __get_str(cgroup), __entry->order)
);

TRACE_EVENT(mm_palloc_outside,
	TP_PROTO(const char *cgroup, unsigned long pages),
	TP_ARGS(cgroup, pages),
	TP_STRUCT__entry(
		__string(cgroup, cgroup)
		__field(unsigned long, pages)
	),
	TP_fast_assign(
		__assign_str(cgroup);
		__entry->pages = pages;
	),
	TP_printk("cgroup=%s pages=%lu", __get_str(cgroup), __entry->pages)
);

/* The steps are those of Level in rust/core/src/reclaim/harm.rs. */
TRACE_EVENT(mm_palloc_make_room,
	TP_PROTO(const char *cgroup, unsigned int step, unsigned long freed),
	TP_ARGS(cgroup, step, freed),
	TP_STRUCT__entry(
		__string(cgroup, cgroup)
		__field(unsigned int, step)
		__field(unsigned long, freed)
	),
	TP_fast_assign(
		__assign_str(cgroup);
		__entry->step = step;
		__entry->freed = freed;
	),
	TP_printk("cgroup=%s step=%s freed=%lu", __get_str(cgroup),
		  __print_symbolic(__entry->step, { 0, "idle_cache" }, { 1, "move" }, { 2, "lists" },
				   { 3, "forced" }, { 4, "low" }, { 5, "slab" }),
		  __entry->freed)
);

TRACE_EVENT(mm_palloc_kill,
	TP_PROTO(const char *cgroup, int victim),
	TP_ARGS(cgroup, victim),
	TP_STRUCT__entry(
		__string(cgroup, cgroup)
		__field(int, victim)
	),
	TP_fast_assign(
		__assign_str(cgroup);
		__entry->victim = victim;
	),
	TP_printk("cgroup=%s victim=%d", __get_str(cgroup), __entry->victim)
);

#endif

#include <trace/define_trace.h>
