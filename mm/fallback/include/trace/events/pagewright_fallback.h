/* SPDX-License-Identifier: GPL-2.0-only */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM pagewright_fallback

#if !defined(_TRACE_PAGEWRIGHT_FALLBACK_H) || defined(TRACE_HEADER_MULTI_READ)
#define _TRACE_PAGEWRIGHT_FALLBACK_H

#include <linux/tracepoint.h>

/* The numbers are those of Policy and Level in logic/, and of the actions in helpers.h. */
TRACE_EVENT(mm_fallback,
	TP_PROTO(unsigned int group, u8 policy, u8 level, u8 action, unsigned int order,
		 int migratetype, long pfn),
	TP_ARGS(group, policy, level, action, order, migratetype, pfn),
	TP_STRUCT__entry(
		__field(long, pfn)
		__field(unsigned int, group)
		__field(unsigned int, order)
		__field(int, migratetype)
		__field(u8, policy)
		__field(u8, level)
		__field(u8, action)
	),
	TP_fast_assign(
		__entry->pfn = pfn;
		__entry->group = group;
		__entry->order = order;
		__entry->migratetype = migratetype;
		__entry->policy = policy;
		__entry->level = level;
		__entry->action = action;
	),
	TP_printk("group=%u policy=%s level=%s action=%s order=%u migratetype=%d pfn=%ld",
		  __entry->group,
		  __print_symbolic(__entry->policy,
				   { 0, "stock" }, { 1, "opbs" }, { 2, "aaf" }, { 3, "apbs" }),
		  __print_symbolic(__entry->level,
				   { 0, "low" }, { 1, "medium" }, { 2, "high" }, { 3, "critical" }),
		  __print_symbolic(__entry->action, { 0, "linux" }, { 1, "stop" }, { 2, "steal" },
				   { 3, "borrow" }, { 4, "claim" }),
		  __entry->order, __entry->migratetype, __entry->pfn)
);

TRACE_EVENT(mm_fallback_evacuate,
	TP_PROTO(unsigned long pfn, unsigned long moved),
	TP_ARGS(pfn, moved),
	TP_STRUCT__entry(
		__field(unsigned long, pfn)
		__field(unsigned long, moved)
	),
	TP_fast_assign(
		__entry->pfn = pfn;
		__entry->moved = moved;
	),
	TP_printk("pfn=%lu moved=%lu", __entry->pfn, __entry->moved)
);

#endif

#include <trace/define_trace.h>
